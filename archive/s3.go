package archive

import (
	"bytes"
	"cmp"
	"context"
	"crypto/md5"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"

	"github.com/walstore/walstore/internal/meter"
)

const (
	// S3 wants 5 MiB or more in every part but the last, and 10,000 parts at
	// most, which is far beyond the largest segment. Listings come in pages of
	// up to 1,000.
	partSize = 8 << 20
	pageSize = 1000
	// attempts is how often the client tries a request that fails in passing.
	attempts     = 5
	abortTimeout = 10 * time.Second
)

type s3Bucket struct {
	client       minio.Core
	name, prefix string
}

func newS3Bucket(u *url.URL, o *options) (bucket, error) {
	query := u.Query()
	for key := range query {
		if key != "endpoint" && key != "region" {
			return nil, fmt.Errorf("the URL has %q, and may have endpoint and region", key)
		}
	}
	endpoint, err := url.Parse(cmp.Or(query.Get("endpoint"), os.Getenv("AWS_ENDPOINT_URL_S3"), os.Getenv("AWS_ENDPOINT_URL"), "https://s3.amazonaws.com"))
	if err != nil || u.Host == "" || endpoint.Scheme != "http" && endpoint.Scheme != "https" {
		return nil, errors.New("the URL needs a bucket, and an endpoint begins with https:// or http://")
	}
	creds, err := findCredentials(o)
	if err != nil {
		return nil, err
	}
	client, err := minio.NewCore(endpoint.Host, &minio.Options{
		Creds: creds, Secure: endpoint.Scheme == "https", MaxRetries: attempts,
		Region: cmp.Or(query.Get("region"), os.Getenv("AWS_REGION"), os.Getenv("AWS_DEFAULT_REGION")),
	})
	if err != nil {
		return nil, err
	}
	return &s3Bucket{*client, u.Host, strings.TrimPrefix(strings.Trim(u.Path, "/")+"/", "/")}, nil
}

func findCredentials(o *options) (*credentials.Credentials, error) {
	if o.accessKey != "" {
		return credentials.NewStaticV4(o.accessKey, o.secret, o.token), nil
	}
	for _, creds := range []*credentials.Credentials{credentials.NewEnvAWS(), credentials.NewFileAWSCredentials("", "")} {
		if found, err := creds.GetWithContext(nil); err == nil && found.AccessKeyID != "" {
			return creds, nil
		}
	}
	if o.instanceCredentials {
		return credentials.NewIAM(""), nil
	}
	return nil, errors.New("no S3 credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or allow instance credentials")
}

// contentMD5 lets the server refuse data that was damaged on the way.
func contentMD5(data []byte) string {
	sum := md5.Sum(data)
	return base64.StdEncoding.EncodeToString(sum[:])
}

// upload is a multipart upload as an io.Writer.
type upload struct {
	*s3Bucket
	ctx     context.Context
	key, id string
	part    []byte
	parts   []minio.CompletePart
}

func (u *upload) Write(p []byte) (int, error) {
	for rest := p; len(rest) > 0; {
		if len(u.part) == partSize {
			if err := u.sendPart(); err != nil {
				return 0, err
			}
		}
		n := min(len(rest), partSize-len(u.part))
		u.part, rest = append(u.part, rest[:n]...), rest[n:]
	}
	return len(p), nil
}

func (u *upload) sendPart() error {
	number := len(u.parts) + 1
	sent, err := u.client.PutObjectPart(u.ctx, u.name, u.key, u.id, number, bytes.NewReader(u.part), int64(len(u.part)),
		minio.PutObjectPartOptions{Md5Base64: contentMD5(u.part), Sha256Hex: digest(u.part), DisableContentSha256: true})
	if err != nil {
		return fmt.Errorf("upload part %d: %w", number, err)
	}
	meter.Count("archive.parts", 1)
	u.part, u.parts = u.part[:0], append(u.parts, minio.CompletePart{PartNumber: number, ETag: sent.ETag})
	return nil
}

