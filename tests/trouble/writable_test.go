package trouble

import (
	"context"
	"errors"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
)

// probeOften requires the same answer from many probes, and that they take no room.
func probeOften(t *testing.T, s *walstore.Store, disk *simfs.FS, want error) {
	t.Helper()
	used, reserve, stats := disk.Used(), len(disk.Contents(dir+"/RESERVE")), s.Stats()
	for range 100 {
		expect.Is(t, s.CheckWritable(t.Context()), want)
		synctest.Wait()
	}
	expect.Equal(t, disk.Used(), used)
	expect.Equal(t, len(disk.Contents(dir+"/RESERVE")), reserve)
	expect.Equal(t, s.Stats().Commits, stats.Commits)
	expect.Equal(t, s.Stats().Errors, stats.Errors)
}

func TestCheckWritableFollowsAFullDiskWithoutAnAppend(t *testing.T) {
	defer expect.Recover(t)
	for _, size := range []int{100, 50 * kib, 700 * kib} {
		simulated(t, func(t *testing.T, disk *simfs.FS) {
			s, l := open(t, disk, walstore.WithSegmentSize(mib))
			probeOften(t, s, disk, nil)
			disk.SetCapacity(4 * mib)
			last := uint64(0)
			for tryAppend(l, last+1, last+1, size) == nil {
				last++
			}
			probeOften(t, s, disk, walstore.ErrNoSpace)
			// A vote still fits, and does not make the store ready.
			expect.OK(l.Set([]byte("vote"), []byte("b")))
			synctest.Wait()
			probeOften(t, s, disk, walstore.ErrNoSpace)
			expect.OK(s.Sync(t.Context()))

			disk.SetCapacity(0)
			probeOften(t, s, disk, nil)
			expect.Is(t, s.Err(), walstore.ErrNoSpace)
			appendEach(l, last+1, last+1, size)
			_, l = open(t, disk.Kill(), walstore.VerifyAll())
			wantValues(t, l, 1, last+1, size)
		})
	}
}

func TestCheckWritableKnowsWhetherTheNextAppendFits(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, func(t *testing.T, disk *simfs.FS) {
		s, l := open(t, disk, walstore.WithSegmentSize(256*kib))
		appendEach(l, 1, 100, 100)
		disk.SetCapacity(disk.Used())
		next := uint64(101)
		for ; s.CheckWritable(t.Context()) == nil; next++ {
			expect.OK(tryAppend(l, next, next, 100))
		}
		expect.Equal(t, next > 101, true)
		expect.Is(t, tryAppend(l, next, next, 100), walstore.ErrNoSpace)
	})
}

func TestCheckWritableReportsAStallAndItsEnd(t *testing.T) {
	defer expect.Recover(t)
	for _, appending := range []bool{true, false} {
		simulated(t, func(t *testing.T, disk *simfs.FS) {
			s, l := open(t, disk)
			resume := hangSyncs(disk, isSegment)
			if appending {
				go func() {
					defer expect.Recover(t)
					expect.Must(l.Append(walstore.Entry{}))
				}()
				synctest.Wait()
			}
			impatient, cancel := context.WithTimeout(t.Context(), time.Millisecond)
			defer cancel()
			expect.Is(t, s.CheckWritable(impatient), context.DeadlineExceeded)
			for range 3 {
				if err := s.CheckWritable(t.Context()); err == nil || !strings.Contains(err.Error(), "stalled") {
					t.Errorf("a hung disk gave %v", err)
				}
			}
			resume()
			synctest.Wait()
			expect.OK(s.CheckWritable(t.Context()))
		})
	}
}

func TestCheckWritableMeetsAWriteErrorBeforeAnAppendDoes(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, func(t *testing.T, disk *simfs.FS) {
		s, l := open(t, disk, walstore.WithDurability(walstore.WriteOnly))
		appendEach(l, 1, 3, 100)
		expect.OK(s.CheckWritable(t.Context()))
		awaitBackground()
		disk.SetHook(func(op simfs.Op, path string) error {
			if op == simfs.Write && isSegment(path) {
				return syscall.EIO
			}
			return nil
		})
		expect.Is(t, s.CheckWritable(t.Context()), syscall.EIO)
		disk.SetHook(nil)
		expect.OK(errors.Join(s.CheckWritable(t.Context()), s.Err()))
		appendEach(l, 4, 4, 100)
		wantValues(t, l, 1, 4, 100)
		wantSound(t, disk)
	})
}

func TestCheckWritableNeedsADescriptorForTheNextSegment(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, func(t *testing.T, disk *simfs.FS) {
		s, l := open(t, disk, walstore.WithSegmentSize(64*kib))
		disk.SetFileLimit(1)
		for next := uint64(1); tryAppend(l, next, next, 100) == nil; next++ {
		}
		expect.Is(t, s.CheckWritable(t.Context()), syscall.EMFILE)
		disk.SetFileLimit(0)
		expect.OK(s.CheckWritable(t.Context()))
	})
}

func TestCheckWritableRefusesAReadOnlyFailedOrClosedStore(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, func(t *testing.T, disk *simfs.FS) {
		s, _ := open(t, disk)
		reader, _ := open(t, disk, walstore.ReadOnly())
		expect.Is(t, reader.CheckWritable(t.Context()), walstore.ErrReadOnly)
		expect.OK(disk.Remove(segment(1)))
		awaitBackground()
		expect.Is(t, s.CheckWritable(t.Context()), walstore.ErrFailed)
		_ = s.Close()
		expect.Is(t, s.CheckWritable(t.Context()), walstore.ErrClosed)
	})
}
