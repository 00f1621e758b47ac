package archive

import (
	"context"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
)

const shortStall = 300 * time.Millisecond

// contextWithDeadline returns a context that ends a test that would otherwise hang.
func contextWithDeadline(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	return ctx
}

// requestKind tells apart the requests that the archive makes.
func requestKind(r *http.Request) string {
	for _, key := range []string{"location", "uploads", "partNumber", "uploadId", "list-type"} {
		if r.URL.Query().Has(key) {
			return r.Method + " " + key
		}
	}
	if path.Base(r.URL.Path) == currentName {
		return r.Method + " " + currentName
	}
	return r.Method + " " + path.Ext(r.URL.Path)
}

// answerHalf carries out a request, and sends the first half of the answer.
func answerHalf(w http.ResponseWriter, r *http.Request, s3 http.Handler) {
	answer := httptest.NewRecorder()
	s3.ServeHTTP(answer, r)
	if answer.Body.Len() == 0 {
		return
	}
	maps.Copy(w.Header(), answer.Header())
	w.Header().Set("Content-Length", fmt.Sprint(answer.Body.Len()))
	w.WriteHeader(answer.Code)
	_, _ = w.Write(answer.Body.Bytes()[:answer.Body.Len()/2])
	w.(http.Flusher).Flush()
}

func hangUp() { panic(http.ErrAbortHandler) }

func TestEveryRequestSurvivesEveryTransientFault(t *testing.T) {
	for name, fault := range map[string]func(http.ResponseWriter, *http.Request, http.Handler, <-chan struct{}){
		"unavailable": func(w http.ResponseWriter, _ *http.Request, _ http.Handler, _ <-chan struct{}) {
			w.WriteHeader(http.StatusServiceUnavailable)
		},
		"reset before the answer": func(http.ResponseWriter, *http.Request, http.Handler, <-chan struct{}) { hangUp() },
		"reset within the answer": func(w http.ResponseWriter, r *http.Request, s3 http.Handler, _ <-chan struct{}) {
			answerHalf(w, r, s3)
			hangUp()
		},
		"stall before the answer": func(_ http.ResponseWriter, _ *http.Request, _ http.Handler, end <-chan struct{}) { <-end },
		"stall within the answer": func(w http.ResponseWriter, r *http.Request, s3 http.Handler, end <-chan struct{}) {
			answerHalf(w, r, s3)
			<-end
		},
	} {
		t.Run(name, func(t *testing.T) {
			defer expect.Recover(t)
			t.Parallel()
			location, intercept := fakeS3(t)
			ctx := contextWithDeadline(t)
			var seen sync.Map
			intercept(func(w http.ResponseWriter, r *http.Request, s3 http.Handler) bool {
				// Go's client hides a failure on a connection that it has used before.
				w.Header().Set("Connection", "close")
				_, again := seen.LoadOrStore(requestKind(r), true)
				if !again {
					fault(w, r, s3, ctx.Done())
				}
				return !again
			})
			a := open(strings.Replace(location, "region=us-east-1&", "", 1), WithStallTimeout(shortStall), WithRetention(0, 0))
			s := newSource(t, 128<<10)
			for range 2 {
				s.grow(3)
				_, err := a.Push(ctx, s.Store)
				expect.Is(t, err, nil)
			}
			// This time CURRENT exists.
			seen.Delete("GET " + currentName)
			expect.Is(t, a.Verify(ctx), nil)
			wantRestored(t, a, 0, 1, 6)
			for _, kind := range []string{
				"GET location", "GET list-type", "GET uploads", "POST uploads", "PUT partNumber", "POST uploadId",
				"PUT .json", "PUT CURRENT", "GET CURRENT", "GET .json", "GET .seg", "DELETE .seg",
			} {
				if _, ok := seen.Load(kind); !ok {
					t.Errorf("no fault met %s", kind)
				}
			}
		})
	}
}

func TestDownloadResumesWhereItBroke(t *testing.T) {
	for _, ranges := range []bool{true, false} {
		t.Run(fmt.Sprint("ranges=", ranges), func(t *testing.T) {
			defer expect.Recover(t)
			t.Parallel()
			location, intercept := fakeS3(t)
			a, s := open(location), newSource(t, 1<<20)
			s.grow(10)
			expect.Must(a.Push(ctx, s.Store))
			// A download that makes progress may break more often than a request is tried.
			breaks := int32(attempts + 2)
			if !ranges {
				breaks = 2
			}
			var requests atomic.Int32
			intercept(func(w http.ResponseWriter, r *http.Request, s3 http.Handler) bool {
				if !ranges {
					r.Header.Del("Range")
				}
				if requestKind(r) == "GET .seg" && requests.Add(1) <= breaks {
					answerHalf(w, r, s3)
					hangUp()
				}
				return false
			})
			expect.Is(t, a.Verify(ctx), nil)
			expect.Equal(t, requests.Load(), breaks+1)
		})
	}
}

func TestLastingStallIsReportedAndEndsThePush(t *testing.T) {
	defer expect.Recover(t)
	t.Parallel()
	location, intercept := fakeS3(t)
	ctx := contextWithDeadline(t)
	var parts atomic.Int32
	// The part is larger than the sockets' buffers, so it stops on its way out.
	intercept(func(_ http.ResponseWriter, r *http.Request, _ http.Handler) bool {
		if requestKind(r) != "PUT partNumber" {
			return false
		}
		parts.Add(1)
		<-ctx.Done()
		return true
	})
	a, s := open(location, WithStallTimeout(shortStall)), newSource(t, 10<<20)
	s.grow(400)
	_, err := a.Push(ctx, s.Store)
	expect.Is(t, err, os.ErrDeadlineExceeded)
	expect.Equal(t, parts.Swap(0), attempts)

	archiver := a.Start(s.Store)
	expect.Is(t, rafttest.Eventually(func() error {
		if archiver.Lag().Err == nil {
			return io.ErrNoProgress
		}
		return nil
	}), nil)
	expect.Is(t, archiver.Lag().Err, os.ErrDeadlineExceeded)
	if parts.Load() >= attempts {
		t.Error("the stall was reported only after the last attempt")
	}
	intercept(nil)
	expect.OK(archiver.Stop(ctx))
	expect.Is(t, archiver.Lag().Err, nil)
}

func TestSlowServerOrReaderIsNoStall(t *testing.T) {
	defer expect.Recover(t)
	t.Parallel()
	const timeout = time.Second
	location, intercept := fakeS3(t)
	s := newSource(t, 1<<20)
	s.grow(10)
	expect.Must(open(location).Push(ctx, s.Store))
	var requests atomic.Int32
	intercept(func(w http.ResponseWriter, r *http.Request, s3 http.Handler) bool {
		if requestKind(r) != "GET .seg" {
			return false
		}
		requests.Add(1)
		answer := httptest.NewRecorder()
		s3.ServeHTTP(answer, r)
		maps.Copy(w.Header(), answer.Header())
		for piece := answer.Body.Len() / 30; answer.Body.Len() > 0; time.Sleep(timeout / 10) {
			_, _ = w.Write(answer.Body.Next(piece))
			w.(http.Flusher).Flush()
		}
		return true
	})
	pause := sync.OnceFunc(func() { time.Sleep(timeout * 3 / 2) })
	expect.OK(open(location, WithStallTimeout(timeout), WithProgress(func(_, _ int64) { pause() })).Verify(ctx))
	expect.Equal(t, requests.Load(), 1)
}