func (b *s3Bucket) put(ctx context.Context, name string, fill func(io.Writer) error) (err error) {
	u := &upload{s3Bucket: b, ctx: ctx, key: b.prefix + name}
	if u.id, err = b.client.NewMultipartUpload(ctx, b.name, u.key, minio.PutObjectOptions{}); err != nil {
		return err
	}
	if err = fill(u); err == nil && len(u.part) == 0 {
		// Only the segment of a new store is empty, and a part may not be.
		_, err = b.client.PutObject(ctx, b.name, u.key, bytes.NewReader(nil), 0, "", digest(nil), minio.PutObjectOptions{DisableContentSha256: true})
	} else if err == nil {
		if err = u.sendPart(); err == nil {
			if _, err = b.client.CompleteMultipartUpload(ctx, b.name, u.key, u.id, u.parts, minio.PutObjectOptions{}); err == nil {
				return nil
			}
		}
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), abortTimeout)
	defer cancel()
	_ = b.client.AbortMultipartUpload(ctx, b.name, u.key, u.id) // the next push tries again
	return err
}

func (b *s3Bucket) get(ctx context.Context, name string) (io.ReadCloser, string, error) {
	r, info, _, err := b.client.GetObject(ctx, b.name, b.prefix+name, minio.GetObjectOptions{})
	if minio.ToErrorResponse(err).Code == "NoSuchKey" {
		err = fs.ErrNotExist
	}
	return r, info.ETag, err
}

func (b *s3Bucket) swap(ctx context.Context, name string, data []byte, version string) error {
	opts := minio.PutObjectOptions{ContentType: "application/json", DisableContentSha256: true}
	if version == "" {
		opts.SetMatchETagExcept("*")
	} else {
		opts.SetMatchETag(version)
	}
	_, err := b.client.PutObject(ctx, b.name, b.prefix+name, bytes.NewReader(data), int64(len(data)), contentMD5(data), digest(data), opts)
	// S3 answers 409 to the loser of two writes that overlap in time.
	if status := minio.ToErrorResponse(err).StatusCode; status == http.StatusPreconditionFailed || status == http.StatusConflict && name == currentName {
		return fmt.Errorf("%w: %s has changed", ErrConflict, name)
	}
	return err
}

func (b *s3Bucket) list(ctx context.Context) (map[string]object, error) {
	objects := make(map[string]object)
	for info := range b.client.ListObjectsIter(ctx, b.name, minio.ListObjectsOptions{Prefix: b.prefix, Recursive: true, MaxKeys: pageSize}) {
		if info.Err != nil {
			return nil, info.Err
		}
		objects[strings.TrimPrefix(info.Key, b.prefix)] = object{info.Size, info.LastModified}
	}
	return objects, ctx.Err()
}

func (b *s3Bucket) remove(ctx context.Context, name string) error {
	return b.client.RemoveObject(ctx, b.name, b.prefix+name, minio.RemoveObjectOptions{})
}

func (b *s3Bucket) abandon(ctx context.Context, stale func(string, time.Time) bool) error {
	var found []minio.ObjectMultipartInfo
	for page := (minio.ListMultipartUploadsResult{IsTruncated: true}); page.IsTruncated; found = append(found, page.Uploads...) {
		var err error
		if page, err = b.client.ListMultipartUploads(ctx, b.name, b.prefix+"segments/", page.NextKeyMarker, page.NextUploadIDMarker, "", pageSize); err != nil {
			return err
		}
	}
	var err error
	for _, u := range found {
		if name := strings.TrimPrefix(u.Key, b.prefix); ownName.MatchString(name) && stale(name, u.Initiated) {
			err = errors.Join(err, b.client.AbortMultipartUpload(ctx, b.name, u.Key, u.UploadID))
		}
	}
	return err
}
