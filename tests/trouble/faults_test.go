package trouble

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/recovery"
)

var small = walstore.WithSegmentSize(64 * kib)

func TestShortageOfDescriptorsPasses(t *testing.T) {
	defer expect.Recover(t)
	for free := range 2 {
		simulated(t, func(t *testing.T, disk *simfs.FS) {
			s, l := open(t, disk, small)
			disk.SetFileLimit(disk.OpenFiles() + free)
			var last uint64
			for range 100 {
				if tryAppend(l, last+1, last+1, 9000) == nil {
					last++
				}
				time.Sleep(100 * time.Millisecond)
			}
			disk.SetFileLimit(0)
			expect.Is(t, s.Err(), syscall.EMFILE)
			appendEach(l, last+1, last+50, 9000)
			_, l = open(t, disk.PowerCut(rand.New(rand.NewPCG(1, 1))), walstore.VerifyAll())
			wantValues(t, l, 1, last+50, 9000)
		})
	}
}

// interleave gives a slow log an entry in each of many segments, which the busy log fills.
func interleave(s *walstore.Store, busy *walstore.Log) {
	slow := expect.Must(s.OpenLog("slow"))
	for i := uint64(1); i <= 80; i++ {
		appendEach(slow, i, i, 100)
		appendEach(busy, i, i, 25*kib)
	}
}

func TestBadSectorIsDamageLikeAnyOther(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, func(t *testing.T, disk *simfs.FS) {
		s, busy := open(t, disk, small, walstore.WithCacheSize(0))
		interleave(s, busy)
		expect.OK(s.Close())
		disk.BreakSector(segment(2), int64(bytes.Index(disk.Contents(segment(2)), value(3, 100))))

		s, busy = open(t, disk, small)
		_, err := expect.Must(s.Log("slow")).Read(3)
		expect.Is(t, err, walstore.ErrCorrupt)
		wantValues(t, busy, 1, 80, 25*kib)
		expect.OK(busy.DeleteRange(0, math.MaxUint64))
		awaitBackground()
		atMost(t, "segments", int64(s.Stats().Segments), 6)
		expect.Is(t, s.Err(), walstore.ErrCorrupt)
		expect.OK(s.Close())

		damage := expect.Must(recovery.Check(dir, recovery.WithFS(disk))).Damage
		expect.Equal(t, fmt.Sprint(len(damage), damage[0].Log, damage[0].First), "1slow3")
		expect.Must(recovery.Repair(dir, recovery.WithFS(disk)))
		wantSound(t, disk)
		s, _ = open(t, disk)
		wantValues(t, expect.Must(s.Log("slow")), 1, 2, 100)
	})
}

func TestUnreadableLastCommitIsNotATornWrite(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, func(t *testing.T, disk *simfs.FS) {
		_, l := open(t, disk)
		appendEach(l, 1, 3, 5000)
		killed := disk.Kill()
		start := int64(bytes.Index(killed.Contents(segment(1)), value(3, 5000)))
		for _, offset := range []int64{start, start + page} {
			broken := killed.Kill()
			broken.BreakSector(segment(1), offset)
			_, err := walstore.Open(dir, walstore.WithFS(broken))
			expect.Is(t, err, walstore.ErrCorrupt)
		}
	})
}

func TestStuckFileDoesNotStopTheRest(t *testing.T) {
	defer expect.Recover(t)
	for _, stuck := range []string{segment(2), strings.Replace(segment(2), ".seg", ".idx", 1)} {
		simulated(t, func(t *testing.T, disk *simfs.FS) {
			s, l := open(t, disk, small)
			appendEach(l, 1, 20, 25*kib)
			disk.Stick(stuck, true)
			for i := uint64(21); i < 300; i++ {
				appendEach(l, i, i, 25*kib)
				expect.OK(l.DeleteRange(0, i-2))
			}
			atMost(t, "bytes on disk", disk.Used(), mib)
			if err := s.Err(); err == nil || !strings.Contains(err.Error(), stuck) {
				t.Errorf("the report is %v", err)
			}
			disk.Stick(stuck, false)
			awaitBackground()
			expect.Equal(t, disk.Contents(stuck) == nil, true)
		})
	}
}

