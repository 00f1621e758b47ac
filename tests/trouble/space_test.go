package trouble

import (
	"errors"
	"fmt"
	"math"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/raftadapter"
)

func TestLoneRaftEntriesArePackedAtRest(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, func(t *testing.T, disk *simfs.FS) {
		const entries = 20_000
		s, _ := open(t, disk)
		storeEach(expect.Must(raftadapter.New(s, "raft")), 1, entries)
		awaitBackground()
		atMost(t, "bytes on disk", disk.Used(), 2*170*entries+4*mib)
		written := disk.Written()
		time.Sleep(10 * time.Minute)
		expect.Equal(t, disk.Written(), written)
		s, _ = open(t, disk.Kill(), walstore.VerifyAll())
		wantValues(t, expect.Must(s.Log("raft")), 1, entries, 128)
	})
}

func TestManySmallGroupsArePackedTogether(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, func(t *testing.T, disk *simfs.FS) {
		s, _ := open(t, disk)
		for i := range 1000 {
			storeEach(expect.Must(raftadapter.New(s, fmt.Sprint(i))), 1, 2)
		}
		awaitBackground()
		atMost(t, "bytes on disk", disk.Used(), 3*mib)
		wantValues(t, expect.Must(s.Log("500")), 1, 2, 128)
	})
}

func TestPlainLogsKeepTheirRecordIDsUnlessTheyOptIn(t *testing.T) {
	defer expect.Recover(t)
	for _, packed := range []bool{false, true} {
		simulated(t, func(t *testing.T, disk *simfs.FS) {
			var opts []walstore.Option
			if packed {
				opts = append(opts, walstore.PackPlainLogs())
			}
			_, l := open(t, disk, opts...)
			appendEach(l, 1, 3000, 128)
			id := expect.Must(l.Read(7)).ID
			awaitBackground()
			expect.Equal(t, expect.Must(l.Read(7)).ID != id, packed)
			expect.Equal(t, disk.Used() < 3*mib, packed)
			wantValues(t, l, 1, 3000, 128)
		})
	}
}

func TestBusyRaftLogFitsASmallVolume(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, func(t *testing.T, disk *simfs.FS) {
		const trailing, threshold = 10240, 8192 // raft's defaults
		disk.ReportsSpace = true
		disk.SetCapacity(48 * mib)
		s, _ := open(t, disk)
		group := expect.Must(raftadapter.New(s, "raft"))
		for last := uint64(threshold); last <= 4*threshold; last += threshold {
			storeEach(group, last-threshold+1, last)
			expect.OK(group.DeleteRange(0, max(last, trailing)-trailing))
		}
		wantValues(t, expect.Must(s.Log("raft")), 4*threshold-trailing+1, 4*threshold, 128)
	})
}

// fill appends until the disk is full, and returns the last index.
func fill(t *testing.T, l *walstore.Log, size int, each func(index uint64)) uint64 {
	for last := uint64(0); ; last++ {
		if err := tryAppend(l, last+1, last+1, size); err != nil {
			expect.Is(t, err, walstore.ErrNoSpace)
			return last
		}
		each(last + 1)
	}
}

// onFullDisks runs a test with and without a file system that tells its free
// space, and with and without reopening while the disk is full.
func onFullDisks(t *testing.T, test func(t *testing.T, disk *simfs.FS, reopen bool)) {
	for i := range 4 {
		simulated(t, func(t *testing.T, disk *simfs.FS) {
			disk.ReportsSpace = i&1 != 0
			disk.SetCapacity(32 * mib)
			test(t, disk, i&2 != 0)
			wantSound(t, disk)
		})
	}
}

// awaitRoom requires that an append works within the bound.
func awaitRoom(t *testing.T, l *walstore.Log, index uint64, size int) {
	t.Helper()
	var err error
	for range 10 {
		if err = tryAppend(l, index, index, size); err == nil {
			return
		}
		time.Sleep(time.Second)
	}
	t.Fatalf("appends did not resume: %v", err)
}

func TestTrimmedLogGetsItsSpaceBack(t *testing.T) {
	defer expect.Recover(t)
	onFullDisks(t, func(t *testing.T, disk *simfs.FS, reopen bool) {
		const size = 16 * kib
		s, l := open(t, disk)
		last := fill(t, l, size, func(uint64) {})
		if reopen {
			expect.OK(s.Close())
			_, l = open(t, disk)
		}
		expect.OK(l.DeleteRange(0, last-100))
		awaitRoom(t, l, last+1, size)
		appendEach(l, last+2, last+500, size)
		wantValues(t, l, last-99, last+500, size)
	})
}

func TestSlowLogDoesNotKeepTheDiskFull(t *testing.T) {
	defer expect.Recover(t)
	onFullDisks(t, func(t *testing.T, disk *simfs.FS, reopen bool) {
		const size = 16 * kib
		s, busy := open(t, disk, walstore.WithSegmentSize(mib))
		slow, slowLast := expect.Must(s.OpenLog("slow")), uint64(0)
		last := fill(t, busy, size, func(index uint64) {
			if index%20 == 1 && tryAppend(slow, slowLast+1, slowLast+1, 100) == nil {
				slowLast++
			}
		})
		if reopen {
			expect.OK(s.Close())
			s, busy = open(t, disk, walstore.WithSegmentSize(mib))
		}
		expect.OK(busy.DeleteRange(0, last))
		awaitRoom(t, busy, last+1, size)
		awaitBackground()
		atMost(t, "bytes on disk", disk.Used(), 6*mib)
		wantValues(t, expect.Must(s.Log("slow")), 1, slowLast, 100)
	})
}

