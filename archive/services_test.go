package archive

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/minio/minio-go/v7/pkg/signer"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
)

func wantErrorText(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) || strings.Contains(err.Error(), "hunter2") {
		t.Errorf("got error %v, want one that mentions %q and no secret", err, text)
	}
}

var signedHeaders = regexp.MustCompile(`SignedHeaders=([^,]+)`)

// hasValidSignature checks a request's signature, which gofakes3 does not. The signer
// takes the time from the clock, so a request from an earlier second cannot be checked,
// and passes.
func hasValidSignature(r *http.Request) bool {
	again := expect.Must(http.NewRequest(r.Method, "http://"+r.Host+r.RequestURI, nil))
	for name := range strings.SplitSeq(signedHeaders.FindStringSubmatch(r.Header.Get("Authorization"))[1], ";") {
		if name != "host" {
			again.Header.Set(name, r.Header.Get(name))
		}
	}
	again = signer.SignV4(*again, "key", "secret", "", "us-east-1")
	same := func(name string) bool { return again.Header.Get(name) == r.Header.Get(name) }
	return same("Authorization") || !same("X-Amz-Date")
}

func TestServerThatWantsIfMatchUnquoted(t *testing.T) {
	defer expect.Recover(t)
	location, intercept := fakeS3(t)
	intercept(func(w http.ResponseWriter, r *http.Request, _ http.Handler) bool {
		if !hasValidSignature(r) {
			t.Errorf("%s has a wrong signature", requestKind(r))
		}
		if tag := r.Header.Get("If-Match"); strings.HasPrefix(tag, `"`) {
			w.WriteHeader(http.StatusPreconditionFailed)
			return true
		} else if tag != "" {
			r.Header.Set("If-Match", `"`+tag+`"`)
		}
		return false
	})
	a, s := open(location), newSource(t, 128<<10)
	for range 3 {
		s.grow(1)
		_, err := a.Push(ctx, s.Store)
		expect.Is(t, err, nil)
	}
	wantRestored(t, a, 3, 1, 3)
	expect.Is(t, a.bucket.compareAndSwap(ctx, currentName, []byte("{}"), "stale"), ErrConflict)
}

func TestRealConflictIsNotRetriedUnquoted(t *testing.T) {
	defer expect.Recover(t)
	location, intercept := fakeS3(t)
	// This server takes a malformed condition for none.
	intercept(func(_ http.ResponseWriter, r *http.Request, _ http.Handler) bool {
		if !strings.HasPrefix(r.Header.Get("If-Match"), `"`) {
			r.Header.Del("If-Match")
		}
		return false
	})
	a := open(location)
	expect.Must(a.Push(ctx, newSource(t, 128<<10).Store))
	expect.Is(t, a.bucket.compareAndSwap(ctx, currentName, []byte("{}"), "stale"), ErrConflict)
}

func TestServerThatRefusesEveryIfMatchIsNotAnotherWriter(t *testing.T) {
	defer expect.Recover(t)
	location, intercept := fakeS3(t)
	intercept(func(_ http.ResponseWriter, r *http.Request, _ http.Handler) bool {
		if r.Header.Get("If-Match") != "" {
			r.Header.Set("If-Match", `"other"`)
		}
		return false
	})
	a, s := open(location), newSource(t, 128<<10)
	expect.Must(a.Push(ctx, s.Store))
	s.grow(1)
	_, err := a.Push(ctx, s.Store)
	expect.Is(t, err, errors.ErrUnsupported)
	expect.Equal(t, errors.Is(err, ErrConflict), false)
}

// deny refuses one kind of request, and counts them.
func deny(kind string, count *atomic.Int32) interceptor {
	return func(w http.ResponseWriter, r *http.Request, _ http.Handler) bool {
		if !strings.HasPrefix(requestKind(r), kind) {
			return false
		}
		count.Add(1)
		w.WriteHeader(http.StatusForbidden)
		return true
	}
}

func TestDeniedRequestNamesItsPermission(t *testing.T) {
	defer expect.Recover(t)
	for kind, permission := range map[string]string{
		"GET CURRENT": "s3:GetObject", "GET list-type": "s3:ListBucket", "POST uploads": "s3:PutObject", "PUT CURRENT": "s3:PutObject",
	} {
		location, intercept := fakeS3(t)
		var denied atomic.Int32
		intercept(deny(kind, &denied))
		s := newSource(t, 128<<10)
		s.grow(1)
		_, err := open(location).Push(ctx, s.Store)
		wantErrorText(t, err, permission)
		expect.Equal(t, denied.Load(), 1)
	}
}

