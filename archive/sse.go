package archive

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"

	"github.com/minio/minio-go/v7/pkg/encrypt"
)

// The settings of an s3:// URL that ask for server-side encryption.
const sseSetting, sseKeySetting = "sse", "sse-kms-key-id"

// serverSideEncryption is the headers that ask for it. S3 takes them on the request that creates
// an object or begins its upload, and refuses them on a part or a download.
type serverSideEncryption struct{ algorithm, keyID string }

// parseEncryption returns nil if the URL's query asks for none.
func parseEncryption(query url.Values) (encrypt.ServerSide, error) {
	e := serverSideEncryption{query.Get(sseSetting), query.Get(sseKeySetting)}
	usesKMS := e.algorithm == "aws:kms" || e.algorithm == "aws:kms:dsse"
	switch {
	case query.Has(sseKeySetting) && (!usesKMS || e.keyID == ""):
		return nil, errors.New("the URL's sse-kms-key-id needs a value, and sse=aws:kms or sse=aws:kms:dsse")
	case !query.Has(sseSetting):
		return nil, nil
	case !usesKMS && e.algorithm != "AES256":
		return nil, fmt.Errorf("the URL has sse=%q, and may have AES256, aws:kms or aws:kms:dsse", e.algorithm)
	}
	return e, nil
}

func (e serverSideEncryption) Type() encrypt.Type {
	if e.algorithm == "AES256" {
		return encrypt.S3
	}
	return encrypt.KMS
}

func (e serverSideEncryption) Marshal(h http.Header) {
	h.Set(encrypt.SseGenericHeader, e.algorithm)
	if e.keyID != "" {
		h.Set(encrypt.SseKmsKeyID, e.keyID)
	}
}
