package archive

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"
	"github.com/minio/minio-go/v7"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/internal/testkit/seaweed"
	"github.com/walstore/walstore/recovery"
)

var ctx = context.Background()

// interceptor sees each request first, and returns true if it has answered it.
type interceptor func(w http.ResponseWriter, r *http.Request, s3 http.Handler) bool

// fakeS3 starts a server on loopback, and returns an archive's URL on it.
func fakeS3(t *testing.T) (location string, intercept func(interceptor)) {
	backend := s3mem.New()
	expect.OK(backend.CreateBucket("bucket"))
	s3, hook := gofakes3.New(backend).Server(), new(atomic.Pointer[interceptor])
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if h := hook.Load(); h == nil || *h == nil || !(*h)(w, r, s3) {
			s3.ServeHTTP(w, r)
		}
	}))
	t.Cleanup(server.Close)
	return "s3://bucket/some/node?region=us-east-1&endpoint=" + server.URL, func(h interceptor) { hook.Store(&h) }
}

func open(location string, opts ...Option) *Archive {
	defaults := []Option{WithCredentials("key", "secret", ""), WithLogger(hclog.NewNullLogger())}
	return expect.Must(Open(location, append(defaults, opts...)...))
}

func eachKind(t *testing.T, test func(t *testing.T, location string)) {
	t.Run("directory", func(t *testing.T) {
		defer expect.Recover(t)
		test(t, "file://"+filepath.ToSlash(t.TempDir())+"/my%20archive")
	})
	t.Run("s3", func(t *testing.T) {
		defer expect.Recover(t)
		location, _ := fakeS3(t)
		test(t, location)
	})
	t.Run("seaweedfs", func(t *testing.T) {
		defer expect.Recover(t)
		test(t, seaweed.URL(t))
	})
}

func value(index uint64) []byte {
	b := make([]byte, 20_000)
	_, _ = rand.NewChaCha8([32]byte{byte(index), byte(index >> 8)}).Read(b)
	return b
}

type source struct {
	*walstore.Store
	dir  string
	log  *walstore.Log
	last uint64
}

func newSource(t *testing.T, segmentSize int64) *source {
	dir := t.TempDir()
	store := expect.Must(walstore.Open(dir, walstore.WithSegmentSize(segmentSize)))
	t.Cleanup(func() { _ = store.Close() })
	return &source{Store: store, dir: dir, log: expect.Must(store.OpenLog("events"))}
}

func (s *source) grow(entries int) {
	for range entries {
		s.last = expect.Must(s.log.Append(walstore.Entry{Value: value(s.last + 1)})).Index
	}
	expect.OK(s.log.Set([]byte("last"), fmt.Append(nil, s.last)))
}

func wantRestored(t *testing.T, a *Archive, number, first, last uint64) {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "restored")
	expect.Must(a.Restore(ctx, dir, number))
	report := expect.Must(recovery.Check(dir))
	expect.Equal(t, report.Sound() && len(report.Warnings) == 0, true)
	store := expect.Must(walstore.Open(dir))
	defer store.Close()
	log := expect.Must(store.Log("events"))
	expect.Equal(t, string(expect.Must(log.Get([]byte("last")))), fmt.Sprint(last))
	for e, err := range log.Entries(0) {
		expect.Equal(t, err == nil && e.Index == first && bytes.Equal(e.Value, value(first)), true)
		first++
	}
	expect.Equal(t, expect.Must(log.Append(walstore.Entry{})).Index, first)
	expect.Equal(t, first, last+1)
}

func TestPointsAreRestoredAndExpire(t *testing.T) {
	defer expect.Recover(t)
	eachKind(t, func(t *testing.T, location string) {
		a, s := open(location, WithRetention(time.Hour, 1)), newSource(t, 128<<10)
		_, err := a.List(ctx)
		expect.Is(t, err, ErrEmpty)
		s.grow(20)
		expect.Must(a.Push(ctx, s.Store))
		expect.OK(s.log.DeleteRange(0, 15))
		s.grow(20)
		second := expect.Must(a.Push(ctx, s.Store)).Number
		wantRestored(t, a, 1, 1, 20)
		wantRestored(t, a, 0, 16, 40)
		expect.OK(a.Verify(ctx))
		_, err = a.Restore(ctx, filepath.Dir(t.TempDir()), 0)
		expect.Is(t, err, fs.ErrExist)

		s.grow(1)
		expect.Must(a.Push(ctx, s.Store))
		points := expect.Must(a.List(ctx))
		expect.Equal(t, len(points) == 2 && points[0].Number == second, true)
		newest, _, _ := a.current(ctx)
		for name := range expect.Must(a.bucket.list(ctx)) {
			if name != currentName && !newest.objects()[name] {
				t.Errorf("%s outlived its restore point", name)
			}
		}
		wantRestored(t, a, second, 16, 40)
		_, err = a.Restore(ctx, t.TempDir(), 1)
		expect.Is(t, err, walstore.ErrNotFound)
	})
}