func TestDeniedCleanupIsReportedAndThePushCounts(t *testing.T) {
	defer expect.Recover(t)
	for kind, permission := range map[string]string{"DELETE .": "s3:DeleteObject", "GET uploads": "s3:ListBucketMultipartUploads"} {
		location, intercept := fakeS3(t)
		var logged bytes.Buffer
		a := open(location, WithRetention(0, 0), WithLogger(hclog.New(&hclog.LoggerOptions{Output: &logged})))
		s := newSource(t, 128<<10)
		s.grow(1)
		expect.Must(a.Push(ctx, s.Store))
		expect.Equal(t, logged.String(), "")

		intercept(deny(kind, new(atomic.Int32)))
		s.grow(1)
		expect.Must(a.Push(ctx, s.Store))
		wantErrorText(t, errors.New(logged.String()), permission)
		s.grow(1)
		archiver := a.Start(s.Store)
		expect.OK(archiver.Stop(ctx))
		expect.Is(t, archiver.Lag().Err, nil)
		wantErrorText(t, archiver.Lag().Cleanup, permission)
		wantRestored(t, a, 0, 1, 3)
	}
}

func TestTwoPushesOfOneStateBothSucceed(t *testing.T) {
	defer expect.Recover(t)
	eachKind(t, func(t *testing.T, location string) {
		// The other push runs before the first part of the push is sent, and after.
		for _, after := range []int64{0, firstPartSize + 1<<20} {
			location := strings.Replace(location, "node?", fmt.Sprint("node", after, "?"), 1)
			location = strings.Replace(location, "archive", fmt.Sprint("archive", after), 1)
			s := newSource(t, 16<<20)
			s.grow(int(after/20_000) + 10)
			concurrent := sync.OnceValue(func() *Point { return expect.Must(open(location).Push(ctx, s.Store)) })
			point, err := open(location, WithProgress(func(done, _ int64) {
				if done > after {
					concurrent()
				}
			})).Push(ctx, s.Store)
			expect.Is(t, err, nil)
			expect.Equal(t, point.Number, concurrent().Number)
			wantRestored(t, open(location), 0, 1, s.last)
		}
	})
}

func TestPushKeepsAConcurrentUploadUntilItHasPublished(t *testing.T) {
	defer expect.Recover(t)
	location, intercept := fakeS3(t)
	s := newSource(t, 128<<10)
	s.grow(1)
	var parts, aborts atomic.Int32
	intercept(func(_ http.ResponseWriter, r *http.Request, _ http.Handler) bool {
		switch requestKind(r) {
		case "DELETE uploadId":
			aborts.Add(1)
		case "PUT partNumber":
			if parts.Add(1) == 1 {
				expect.Must(open(location).Push(ctx, s.Store))
			} else if aborts.Load() > 0 {
				t.Error("an upload was aborted while its object did not exist")
			}
		}
		return false
	})
	_, err := open(location).Push(ctx, s.Store)
	expect.Is(t, err, nil)
}

func TestManifestThatAnotherPushJustExpiredIsNoDamage(t *testing.T) {
	defer expect.Recover(t)
	location, intercept := fakeS3(t)
	a, s := open(location, WithRetention(0, 0)), newSource(t, 128<<10)
	expect.Must(a.Push(ctx, s.Store))
	s.grow(1)
	var reads atomic.Int32
	intercept(func(_ http.ResponseWriter, r *http.Request, _ http.Handler) bool {
		if requestKind(r) == "GET .json" && reads.Add(1) == 1 {
			expect.Must(a.Push(ctx, s.Store))
		}
		return false
	})
	_, err := a.Push(ctx, s.Store)
	expect.Is(t, err, nil)
}

