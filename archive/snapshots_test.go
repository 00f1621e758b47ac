package archive

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/snapshot"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/recovery"
)

const snapshotSize = 300_000

func snapshotData(log string, index uint64, size int64) io.Reader {
	return io.LimitReader(rand.NewChaCha8(sha256.Sum256(fmt.Append(nil, log, index))), size)
}

func snapshotsOf(store *walstore.Store, log string) *snapshot.Set {
	return expect.Must(engine.LogSourceOf(store).Snapshots(log))
}

// save gives a log a snapshot, and returns its id.
func (s *source) save(log string, index uint64, size int64) string {
	expect.Must(s.OpenLog(log))
	w := expect.Must(snapshotsOf(s.Store, log).Create(index, 1, []byte(log)))
	expect.Must(io.Copy(w, snapshotData(log, index, size)))
	expect.OK(w.Commit())
	return w.ID()
}

// damage overwrites so many pages of a snapshot's file.
func (s *source) damage(id string, pages int) {
	f := expect.Must(os.OpenFile(filepath.Join(s.dir, id+".snap"), os.O_WRONLY, 0))
	expect.Must(f.WriteAt(make([]byte, pages*4096), 8*4096))
	expect.OK(f.Close())
}

func (s *source) openReadOnly(t *testing.T) *walstore.Store {
	store := expect.Must(walstore.Open(s.dir, walstore.ReadOnly(), walstore.WithLogger(hclog.NewNullLogger())))
	t.Cleanup(func() { _ = store.Close() })
	return store
}

// restoredSnapshots restores a point, verifies its snapshots, and lists them as log@index.
func restoredSnapshots(t *testing.T, a *Archive, number uint64) string {
	t.Helper()
	dir := t.TempDir()
	point := expect.Must(a.Restore(ctx, dir, number))
	report := expect.Must(recovery.Check(dir))
	expect.Equal(t, report.Sound() && len(report.Warnings) == 0, true)
	store := expect.Must(walstore.Open(dir))
	defer store.Close()
	var found, listed []string
	for _, log := range store.Logs() {
		set := snapshotsOf(store, log.Name)
		for _, info := range expect.Must(set.List()) {
			_, data, err := set.Open(info.ID)
			expect.OK(err)
			same := bytes.Equal(expect.Must(io.ReadAll(data)), expect.Must(io.ReadAll(snapshotData(log.Name, info.Index, info.Size))))
			expect.OK(data.Close())
			expect.Equal(t, same && string(info.Metadata) == log.Name, true)
			found = append(found, fmt.Sprint(log.Name, "@", info.Index))
		}
	}
	for _, s := range point.Snapshots {
		listed = append(listed, fmt.Sprint(s.Log, "@", s.Index))
	}
	expect.Equal(t, fmt.Sprint(listed), fmt.Sprint(found))
	return strings.Join(found, " ")
}

// watchedBucket counts the uploads of snapshots, and calls before ahead of each call that
// changes the archive.
type watchedBucket struct {
	bucket
	snapshotUploads int
	before          func() error
}

func watch(a *Archive) *watchedBucket {
	b := &watchedBucket{bucket: a.bucket, before: func() error { return nil }}
	a.bucket = b
	return b
}

func (b *watchedBucket) put(ctx context.Context, name string, fill func(io.Writer) error) error {
	if err := b.before(); err != nil {
		return err
	}
	if strings.HasPrefix(name, "snapshots/") {
		b.snapshotUploads++
	}
	return b.bucket.put(ctx, name, fill)
}

func (b *watchedBucket) compareAndSwap(ctx context.Context, name string, data []byte, version string) error {
	if err := b.before(); err != nil {
		return err
	}
	return b.bucket.compareAndSwap(ctx, name, data, version)
}

func (b *watchedBucket) remove(ctx context.Context, name string) error {
	if err := b.before(); err != nil {
		return err
	}
	return b.bucket.remove(ctx, name)
}

func snapshotObjects(a *Archive) (count int) {
	for name := range expect.Must(a.bucket.list(ctx)) {
		if strings.HasPrefix(name, "snapshots/") {
			count++
		}
	}
	return count
}

