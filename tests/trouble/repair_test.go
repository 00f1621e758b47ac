package trouble

import (
	"bytes"
	"math"
	"slices"
	"testing"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/recovery"
)

// findChunk returns the file and offset of the chunk that starts on a page.
func findChunk(disk *simfs.FS, number uint64) (path string, offset int) {
	const pageField = 38 + 24 + 16
	for _, name := range slices.Backward(expect.Must(disk.List(dir))) {
		data := disk.Contents(dir + "/" + name)
		for at := 0; isSegment(name) && at < len(data); at += page {
			field := data[at+pageField:]
			if bytes.HasPrefix(data[at:], []byte("BOPC")) && uint64(field[0])|uint64(field[1])<<8 == number {
				return dir + "/" + name, at
			}
		}
	}
	panic("no such chunk")
}

func TestLostDeletionDoesNotCostTheRestOfTheLog(t *testing.T) {
	// Without a checkpoint, as on a full disk, only the chunk knows of the deletion.
	for _, checkpoints := range []bool{true, false} {
		for _, at := range []int{20, 122} {
			simulated(t, func(t *testing.T, disk *simfs.FS) {
				_, l := open(t, disk, small)
				appendEach(l, 1, 1000, 100)
				rest()
				disk.SetHook(func(op simfs.Op, path string) error {
					if !checkpoints && op == simfs.Open && bytes.Contains([]byte(path), []byte("MANIFEST")) {
						return walstore.ErrNoSpace
					}
					return nil
				})
				before := expect.Must(l.Read(1000)).ID.Page()
				expect.OK(l.DeleteRange(1, 500))
				rest()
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
	simulated(t, func(t *testing.T, disk *simfs.FS) {
		s, damaged := open(t, disk)
		atTheEnd, goesOn := expect.Must(s.OpenLog("end")), expect.Must(s.OpenLog("on"))
		expect.OK(tryAppend(atTheEnd, math.MaxUint64-1, math.MaxUint64-1, 10))
		expect.Must(atTheEnd.Append(walstore.Entry{}))
		appendEach(goesOn, 1, 5, 10)
		appendEach(damaged, 1, 5, 10)
		appendEach(goesOn, 6, 10, 10)
		rest()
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