func TestRefusedBatchIsAbsentOrItsOutcomeUnknown(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, func(t *testing.T, disk *simfs.FS) {
		_, l := open(t, disk)
		appendEach(l, 1, 3, 10)
		awaitBackground()
		disk.SetHook(func(op simfs.Op, path string) error {
			if op == simfs.Write && isSegment(path) {
				return walstore.ErrNoSpace
			}
			return nil
		})
		expect.Is(t, tryAppend(l, 4, 4, 10), walstore.ErrUnknownOutcome)
		// This one does not reach the disk at all.
		err := tryAppend(l, 4, 4, 10)
		expect.Equal(t, errors.Is(err, walstore.ErrNoSpace) && !errors.Is(err, walstore.ErrUnknownOutcome), true)
		// The store settles the matter by itself.
		disk.SetHook(nil)
		written := disk.Written()
		awaitBackground()
		expect.Equal(t, disk.Written() > written, true)
		_, l = open(t, disk.Kill())
		wantValues(t, l, 1, 3, 10)
	})
}

func TestPagesThatAFailedSyncLeftInTheCacheAreWrittenAgain(t *testing.T) {
	defer expect.Recover(t)
	for seed := range uint64(12) {
		simulated(t, func(t *testing.T, disk *simfs.FS) {
			disk.Buffered, disk.KeepsFailedPages = true, true
			_, l := open(t, disk)
			appendEach(l, 1, 1+seed, 9000)
			awaitBackground()
			var failed atomic.Bool
			disk.SetHook(func(op simfs.Op, path string) error {
				// The disk fails at the sync, and takes nothing afterwards.
				if op == simfs.Sync && isSegment(path) && !failed.Swap(true) || op == simfs.Open && failed.Load() {
					return syscall.EIO
				}
				if op == simfs.Write && failed.Load() {
					disk.SetHook(nil)
					disk = disk.Kill()
				}
				return nil
			})
			_ = tryAppend(l, 2+seed, 2+seed, 9000)
			expect.Equal(t, failed.Load(), true)

			_, l = open(t, disk)
			last := expect.Must(l.Info()).Last
			appendEach(l, last+1, last+3, 9000)
			_, l = open(t, disk.PowerCut(rand.New(rand.NewPCG(seed, 0))))
			wantValues(t, l, 1, last+3, 9000)
		})
	}
}

func TestDirectoryThatCannotBeSyncedIsNamed(t *testing.T) {
	disk := simfs.New()
	disk.SetHook(func(op simfs.Op, _ string) error {
		if op == simfs.SyncDir {
			return syscall.EINVAL
		}
		return nil
	})
	_, err := walstore.Open(dir, walstore.WithFS(disk))
	if err == nil || errors.Is(err, walstore.ErrFailed) || !strings.Contains(err.Error(), "cannot sync a directory") {
		t.Error(err)
	}
}

func TestStoreWhoseFilesAreGoneStopsAcknowledging(t *testing.T) {
	defer expect.Recover(t)
	for _, name := range []string{segment(1), dir + "/TAIL-0"} {
		simulated(t, func(t *testing.T, disk *simfs.FS) {
			_, l := open(t, disk)
			appendEach(l, 1, 3, 10)
			expect.OK(disk.Remove(name))
			time.Sleep(time.Second)
			expect.Is(t, tryAppend(l, 4, 4, 10), walstore.ErrFailed)
		})
	}
}

func TestReaderForgetsACommitThatFailed(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, func(t *testing.T, disk *simfs.FS) {
		_, l := open(t, disk)
		appendEach(l, 1, 3, 10)
		awaitBackground()
		var seen *walstore.Log
		disk.SetHook(func(op simfs.Op, path string) error {
			if op != simfs.Sync || !isSegment(path) || seen != nil {
				return nil
			}
			_, seen = open(t, disk, walstore.ReadOnly())
			return syscall.EIO
		})
		_, err := l.Append(walstore.Entry{})
		expect.Is(t, err, syscall.EIO)
		expect.Equal(t, expect.Must(seen.Info()).Last, 4)
		_, err = seen.Read(4)
		expect.Is(t, err, walstore.ErrNotFound)
	})
}
