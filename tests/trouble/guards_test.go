package trouble

import (
	"bytes"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
)

// Each test here fails without one check of the engine that no other test needs.

func TestDamageInALaterFragmentIsNoticed(t *testing.T) {
	defer expect.Recover(t)
	const size = 3 * mib
	for _, at := range []int{3 * mib / 2, size - 100} {
		simulated(t, func(t *testing.T, disk *simfs.FS) {
			s, l := open(t, disk)
			appendEach(l, 1, 1, size)
			expect.OK(s.Close())
			flip(disk, segment(1), bytes.Index(disk.Contents(segment(1)), value(1, size)[at:][:32]))
			_, l = open(t, disk)
			_, err := l.Read(1)
			expect.Is(t, err, walstore.ErrCorrupt)
		})
	}
}

// duringMove packs a log of 20 entries, and calls meanwhile when the last is being read for its move.
func duringMove(t *testing.T, disk *simfs.FS, meanwhile func(*walstore.Log)) *walstore.Log {
	opts := []walstore.Option{walstore.WithSegmentSize(128 * kib), walstore.PackPlainLogs(), walstore.WithCacheSize(0)}
	s, l := open(t, disk, opts...)
	appendEach(l, 1, 20, 100)
	expect.OK(s.Close())

	_, l = open(t, disk, opts...)
	var reads atomic.Int64
	var done sync.WaitGroup
	disk.SetHook(func(op simfs.Op, path string) error {
		if op == simfs.Read && isSegment(path) && reads.Add(1) == 20 {
			done.Go(func() {
				defer expect.Recover(t)
				meanwhile(l)
			})
			time.Sleep(time.Second)
		}
		return nil
	})
	awaitBackground()
	done.Wait()
	synctest.Wait()
	if reads.Load() < 20 {
		t.Fatal("nothing was moved")
	}
	return l
}

func TestMoveDoesNotBringBackReplacedEntries(t *testing.T) {
	defer expect.Recover(t)
	for _, from := range []uint64{1, 10} {
		simulated(t, func(t *testing.T, disk *simfs.FS) {
			l := duringMove(t, disk, func(l *walstore.Log) {
				expect.OK(l.DeleteRange(from, 20))
				for i := from; i <= 20; i++ {
					expect.Must(l.Append(walstore.Entry{Index: i, Value: []byte("new")}))
				}
			})
			for i := from; i <= 20; i++ {
				expect.Equal(t, string(expect.Must(l.Read(i)).Value), "new")
			}
			appendEach(l, 21, 21, 100)
		})
	}
}

func TestMoveDoesNotBringBackADeletedPrefix(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, func(t *testing.T, disk *simfs.FS) {
		l := duringMove(t, disk, func(l *walstore.Log) { expect.OK(l.DeleteRange(1, 5)) })
		appendEach(l, 21, 21, 100)
		wantValues(t, l, 6, 21, 100)
	})
}
