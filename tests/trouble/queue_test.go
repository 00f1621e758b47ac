package trouble

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
)

// inOneGroup starts calls in order while a commit hangs, and then lets them all run.
func inOneGroup(t *testing.T, disk *simfs.FS, s *walstore.Store, calls ...func()) {
	first := expect.Must(s.OpenLog("first"))
	resume := hangSyncs(disk, isSegment)
	var wg sync.WaitGroup
	for _, call := range append([]func(){func() { expect.Must(first.Append(walstore.Entry{})) }}, calls...) {
		wg.Go(func() {
			defer expect.Recover(t)
			call()
		})
		synctest.Wait()
	}
	resume()
	wg.Wait()
}

func TestRefusedSetDoesNotTakeAVoteAlong(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, func(t *testing.T, disk *simfs.FS) {
		s, l := open(t, disk)
		voter, big := expect.Must(s.OpenLog("voter")), make([]byte, walstore.MaxValueSize)
		for i := 0; l.Set(fmt.Append(nil, i), big) == nil; i++ {
		}
		var refused, vote error
		inOneGroup(t, disk, s, func() { refused = l.Set([]byte("more"), big) }, func() { vote = voter.Set([]byte("vote"), []byte("b")) })
		expect.Is(t, refused, walstore.ErrTooLarge)
		expect.OK(vote)
	})
}

func TestAppendBesideASuffixDeletionLeavesNoGap(t *testing.T) {
	defer expect.Recover(t)
	for _, enqueue := range []bool{false, true} {
		simulated(t, func(t *testing.T, disk *simfs.FS) {
			s, l := open(t, disk)
			appendEach(l, 1, 10, 10)
			inOneGroup(t, disk, s, func() { expect.OK(l.DeleteRange(6, 10)) }, func() {
				e := (walstore.Entry{Value: value(6, 10)})
				if enqueue {
					expect.OK(l.Commit(t.Context(), expect.Must(l.Enqueue(t.Context(), e))))
				} else {
					expect.Must(l.Append(e))
				}
			})
			wantValues(t, l, 1, 6, 10)
		})
	}
}

func TestLargeEnqueueIsServedInOrder(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, func(t *testing.T, disk *simfs.FS) {
		s, l := open(t, disk, walstore.WithQueueSize(mib))
		other := expect.Must(s.OpenLog("other"))
		disk.SetHook(func(op simfs.Op, path string) error {
			if op == simfs.Sync && isSegment(path) {
				time.Sleep(10 * time.Millisecond)
			}
			return nil
		})
		appendEach(l, 1, 1, 10)
		ctx, cancel := context.WithTimeout(t.Context(), 150*time.Millisecond)
		var wg sync.WaitGroup
		wg.Go(func() {
			for ; ctx.Err() == nil; time.Sleep(time.Millisecond) {
				_, _ = other.Enqueue(ctx, walstore.Entry{})
			}
		})
		time.Sleep(15 * time.Millisecond)
		_, err := l.Enqueue(ctx, walstore.Entry{Value: make([]byte, mib)})
		cancel()
		wg.Wait()
		expect.Is(t, err, nil)
		disk.SetHook(nil)
	})
}

func TestEnqueueThatGivesUpLetsTheNextOneIn(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, func(t *testing.T, disk *simfs.FS) {
		_, l := open(t, disk, walstore.WithQueueSize(mib))
		defer hangSyncs(disk, isSegment)()
		expect.Must(l.Enqueue(t.Context(), walstore.Entry{}))
		short, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		go func() { _, _ = l.Enqueue(short, walstore.Entry{Value: make([]byte, mib)}) }()
		synctest.Wait()
		expect.Equal(t, expect.Must(l.Enqueue(t.Context(), walstore.Entry{})), 2)
	})
}

func heapInUse() int64 {
	runtime.GC()
	runtime.GC() // The first only demotes what pools hold.
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc)
}

func TestHungWriteLeavesTheQueueBounded(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, func(t *testing.T, disk *simfs.FS) {
		s, l := open(t, disk)
		defer hangSyncs(disk, isSegment)()
		expect.Must(l.Enqueue(t.Context(), walstore.Entry{}))
		synctest.Wait()
		goroutines, heap := runtime.NumGoroutine(), heapInUse()
		briefly := func(call func(context.Context) error) error {
			ctx, cancel := context.WithTimeout(t.Context(), time.Microsecond)
			defer cancel()
			return call(ctx)
		}
		for range 5000 {
			expect.Is(t, briefly(s.Sync), context.DeadlineExceeded)
		}
		atMost(t, "new goroutines", int64(runtime.NumGoroutine()-goroutines), 8)
		for briefly(func(ctx context.Context) error {
			_, err := l.Enqueue(ctx, walstore.Entry{Value: []byte{1}})
			return err
		}) == nil {
		}
		atMost(t, "bytes in a 16 MiB queue", heapInUse()-heap, 17*mib)
	})
}

func TestStallDuringCloseIsReported(t *testing.T) {
	defer expect.Recover(t)
	for _, hung := range []string{".seg", "MANIFEST"} {
		simulated(t, func(t *testing.T, disk *simfs.FS) {
			var stalls atomic.Int64
			s, l := open(t, disk, walstore.WithListener(func(e walstore.Event) {
				if e.Kind == walstore.EventStall {
					stalls.Add(1)
				}
			}))
			appendEach(l, 1, 1, 10)
			time.AfterFunc(10*time.Second, hangSyncs(disk, func(path string) bool { return strings.Contains(path, hung) }))
			expect.OK(s.Close())
			expect.Equal(t, stalls.Load(), 1)
		})
	}
}

func TestIdleStoreGivesBackTheMemoryOfAHugeBatch(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, func(t *testing.T, disk *simfs.FS) {
		_, l := open(t, disk)
		heap := heapInUse()
		_, err := l.AppendBatch(make([]walstore.Entry, 200_000))
		expect.OK(errors.Join(err, l.DeleteRange(0, 200_000)))
		awaitBackground()
		// Until then the simulator keeps the removed segment, for a power cut to bring back.
		expect.OK(disk.SyncDir(dir))
		atMost(t, "bytes kept", heapInUse()-heap, 2*mib)
	})
}
