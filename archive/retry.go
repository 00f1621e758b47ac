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
	// attempts is how often a request that fails in passing is tried.
	attempts   = 5
	firstPause = 100 * time.Millisecond
)

// troubleKey is the context key of a func(error). It is told of each failure that
// will be retried, and of nil once the retry has worked.
type troubleKey struct{}

// retry makes a request until it works or fails for good. The client's own
// retries are off, since they cover neither the body of an answer nor the search
// for the bucket's region. The action is S3's name for the permission it takes.
func (b *s3Bucket) retry(ctx context.Context, action string, request func() error) error {
	report, ok := ctx.Value(troubleKey{}).(func(error))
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
		// A refusal that names a region has taught the client where to go.
		redirected := attempt == 1 && b.findsRegion && answerOf(err).Region != "" && isRegionCode(answerOf(err).Code)
		err = fmt.Errorf("%s: %w", action, err)
		switch {
		case ctx.Err() != nil:
			return fmt.Errorf("%s: %w", action, ctx.Err())
		case redirected:
			continue
		case !mayPass(err):
			return err
		case attempt == attempts:
			return fmt.Errorf("after %d attempts: %w", attempts, err)
		}
		b.logger.Warn("retrying a request", "error", err)
		report(err)
		select {
		case <-time.After(rand.N(firstPause << attempt)):
		case <-ctx.Done():
		}
	}
}

// answerOf returns the server's refusal, or a zero one if err is not that.
func answerOf(err error) minio.ErrorResponse {
	answer, _ := errors.AsType[minio.ErrorResponse](err)
	return answer
}

func isRegionCode(code string) bool {
	return code == minio.AuthorizationHeaderMalformed || code == minio.InvalidRegion || code == minio.AccessDenied
}

// mayPass reports whether the same request could work a moment later.
func mayPass(err error) bool {
	answer, answered := errors.AsType[minio.ErrorResponse](err)
	if !answered {
		_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
		return !untrusted && !errors.Is(err, http.ErrSchemeMismatch)
	}
	switch answer.Code {
	case "InternalError", "RequestError", "RequestTimeout", "ConditionalRequestConflict", "ExpiredToken", "ExpiredTokenException",
		"SlowDown", "SlowDownRead", "SlowDownWrite", "Throttling", "ThrottlingException", "RequestThrottled", "RequestLimitExceeded":
		return true
	}
	const closedByProxy = 499
	switch answer.StatusCode {
	case http.StatusRequestTimeout, http.StatusTooManyRequests, closedByProxy:
		return true
	case http.StatusNotImplemented:
		return false
	}
	return answer.StatusCode >= http.StatusInternalServerError
}
