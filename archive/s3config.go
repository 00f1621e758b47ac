package archive

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strings"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
	"github.com/minio/minio-go/v7/pkg/s3utils"
)

func newS3Bucket(u *url.URL, o *options) (bucket, error) {
	query, err := url.ParseQuery(u.RawQuery)
	if err != nil {
		return nil, errors.New("the URL's query is malformed; its settings are joined by &")
	}
	for key, values := range query {
		if !slices.Contains([]string{"endpoint", "region", sseSetting, sseKeySetting}, key) {
			return nil, fmt.Errorf("the URL has %q, and may have endpoint, region, sse and sse-kms-key-id", key)
		} else if len(values) > 1 {
			return nil, fmt.Errorf("the URL has %q more than once", key)
		}
	}
	if err := s3utils.CheckValidBucketName(u.Host); err != nil {
		return nil, fmt.Errorf("the URL's bucket: %w", err)
	}
	endpoint, err := parseEndpoint(cmp.Or(query.Get("endpoint"), os.Getenv("AWS_ENDPOINT_URL_S3"), os.Getenv("AWS_ENDPOINT_URL"), "https://s3.amazonaws.com"))
	if err != nil {
		return nil, err
	}
	encryption, err := parseEncryption(query)
	if err != nil {
		return nil, err
	}
	secure := endpoint.Scheme == "https"
	network, err := minio.DefaultTransport(secure)
	if err != nil {
		return nil, err
	}
	network.ResponseHeaderTimeout = 0 // the watchdog has the only timeout
	region := cmp.Or(query.Get("region"), os.Getenv("AWS_REGION"), os.Getenv("AWS_DEFAULT_REGION"))
	creds, err := findCredentials(o, region)
	if err != nil {
		return nil, err
	}
	client, err := minio.NewCore(endpoint.Host, &minio.Options{
		Creds: creds, Secure: secure, Region: region, MaxRetries: 1,
		Transport: unquoter{watchdog{network, o.stallTimeout}, creds},
	})
	if err != nil {
		return nil, err
	}
	prefix := strings.TrimPrefix(strings.Trim(u.Path, "/")+"/", "/")
	return &s3Bucket{client: *client, name: u.Host, prefix: prefix, findsRegion: region == "", encryption: encryption, logger: o.logger}, nil
}

// parseEndpoint refuses any part of a URL that the client would silently ignore. The text
// may hold a secret, so no error repeats it.
func parseEndpoint(text string) (*url.URL, error) {
	endpoint, err := url.Parse(text)
	switch {
	case err != nil || endpoint.Scheme != "http" && endpoint.Scheme != "https":
		return nil, errors.New("an endpoint is a URL that begins with https:// or http://")
	case endpoint.User != nil:
		return nil, errors.New("the endpoint has credentials in it")
	case strings.Trim(endpoint.Path, "/") != "":
		return nil, errors.New("the endpoint has a path, which is not supported; a bucket and a prefix go in s3://bucket/prefix")
	case endpoint.RawQuery != "" || endpoint.Fragment != "":
		return nil, errors.New("the endpoint has a query or a fragment")
	}
	return endpoint, nil
}

// findCredentials takes the first source that has an access key or a secret, and refuses
// it unless it has both. With only one, the client would send unsigned requests.
func findCredentials(o *options, region string) (*credentials.Credentials, error) {
	if o.accessKey != "" || o.secret != "" {
		return credentials.NewStaticV4(o.accessKey, o.secret, o.token), checkKey("WithCredentials", o.accessKey, o.secret)
	}
	for _, source := range []struct {
		name  string
		creds *credentials.Credentials
	}{
		{"the environment (AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY)", credentials.NewEnvAWS()},
		{"AWS's credentials file", credentials.NewFileAWSCredentials("", "")},
	} {
		// An error may quote a line of the file, so it is not passed on.
		found, _ := source.creds.GetWithContext(nil)
		if found.AccessKeyID != "" || found.SecretAccessKey != "" {
			return source.creds, checkKey(source.name, found.AccessKeyID, found.SecretAccessKey)
		}
	}
	if os.Getenv(tokenFileVariable) != "" {
		return webIdentity(o, region)
	}
	if o.instanceCredentials {
		return credentials.NewIAM(""), nil
	}
	return nil, errors.New("no S3 credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, " +
		"give the profile in AWS's credentials file both aws_access_key_id and aws_secret_access_key, " +
		"set AWS_WEB_IDENTITY_TOKEN_FILE and AWS_ROLE_ARN, or allow instance credentials")
}

const tokenFileVariable = "AWS_WEB_IDENTITY_TOKEN_FILE"

// webIdentity returns credentials that STS grants for the token in a file, as on EKS. They are
// fetched at the first request, and again with the file's new token before they expire.
func webIdentity(o *options, region string) (*credentials.Credentials, error) {
	if _, err := os.Stat(os.Getenv(tokenFileVariable)); err != nil {
		return nil, fmt.Errorf("%s: %w", tokenFileVariable, err)
	}
	// With that variable set, this provider asks only STS, and never the metadata service.
	provider := &credentials.IAM{Region: region, Client: &http.Client{Timeout: o.stallTimeout}}
	provider.Endpoint = cmp.Or(os.Getenv("AWS_ENDPOINT_URL_STS"), os.Getenv("AWS_ENDPOINT_URL"))
	if provider.Endpoint == "" && os.Getenv("AWS_ROLE_ARN") == "" {
		return nil, fmt.Errorf("%s is set and AWS_ROLE_ARN is not", tokenFileVariable)
	}
	return credentials.New(provider), nil
}

func checkKey(source, accessKey, secret string) error {
	switch {
	case secret == "":
		return fmt.Errorf("%s has an access key and no secret", source)
	case accessKey == "":
		return fmt.Errorf("%s has a secret and no access key", source)
	}
	return nil
}