func TestEveryPutHasTheChecksumThatObjectLockRequires(t *testing.T) {
	defer expect.Recover(t)
	location, intercept := fakeS3(t)
	var empty atomic.Bool
	intercept(func(_ http.ResponseWriter, r *http.Request, _ http.Handler) bool {
		if r.Method == http.MethodPut {
			body := expect.Must(io.ReadAll(r.Body))
			r.Body = io.NopCloser(bytes.NewReader(body))
			empty.CompareAndSwap(false, len(body) == 0)
			if r.Header.Get("Content-MD5") != contentMD5(body) {
				t.Errorf("%s of %d bytes lacks its Content-MD5", requestKind(r), len(body))
			}
		}
		return false
	})
	store := expect.Must(walstore.Open(t.TempDir()))
	defer store.Close()
	expect.Must(open(location).Push(ctx, store))
	expect.Must(store.OpenLog("events"))
	expect.Must(open(location).Push(ctx, store))
	expect.Equal(t, empty.Load(), true)
}

func TestNoPartOfAURLIsDropped(t *testing.T) {
	defer expect.Recover(t)
	location, _ := fakeS3(t)
	_, endpoint, _ := strings.Cut(location, "endpoint=")
	// Whatever is dropped, the endpoint is still the mock.
	t.Setenv("AWS_ENDPOINT_URL", endpoint)
	key := WithCredentials("key", "secret", "")
	for bad, cause := range map[string]string{
		location + "/storage/v1":                               "path",
		location + "%3Fa=hunter2":                              "query",
		location + "%23a":                                      "fragment",
		strings.Replace(location, "p://", "p://k:hunter2@", 1): "credentials",
		location + ";region=x":                                 "query",
		location + "&region=eu-west-1":                         "more than once",
		strings.Replace(location, "bucket", "b", 1):            "bucket",
	} {
		_, err := Open(bad, key)
		wantErrorText(t, err, cause)
	}
	expect.Must(Open(location+"/", key))
	t.Setenv("AWS_ENDPOINT_URL", endpoint+"/storage")
	_, err := Open("s3://bucket", key)
	wantErrorText(t, err, "path")
	_, err = Open(location, key, WithStallTimeout(-time.Second))
	wantErrorText(t, err, "stall timeout")
}

func TestHalfOfTheCredentialsIsRefused(t *testing.T) {
	defer expect.Recover(t)
	location, _ := fakeS3(t)
	refused := func(t *testing.T, cause string, opts ...Option) {
		t.Helper()
		_, err := Open(location, opts...)
		wantErrorText(t, err, cause)
	}
	refused(t, "no secret", WithCredentials("key", "", ""))
	refused(t, "no access key", WithCredentials("", "hunter2", ""))

	file := filepath.Join(t.TempDir(), "credentials")
	t.Setenv("AWS_SHARED_CREDENTIALS_FILE", file)
	for _, profile := range []string{"aws_access_key_id = key", "aws_secret_access_key hunter2"} {
		expect.OK(os.WriteFile(file, []byte("[default]\n"+profile), 0o600))
		refused(t, "aws_secret_access_key")
	}

	// Half of one identity does not give way to another.
	expect.OK(os.WriteFile(file, []byte("[default]\naws_access_key_id = key\naws_secret_access_key = secret"), 0o600))
	expect.Must(Open(location))
	for name, cause := range map[string]string{"AWS_ACCESS_KEY_ID": "no secret", "AWS_SECRET_ACCESS_KEY": "no access key"} {
		t.Run(name, func(t *testing.T) {
			t.Setenv(name, "hunter2")
			refused(t, cause)
		})
	}
}

func TestRegionIsLearntFromARefusal(t *testing.T) {
	defer expect.Recover(t)
	location, intercept := fakeS3(t)
	intercept(func(w http.ResponseWriter, r *http.Request, _ http.Handler) bool {
		switch {
		case requestKind(r) == "GET location":
			w.WriteHeader(http.StatusForbidden)
		case !strings.Contains(r.Header.Get("Authorization"), "/eu-west-1/"):
			w.Header().Set("X-Amz-Bucket-Region", "eu-west-1")
			w.WriteHeader(http.StatusBadRequest)
			_, _ = io.WriteString(w, "<Error><Code>AuthorizationHeaderMalformed</Code></Error>")
		default:
			return false
		}
		return true
	})
	_, err := open(strings.Replace(location, "region=us-east-1&", "", 1)).List(ctx)
	expect.Is(t, err, ErrEmpty)
}
