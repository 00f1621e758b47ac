package trouble

import (
	"bytes"
	"fmt"
	"math"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/raftadapter"
	"github.com/walstore/walstore/recovery"
)

// findChunk returns the file and offset of the chunk that has a page.
func findChunk(disk *simfs.FS, number uint64) (path string, offset int) {
	s := expect.Must(walstore.Open(dir, walstore.WithFS(disk), walstore.ReadOnly()))
	defer s.Close()
	for c, err := range s.Chunks() {
		expect.OK(err)
		if len(c.Records) > 0 && c.Records[0].ID.Page() <= number {
			path, offset = dir+"/"+c.File, int(c.Offset)
		}
	}
	return path, offset
}

func TestLostDeletionDoesNotCostTheRestOfTheLog(t *testing.T) {
	defer expect.Recover(t)
	// Without a checkpoint, as on a full disk, only the chunk knows of the deletion.
	for _, checkpoints := range []bool{true, false} {
		for _, at := range []int{20, 122} {
			simulated(t, func(t *testing.T, disk *simfs.FS) {
				_, l := open(t, disk, small)
				appendEach(l, 1, 1000, 100)
				awaitBackground()
				disk.SetHook(func(op simfs.Op, path string) error {
					if !checkpoints && op == simfs.Open && bytes.Contains([]byte(path), []byte("MANIFEST")) {
						return walstore.ErrNoSpace
					}
					return nil
				})
				before := expect.Must(l.Read(1000)).ID.Page()
				expect.OK(l.DeleteRange(1, 500))
				awaitBackground()
				disk = disk.Kill()
				expect.Equal(t, disk.Contents(segment(1)) == nil, true)
				path, offset := findChunk(disk, before+1)
				flip(disk, path, offset+at)

				expect.Must(recovery.Repair(dir, recovery.WithFS(disk)))
				_, l = open(t, disk)
				first := expect.Must(l.Info()).First
				if first > 501 || first < 486 || checkpoints && first != 501 {
					t.Fatalf("the log starts at %d", first)
				}
				wantValues(t, l, first, 1000, 100)
			})
		}
	}
}

func TestRepairLeavesIntactLogsAlone(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, func(t *testing.T, disk *simfs.FS) {
		s, damaged := open(t, disk)
		atTheEnd, goesOn := expect.Must(s.OpenLog("end")), expect.Must(s.OpenLog("on"))
		expect.OK(tryAppend(atTheEnd, math.MaxUint64-1, math.MaxUint64-1, 10))
		expect.Must(atTheEnd.Append(walstore.Entry{}))
		appendEach(goesOn, 1, 5, 10)
		appendEach(damaged, 1, 5, 10)
		appendEach(goesOn, 6, 10, 10)
		awaitBackground()
		disk = disk.Kill()
		path, offset := findChunk(disk, expect.Must(damaged.Read(3)).ID.Page())
		flip(disk, path, offset+20)

		cuts := expect.Must(recovery.Repair(dir, recovery.WithFS(disk))).Cuts
		expect.Equal(t, slices.Equal(cuts, []recovery.Cut{{Log: "a", First: 3, Last: 5}}), true)
		s, damaged = open(t, disk)
		wantValues(t, damaged, 1, 2, 10)
		wantValues(t, expect.Must(s.Log("on")), 1, 10, 10)
		expect.Equal(t, expect.Must(expect.Must(s.Log("end")).Info()).Entries, 2)
	})
}

func refuseSegments(disk *simfs.FS) {
	disk.SetHook(func(op simfs.Op, path string) error {
		if op == simfs.Allocate && isSegment(path) {
			return walstore.ErrNoSpace
		}
		return nil
	})
}

func TestOneLostChunkCannotHideASpilledCutAndItsReplacement(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, func(t *testing.T, disk *simfs.FS) {
		s, filler := open(t, disk)
		r := expect.Must(raftadapter.New(s, "raft"))
		store := func(first, last, term uint64) {
			var logs []*raft.Log
			for i := first; i <= last; i++ {
				logs = append(logs, &raft.Log{Index: i, Term: term, Data: []byte("x")})
			}
			expect.OK(r.StoreLogs(logs))
		}
		store(1, 10, 1)
		refuseSegments(disk)
		fill(t, filler, 10, func(uint64) {})
		expect.OK(r.DeleteRange(6, 10))
		synctest.Wait()
		disk.SetHook(nil)
		store(6, 10, 2)
		store(11, 11, 2)
		lostPage := expect.Must(expect.Must(s.Log("raft")).Read(6)).ID.Page()
		time.Sleep(time.Second)
		disk = disk.Kill()
		path, offset := findChunk(disk, lostPage)
		flip(disk, path, offset+20)
		report := expect.Must(recovery.Repair(dir, recovery.WithFS(disk)))
		s, _ = open(t, disk)
		r = expect.Must(raftadapter.New(s, "raft"))
		var six, eleven raft.Log
		if r.GetLog(6, &six) == nil && r.GetLog(11, &eleven) == nil && six.Term == 1 {
			t.Errorf("deleted entry 6 of term %d precedes entry 11 of term %d; cuts %v", six.Term, eleven.Term, report.Cuts)
		}
	})
}

// With much key-value state a checkpoint is not affordable, so emptied segments are
// freed without one.
func TestLostMoveIsNotTakenForADeletion(t *testing.T) {
	for _, mode := range []string{"control", "spill"} {
		t.Run(mode, func(t *testing.T) {
			defer expect.Recover(t)
			simulated(t, func(t *testing.T, disk *simfs.FS) {
				s, other := open(t, disk, walstore.WithSegmentSize(mib))
				for i := range uint64(4) {
					expect.OK(other.Set(fmt.Append(nil, i), value(i, 500*kib)))
				}
				expect.OK(s.Close())
				s, other = open(t, disk, walstore.WithSegmentSize(mib))
				r, log := expect.Must(raftadapter.New(s, "raft")), expect.Must(s.Log("raft"))
				next := uint64(1)
				for ; next <= 10; next++ {
					// A dense first segment, which stays.
					expect.OK(r.StoreLog(&raft.Log{Index: next, Term: 1, Data: value(next, 96*kib)}))
				}
				storeEach(r, next, next+1499)
				appendEach(other, 1, 40, 100*kib)
				time.Sleep(2 * time.Second)
				var full atomic.Bool
				disk.SetHook(func(op simfs.Op, path string) error {
					if full.Load() && op == simfs.Allocate {
						return walstore.ErrNoSpace
					}
					return nil
				})
				last, probe := uint64(40), next+100
				before := expect.Must(log.Read(probe)).ID
				if mode == "spill" {
					full.Store(true)
					for tryAppend(other, last+1, last+1, 10) == nil {
						last++
					}
					expect.OK(other.DeleteRange(0, 1))
					synctest.Wait()
					full.Store(false)
					last++
					appendEach(other, last, last, 10)
				}
				awaitBackground()
				moved := expect.Must(log.Read(probe)).ID
				if moved == before {
					t.Fatal("not moved")
				}
				appendEach(other, last+1, last+1, 10)
				time.Sleep(300 * time.Millisecond)
				killed := disk.Kill()
				path, offset := findChunk(killed, moved.Page())
				flip(killed, path, offset+20)
				report := expect.Must(recovery.Repair(dir, recovery.WithFS(killed)))
				s, _ = open(t, killed)
				info := expect.Must(expect.Must(s.Log("raft")).Info())
				if info.First > 1 {
					t.Errorf("the raft log never deleted anything, and now has %d..%d; freed %v, cuts %v", info.First, info.Last, report.Freed, report.Cuts)
				}
			})
		})
	}
}