func TestSnapshotsAreUploadedOnceAndExpireWithTheirPoints(t *testing.T) {
	defer expect.Recover(t)
	eachKind(t, func(t *testing.T, location string) {
		a, s := open(location, WithRetention(time.Hour, 1)), newSource(t, 128<<10)
		b := watch(a)
		push := func() (format int) {
			s.grow(1)
			expect.Must(a.Push(ctx, s.Store))
			m, _, err := a.current(ctx)
			expect.OK(errors.Join(err, a.Verify(ctx)))
			return m.Format
		}
		expect.Equal(t, push(), 1)
		first, other := s.save("events", 1, snapshotSize), s.save("other", 7, 0)
		expect.Equal(t, push(), 2)
		second := s.save("events", 2, snapshotSize)
		expect.OK(snapshotsOf(s.Store, "events").Remove(first))
		push()
		expect.Equal(t, restoredSnapshots(t, a, 2), "events@1 other@7")
		expect.Equal(t, restoredSnapshots(t, a, 3), "events@2 other@7")
		push()
		expect.Equal(t, [2]int{b.snapshotUploads, snapshotObjects(a)}, [2]int{3, 2})

		expect.OK(errors.Join(snapshotsOf(s.Store, "events").Remove(second), snapshotsOf(s.Store, "other").Remove(other)))
		expect.Equal(t, push(), 2)
		expect.Equal(t, push(), 1)
		expect.Equal(t, snapshotObjects(a), 0)
	})
}

func TestASnapshotThatIsRemovedDuringAPushIsStillUploaded(t *testing.T) {
	defer expect.Recover(t)
	for _, readOnly := range []bool{false, true} {
		a, s := open("file://"+filepath.ToSlash(t.TempDir())), newSource(t, 128<<10)
		s.grow(3)
		index := uint64(1)
		id, pushed := s.save("events", index, snapshotSize), s.Store
		if readOnly {
			pushed = s.openReadOnly(t)
		}
		// The writer replaces its snapshot at every step, so starting again would never end.
		watch(a).before = func() error {
			index++
			old := id
			id = s.save("events", index, snapshotSize)
			return snapshotsOf(s.Store, "events").Remove(old)
		}
		expect.Must(a.Push(ctx, pushed))
		expect.Equal(t, restoredSnapshots(t, a, 0), "events@1")
		expect.Equal(t, len(expect.Must(filepath.Glob(filepath.Join(s.dir, "*.snap")))), 1)
	}
}

func TestNoDamagedByteOfASnapshotIsUploaded(t *testing.T) {
	defer expect.Recover(t)
	eachKind(t, func(t *testing.T, location string) {
		a, s := open(location), newSource(t, 128<<10)
		mendable := s.save("events", 1, snapshotSize)
		good := expect.Must(os.ReadFile(filepath.Join(s.dir, mendable+".snap")))
		s.damage(mendable, 1)
		point := expect.Must(a.Push(ctx, s.openReadOnly(t)))
		uploaded, _, err := a.readObject(ctx, point.Snapshots[0].Name)
		expect.Equal(t, err == nil && bytes.Equal(uploaded, good), true)

		s.damage(s.save("events", 2, snapshotSize), 10)
		_, err = a.Push(ctx, s.Store)
		expect.Is(t, err, walstore.ErrCorrupt)
		expect.Equal(t, [2]int{len(expect.Must(a.List(ctx))), snapshotObjects(a)}, [2]int{1, 1})

		// A newer snapshot makes the lost ones unnecessary.
		expect.OK(os.Remove(filepath.Join(s.dir, s.save("events", 3, snapshotSize)+".snap")))
		s.save("events", 4, snapshotSize)
		expect.Must(a.Push(ctx, s.Store))
		expect.Equal(t, restoredSnapshots(t, a, 0), "events@4 events@1")
	})
}

func TestADamagedSnapshotInTheArchiveIsRefusedAndReplaced(t *testing.T) {
	defer expect.Recover(t)
	dir, parent := t.TempDir(), t.TempDir()
	a, s := open("file://"+filepath.ToSlash(dir)), newSource(t, 128<<10)
	s.save("events", 1, snapshotSize)
	path := filepath.Join(dir, expect.Must(a.Push(ctx, s.Store)).Snapshots[0].Name)
	bad := expect.Must(os.ReadFile(path))
	bad[len(bad)/2] ^= 1
	for _, damage := range []func() error{
		func() error { return os.WriteFile(path, bad, 0o600) },
		func() error { return os.Truncate(path, 4096) },
		func() error { return os.Remove(path) },
	} {
		expect.OK(damage())
		expect.Is(t, a.Verify(ctx), walstore.ErrCorrupt)
		_, err := a.Restore(ctx, filepath.Join(parent, "store"), 0)
		expect.Is(t, err, walstore.ErrCorrupt)
		expect.Equal(t, len(expect.Must(os.ReadDir(parent))), 0)
	}
	expect.Must(a.Push(ctx, s.Store))
	expect.Equal(t, restoredSnapshots(t, a, 0), "events@1")
}