func TestEmptyStoreIsPushedOnce(t *testing.T) {
	defer expect.Recover(t)
	eachKind(t, func(t *testing.T, location string) {
		a, store := open(location), expect.Must(walstore.Open(t.TempDir()))
		defer store.Close()
		expect.Equal(t, expect.Must(a.Push(ctx, store)).Number, expect.Must(a.Push(ctx, store)).Number)
		expect.Must(a.Restore(ctx, t.TempDir(), 0))
	})
}

func TestTwoWritersCannotClobberEachOther(t *testing.T) {
	defer expect.Recover(t)
	eachKind(t, func(t *testing.T, location string) {
		s := newSource(t, 128<<10)
		for range 2 {
			// The other push publishes while the first push is uploading.
			s.grow(1)
			var once sync.Once
			_, err := open(location, WithProgress(func(_, _ int64) {
				once.Do(func() {
					s.grow(1)
					expect.Must(open(location).Push(ctx, s.Store))
				})
			})).Push(ctx, s.Store)
			expect.Is(t, err, ErrConflict)
		}
		_, err := open(location).Push(ctx, newSource(t, 128<<10).Store)
		expect.Is(t, err, ErrConflict)
		wantRestored(t, open(location), 0, 1, 4)
	})
}

func TestDamagedOrHostileArchiveIsRefused(t *testing.T) {
	defer expect.Recover(t)
	dir := t.TempDir()
	a, s := open("file://"+filepath.ToSlash(dir)), newSource(t, 128<<10)
	s.grow(10)
	point := expect.Must(a.Push(ctx, s.Store))
	refused := func() {
		t.Helper()
		parent := t.TempDir()
		_, err := a.Restore(ctx, filepath.Join(parent, "store"), 0)
		expect.Is(t, err, walstore.ErrCorrupt)
		expect.Is(t, a.Verify(ctx), walstore.ErrCorrupt)
		expect.Equal(t, len(expect.Must(os.ReadDir(parent))), 0)
	}
	m, _, _ := a.current(ctx)
	for _, name := range []string{point.Segments[0].Name, m.self.Name, currentName} {
		path := filepath.Join(dir, name)
		good := expect.Must(os.ReadFile(path))
		for _, bad := range [][]byte{good[:len(good)-1], append(bytes.Clone(good[:len(good)-1]), 1)} {
			expect.OK(os.WriteFile(path, bad, 0o600))
			refused()
		}
		expect.OK(os.WriteFile(path, good, 0o600))
	}
	// A push brings back an object that was deleted, and does not take a lost
	// CURRENT for an empty archive.
	expect.OK(os.Remove(filepath.Join(dir, point.Segments[0].Name)))
	expect.Must(a.Push(ctx, s.Store))
	expect.OK(errors.Join(a.Verify(ctx), os.Remove(filepath.Join(dir, currentName))))
	_, err := a.Push(ctx, s.Store)
	expect.Is(t, err, walstore.ErrCorrupt)

	m.Segments[0].Name = "../outside"
	data := expect.Must(json.Marshal(m))
	m.self.SHA256 = digest(data)
	expect.OK(errors.Join(os.WriteFile(filepath.Join(dir, m.self.Name), data, 0o600),
		os.WriteFile(filepath.Join(dir, currentName), expect.Must(json.Marshal(m.self)), 0o600)))
	refused()
}

