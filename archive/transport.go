package archive

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"github.com/minio/minio-go/v7/pkg/credentials"
	"github.com/minio/minio-go/v7/pkg/signer"
)

// watchdog is a RoundTripper that cancels a request which transfers no bytes for its
// timeout. A request that makes progress may take any time.
type watchdog struct {
	next    http.RoundTripper
	timeout time.Duration
}

// stallError matches os.ErrDeadlineExceeded.
type stallError time.Duration

func (e stallError) Error() string {
	return fmt.Sprintf("the transfer made no progress for %v", time.Duration(e))
}

func (stallError) Unwrap() error { return os.ErrDeadlineExceeded }

func (w watchdog) RoundTrip(request *http.Request) (*http.Response, error) {
	ctx, cancel := context.WithCancelCause(request.Context())
	t := &transfer{timeout: w.timeout, cancel: cancel}
	// The transport reports the cause as the request's error.
	t.timer = time.AfterFunc(w.timeout, func() { cancel(stallError(w.timeout)) })
	request = request.WithContext(ctx)
	if request.Body != nil && request.Body != http.NoBody {
		request.Body = sentBody{request.Body, t}
	}
	response, err := w.next.RoundTrip(request)
	t.answered.Store(true)
	t.timer.Stop()
	if err != nil {
		cancel(nil)
		return nil, err
	}
	response.Body = receivedBody{response.Body, t}
	return response, nil
}

// transfer is one request under a watchdog.
type transfer struct {
	timeout  time.Duration
	timer    *time.Timer
	cancel   context.CancelCauseFunc
	answered atomic.Bool
}

type sentBody struct {
	io.ReadCloser
	*transfer
}

// Read restarts the timer: the transport asks for more only after it has sent the previous
// bytes.
func (b sentBody) Read(p []byte) (int, error) {
	if !b.answered.Load() {
		b.timer.Reset(b.timeout)
	}
	return b.ReadCloser.Read(p)
}

type receivedBody struct {
	io.ReadCloser
	*transfer
}

// Read runs the timer only while it waits for the server, and not between the caller's
// reads.
func (b receivedBody) Read(p []byte) (int, error) {
	b.timer.Reset(b.timeout)
	defer b.timer.Stop()
	return b.ReadCloser.Read(p)
}

func (b receivedBody) Close() error {
	defer b.cancel(nil)
	return b.ReadCloser.Close()
}

// unquoter is a RoundTripper that removes the quotes from If-Match, if the request's
// context has an unquoteKey. The client always adds and signs them, so the request is
// signed again.
type unquoter struct {
	next  http.RoundTripper
	creds *credentials.Credentials
}

// unquoteKey is the context key of the region to sign for.
type unquoteKey struct{}

func (u unquoter) RoundTrip(request *http.Request) (*http.Response, error) {
	region, asked := request.Context().Value(unquoteKey{}).(string)
	tag := request.Header.Get("If-Match")
	if !asked || tag == "" {
		return u.next.RoundTrip(request)
	}
	key, err := u.creds.GetWithContext(nil)
	if err != nil {
		return nil, err
	}
	request = request.Clone(request.Context())
	request.Header.Set("If-Match", strings.Trim(tag, `"`))
	return u.next.RoundTrip(signer.SignV4(*request, key.AccessKeyID, key.SecretAccessKey, key.SessionToken, region))
}