func TestEmptiedStoreReturnsItsSparesAndItsCache(t *testing.T) {
	defer expect.Recover(t)
	for _, closes := range []bool{false, true} {
		simulated(t, func(t *testing.T, disk *simfs.FS) {
			s, l := open(t, disk, walstore.WithSegmentSize(8*mib))
			appendEach(l, 1, 45, mib)
			expect.OK(l.DeleteRange(0, math.MaxUint64))
			if closes {
				expect.OK(s.Close())
			}
			awaitBackground()
			atMost(t, "bytes on disk", disk.Used(), mib)
			expect.Equal(t, s.Stats().CacheBytes, 0)
			_, l = open(t, disk.Kill(), walstore.VerifyAll())
			appendEach(l, 46, 50, mib)
		})
	}
}

func TestStoreAtRestGivesBackWhatItAllocatedAhead(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, func(t *testing.T, disk *simfs.FS) {
		_, l := open(t, disk, walstore.WithSegmentSize(16*mib))
		appendEach(l, 1, 9, mib)
		awaitBackground()
		atMost(t, "bytes on disk", disk.Used(), 13*mib)
		// Either copy of the tail mark must accept the shorter file.
		for _, mark := range []string{"/TAIL-0", "/TAIL-1"} {
			killed := disk.Kill()
			killed.Replace(dir+mark, nil)
			_, l = open(t, killed)
			wantValues(t, l, 1, 9, mib)
		}
	})
}

func TestIdleStoreWithMuchStateWritesNothing(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, func(t *testing.T, disk *simfs.FS) {
		s, l := open(t, disk, walstore.WithSegmentSize(128*kib))
		for i := range uint64(4) {
			expect.OK(l.Set(fmt.Append(nil, i), value(i, 100*kib)))
			appendEach(expect.Must(s.OpenLog(fmt.Sprint(i))), 1, 40, 100)
			time.Sleep(2 * time.Second)
		}
		time.Sleep(time.Minute)
		written := disk.Written()
		time.Sleep(5 * time.Minute)
		expect.Equal(t, disk.Written()-written, 0)
	})
}

func TestSmallSetCostsLittleBesideMuchState(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, func(t *testing.T, disk *simfs.FS) {
		s, l := open(t, disk)
		for i := range uint64(16) {
			expect.OK(l.Set(fmt.Append(nil, i), value(i, 500*kib)))
		}
		time.Sleep(time.Minute)
		written := disk.Written()
		for i := range 10 {
			expect.OK(l.Set([]byte("k"), []byte{byte(i)}))
			time.Sleep(time.Minute)
			expect.OK(s.Close())
			s, l = open(t, disk)
			expect.Equal(t, expect.Must(l.Get([]byte("k")))[0], byte(i))
		}
		// Zeros ahead of the writer are a megabyte at most.
		atMost(t, "bytes written", disk.Written()-written, 2*mib)
	})
}

func TestEntriesGoWithinTwiceTheirAge(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, func(t *testing.T, disk *simfs.FS) {
		_, l := open(t, disk)
		expect.OK(l.SetRetention(walstore.Retention{Age: time.Hour}))
		for i := uint64(1); i <= 12; i++ {
			appendEach(l, i, i, 10)
			time.Sleep(30*time.Minute - time.Second)
			// The last two are younger than the age, and all before the last four older than twice that.
			if kept := expect.Must(l.Info()).Entries; kept < min(i, 2) || kept > 4 {
				t.Fatalf("%d of %d entries are kept", kept, i)
			}
		}
	})
}

func TestClockThatWasAheadDoesNotStopRetention(t *testing.T) {
	defer expect.Recover(t)
	for _, appends := range []bool{false, true} {
		var ahead *simfs.FS
		simulated(t, func(t *testing.T, disk *simfs.FS) {
			time.Sleep(365 * 24 * time.Hour)
			s, l := open(t, disk)
			appendEach(l, 1, 3, 10)
			expect.OK(errors.Join(l.SetRetention(walstore.Retention{Age: time.Hour}), s.Close()))
			ahead = disk
		})
		simulated(t, func(t *testing.T, _ *simfs.FS) {
			s, l := open(t, ahead)
			if appends {
				appendEach(l, 4, 4, 10)
			}
			time.Sleep(50 * time.Minute)
			expect.Equal(t, expect.Must(l.Info()).First, 1)
			if appends {
				// A later entry shows their age also to a process that restarts often.
				expect.OK(s.Close())
				_, l = open(t, ahead)
			}
			time.Sleep(20 * time.Minute)
			expect.Equal(t, expect.Must(l.Info()).Entries, 0)
		})
	}
}

func TestReclaimDoesNotSpin(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, func(t *testing.T, disk *simfs.FS) {
		_, l := open(t, disk, walstore.WithSegmentSize(4*mib))
		appendEach(l, 1, 30, 100*kib)
		expect.OK(l.DeleteRange(0, 30))
		synctest.Wait()
		// A neighbour fills the volume, and takes whatever is freed.
		var attempts atomic.Int64
		disk.SetCapacity(page)
		disk.SetHook(func(op simfs.Op, path string) error {
			if op == simfs.Open && strings.Contains(path, "MANIFEST") {
				attempts.Add(1)
			}
			return nil
		})
		_ = tryAppend(l, 31, 31, 8*mib)
		time.Sleep(500 * time.Millisecond)
		atMost(t, "checkpoints tried in half a second", attempts.Load(), 5)
		time.Sleep(time.Hour)
		expect.OK(tryAppend(l, 31, 31, 10))
	})
}