func TestMultipartUploadUnderFailures(t *testing.T) {
	defer expect.Recover(t)
	location, intercept := fakeS3(t)
	a, s := open(location), newSource(t, 10<<20)
	b := a.bucket.(*s3Bucket)
	pendingUploads := func() int {
		return len(expect.Must(b.client.ListMultipartUploads(ctx, b.name, "", "", "", "", pageSize)).Uploads)
	}
	s.grow(600)

	// The second segment is refused, and so is the abort of its upload.
	var mu sync.Mutex
	var sizes []int64
	intercept(func(w http.ResponseWriter, r *http.Request, _ http.Handler) bool {
		mu.Lock()
		defer mu.Unlock()
		if r.URL.Query().Has("uploadId") && strings.Contains(r.URL.Path, "0002-") {
			w.WriteHeader(http.StatusForbidden)
			return true
		} else if r.URL.Query().Has("partNumber") {
			sizes = append(sizes, r.ContentLength)
		}
		return false
	})
	_, err := a.Push(ctx, s.Store)
	_, listErr := a.List(ctx)
	if err == nil || !errors.Is(listErr, ErrEmpty) || len(sizes) != 2 || sizes[0] < 5<<20 || pendingUploads() != 1 {
		t.Fatalf("push: %v; list: %v; parts of %v", err, listErr, sizes)
	}

	// Now a part fails once, and the answer to the write of CURRENT is lost.
	failed := make(map[string]bool)
	intercept(func(w http.ResponseWriter, r *http.Request, s3 http.Handler) bool {
		mu.Lock()
		defer mu.Unlock()
		if strings.Contains(r.URL.Path, "0001-") && strings.HasSuffix(r.URL.Path, ".seg") {
			t.Error("the finished segment was uploaded again")
		}
		if r.Method != http.MethodPut || failed[r.URL.Path] {
			return false
		}
		failed[r.URL.Path] = true
		if strings.HasSuffix(r.URL.Path, currentName) {
			s3.ServeHTTP(httptest.NewRecorder(), r)
		}
		_, _ = io.Copy(io.Discard, r.Body)
		w.WriteHeader(http.StatusServiceUnavailable)
		return true
	})
	expect.Must(a.Push(ctx, s.Store))
	intercept(nil)
	expect.Equal(t, pendingUploads(), 0)
	wantRestored(t, a, 0, 1, 600)
}

func TestListingsArePaged(t *testing.T) {
	defer expect.Recover(t)
	location, _ := fakeS3(t)
	b := open(location).bucket.(*s3Bucket)
	for i := range pageSize + 5 {
		name := fmt.Sprintf("segments/%020d-1-00000000.seg", i)
		expect.OK(b.compareAndSwap(ctx, name, []byte("x"), ""))
		expect.Must(b.client.NewMultipartUpload(ctx, b.name, b.prefix+name, minio.PutObjectOptions{}))
	}
	seen := len(expect.Must(b.pendingUploads(ctx)))
	expect.Equal(t, [2]int{seen, len(expect.Must(b.list(ctx)))}, [2]int{pageSize + 5, pageSize + 5})
}

func TestStorageWithoutConditionalWritesIsRefused(t *testing.T) {
	defer expect.Recover(t)
	location, intercept := fakeS3(t)
	intercept(func(_ http.ResponseWriter, r *http.Request, _ http.Handler) bool {
		r.Header.Del("If-None-Match")
		return false
	})
	_, err := open(location).Push(ctx, newSource(t, 128<<10).Store)
	expect.Is(t, err, errors.ErrUnsupported)
}

func TestArchiverHoldsSegmentsWithinItsBound(t *testing.T) {
	defer expect.Recover(t)
	location, intercept := fakeS3(t)
	gate := make(chan struct{})
	intercept(func(http.ResponseWriter, *http.Request, http.Handler) bool {
		<-gate
		return false
	})
	const limit = 512 << 10
	a, s := open(location, WithHoldLimit(limit)), newSource(t, 128<<10)
	archiver := a.Start(s.Store)
	// Appends go on while the storage hangs.
	s.grow(60)
	expect.OK(s.log.DeleteRange(0, 59))
	until := func(ok func(Lag) bool) {
		expect.OK(rafttest.Eventually(func() error {
			if lag := archiver.Lag(); !ok(lag) {
				return fmt.Errorf("lag is %+v", lag)
			}
			return nil
		}))
	}
	until(func(lag Lag) bool {
		return lag.Skipped > 0 && lag.Segments >= 4 && lag.Bytes <= limit+128<<10 && lag.Age > 0
	})
	close(gate)
	until(func(lag Lag) bool { return lag.Segments == 0 && !lag.Pushed.IsZero() && s.Stats().Segments <= 2 })
	expect.Equal(t, len(expect.Must(a.List(ctx))[0].Segments) >= 5, true)
	s.grow(1)
	expect.OK(archiver.Stop(ctx))
	wantRestored(t, a, 0, 60, 61)
}

func TestBadURLsAndMissingCredentials(t *testing.T) {
	defer expect.Recover(t)
	withoutCredentials, _ := fakeS3(t)
	for _, location := range []string{"", "bucket/prefix", "file://relative/path", "s3://", "s3://k:hunter2@b", "s3://b?endpoint=host", "s3://b?x=1", "file:///a#1", withoutCredentials} {
		if _, err := Open(location); !errors.Is(err, walstore.ErrInvalid) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q: %v", location, err)
		}
	}
}
