package archive

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"time"

	"github.com/minio/minio-go/v7"
)

const (
	// attempts is how often a request is tried while it fails with transient errors.
	attempts    = 5
	baseBackoff = 100 * time.Millisecond
)

// retryObserverKey is the context key of a func(error). That is called with each failure
// that will be retried, and with nil once a retry has succeeded.
type retryObserverKey struct{}

// retry repeats a request until it succeeds or fails permanently. action is S3's name for
// the permission that it needs, and goes into the error. The client's own retries are off,
// since they cover neither the body of a response nor the lookup of the bucket's region.
func (b *s3Bucket) retry(ctx context.Context, action string, request func() error) error {
	report, ok := ctx.Value(retryObserverKey{}).(func(error))
	if !ok {
		report = func(error) {}
	}
	for attempt := 1; ; attempt++ {
		err := request()
		if err == nil {
			if attempt > 1 {
				report(nil)
			}
			return nil
		}
		// The client remembers a region that an error response names, so it can retry at
		// once.
		redirected := attempt == 1 && b.findsRegion && errorResponse(err).Region != "" && isRegionCode(errorResponse(err).Code)
		err = fmt.Errorf("%s: %w", action, err)
		switch {
		case ctx.Err() != nil:
			return fmt.Errorf("%s: %w", action, ctx.Err())
		case redirected:
			continue
		case !isTransient(err):
			return err
		case attempt == attempts:
			return fmt.Errorf("after %d attempts: %w", attempts, err)
		}
		b.logger.Warn("retrying a request", "error", err)
		report(err)
		select {
		case <-time.After(rand.N(baseBackoff << attempt)):
		case <-ctx.Done():
		}
	}
}

// errorResponse returns the server's error response in err, or a zero one if it has none.
func errorResponse(err error) minio.ErrorResponse {
	response, _ := errors.AsType[minio.ErrorResponse](err)
	return response
}

func isRegionCode(code string) bool {
	return code == minio.AuthorizationHeaderMalformed || code == minio.InvalidRegion || code == minio.AccessDenied
}

// isTransient reports whether the same request could succeed a moment later.
func isTransient(err error) bool {
	response, responded := errors.AsType[minio.ErrorResponse](err)
	if !responded {
		_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
		return !untrusted && !errors.Is(err, http.ErrSchemeMismatch)
	}
	switch response.Code {
	case "InternalError", "RequestError", "RequestTimeout", "ConditionalRequestConflict", "ExpiredToken", "ExpiredTokenException",
		"SlowDown", "SlowDownRead", "SlowDownWrite", "Throttling", "ThrottlingException", "RequestThrottled", "RequestLimitExceeded":
		return true
	}
	const closedByProxy = 499
	switch response.StatusCode {
	case http.StatusRequestTimeout, http.StatusTooManyRequests, closedByProxy:
		return true
	case http.StatusNotImplemented:
		return false
	}
	return response.StatusCode >= http.StatusInternalServerError
}