// From some call on, the archive takes no more changes, which is also what a kill does.
func TestAPushThatStopsAtAnyCallLeavesAWholePoint(t *testing.T) {
	defer expect.Recover(t)
	errStopped := errors.New("stopped")
	for allowed, stopped := 0, true; stopped; allowed++ {
		a, s := open("file://"+filepath.ToSlash(t.TempDir()), WithRetention(0, 0)), newSource(t, 128<<10)
		first := s.save("events", 1, snapshotSize)
		expect.Must(a.Push(ctx, s.Store))
		s.save("events", 2, snapshotSize)
		s.save("other", 2, snapshotSize)
		expect.OK(snapshotsOf(s.Store, "events").Remove(first))

		b, calls := watch(a), 0
		b.before = func() error {
			calls++
			if calls > allowed {
				return errStopped
			}
			return nil
		}
		want := "events@2 other@2"
		if _, err := a.Push(ctx, s.Store); err != nil {
			expect.Is(t, err, errStopped)
			want = "events@1"
		}
		stopped = calls > allowed
		expect.Equal(t, restoredSnapshots(t, a, 0), want)
		b.before = func() error { return nil }
		expect.Must(a.Push(ctx, s.Store))
		expect.Equal(t, restoredSnapshots(t, a, 0), "events@2 other@2")
		expect.Equal(t, b.snapshotUploads, 2)
	}
}

func TestAFailedUploadOfASnapshotIsAbortedLater(t *testing.T) {
	defer expect.Recover(t)
	location, intercept := fakeS3(t)
	a, s := open(location), newSource(t, 128<<10)
	s.save("events", 1, 9<<20)
	var largest atomic.Int64
	intercept(func(w http.ResponseWriter, r *http.Request, _ http.Handler) bool {
		largest.Store(max(largest.Load(), r.ContentLength))
		refused := r.URL.Query().Get("partNumber") == "2" || r.Method == http.MethodDelete
		if refused {
			w.WriteHeader(http.StatusForbidden)
		}
		return refused
	})
	_, err := a.Push(ctx, s.Store)
	expect.Equal(t, err != nil && largest.Load() == 8<<20, true)
	expect.Equal(t, len(expect.Must(a.bucket.pendingUploads(ctx))), 1)
	intercept(nil)
	expect.Must(a.Push(ctx, s.Store))
	expect.Equal(t, len(expect.Must(a.bucket.pendingUploads(ctx))), 0)
	expect.Equal(t, restoredSnapshots(t, a, 0), "events@1")
}

func TestThePartsOfAnUploadReachTerabytes(t *testing.T) {
	var total int64
	for sent := range 10_000 {
		total += int64(partSize(sent))
	}
	expect.Equal(t, total > 3<<40, true)
}

func TestACancelledRestoreStopsWithinASnapshot(t *testing.T) {
	defer expect.Recover(t)
	location, parent := "file://"+filepath.ToSlash(t.TempDir()), t.TempDir()
	s := newSource(t, 128<<10)
	s.save("events", 1, 10*snapshotSize)
	expect.Must(open(location).Push(ctx, s.Store))
	cancelled, cancel := context.WithCancel(ctx)
	defer cancel()
	a := open(location, WithProgress(func(done, _ int64) {
		if done > snapshotSize {
			cancel()
		}
	}))
	_, err := a.Restore(cancelled, filepath.Join(parent, "store"), 0)
	expect.Is(t, err, context.Canceled)
	expect.Equal(t, len(expect.Must(os.ReadDir(parent))), 0)
}

func TestEveryPointOfTheArchiverHasTheSnapshotThatItsLogNeeds(t *testing.T) {
	defer expect.Recover(t)
	a, s := open("file://"+filepath.ToSlash(t.TempDir())), newSource(t, 128<<10)
	s.grow(1)
	id := s.save("events", s.last, snapshotSize)
	archiver := a.Start(s.Store)
	stop := sync.OnceValue(func() error { return archiver.Stop(ctx) })
	defer func() { _ = stop() }()
	expect.OK(rafttest.Eventually(func() error {
		s.grow(3)
		old := id
		id = s.save("events", s.last-1, snapshotSize)
		expect.OK(errors.Join(snapshotsOf(s.Store, "events").Remove(old), s.log.DeleteRange(0, s.last-1)))
		if points, _ := a.List(ctx); len(points) < 3 {
			return errors.New("fewer than three points")
		}
		return nil
	}))
	expect.OK(stop())
	for _, point := range expect.Must(a.List(ctx)) {
		dir := t.TempDir()
		expect.Must(a.Restore(ctx, dir, point.Number))
		store := expect.Must(walstore.Open(dir))
		info, newest := expect.Must(expect.Must(store.Log("events")).Info()), expect.Must(snapshotsOf(store, "events").List())[0]
		expect.OK(store.Close())
		expect.Equal(t, newest.Damage == nil && info.First <= newest.Index+1 && newest.Index <= info.Last, true)
	}
}
