package walstore

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/inner"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
)

func zeroPage(disk *simfs.FS, page uint64) {
	path := "/s/" + segmentName(1)
	data := disk.Contents(path)
	clear(data[(page-1)*format.PageSize:][:format.PageSize])
	disk.Replace(path, data)
}

func repairSim(disk *simfs.FS) *inner.Report {
	return expect.Must(repair(inner.Target{Dir: "/s", FS: disk, Logger: hclog.NewNullLogger()}, false))
}

func TestZeroedPageOfFramesIsNotPadding(t *testing.T) {
	disk, want := simfs.New(), sampleFrames(6, 1024)
	s, _ := openSim(t, disk, PagePerHeader())
	var ids []uint64
	db := expect.Must(openOwned(s, "db", format.Database))
	expect.OK(errors.Join(db.Append([]format.Entry{{Index: 1, Frames: true, Value: want}}, inner.AppendOptions{FrameIDs: &ids}), s.Close()))
	s, _ = openSim(t, disk, ReadOnly())
	db = expect.Must(openOwned(s, "db", format.Database))
	expect.Equal(t, bytes.Equal(expect.Must(db.Read(1)).Value, want) && slices.Equal(expect.Must(db.FrameIDs(1)), ids), true)

	zeroPage(disk, RecordID(ids[2]).Page())
	s, _ = openSim(t, disk)
	db = expect.Must(openOwned(s, "db", format.Database))
	_, err := db.Read(1)
	expect.Is(t, err, ErrCorrupt)
	_, err = db.FrameIDs(1)
	expect.Is(t, err, ErrCorrupt)
}

func TestRepairDoesNotBringBackReplacedEntries(t *testing.T) {
	disk := simfs.New()
	_, l := openSim(t, disk)
	appendValues(l, 1, 10, 10)
	expect.OK(l.DeleteRange(5, 10))
	replacement := expect.Must(l.Append(Entry{}))
	disk = disk.Kill()
	zeroPage(disk, replacement.ID.Page()-1)
	expect.Equal(t, repairSim(disk).Cuts[0].First, 5)
	_, l = openSim(t, disk)
	wantValues(t, l, 1, 4, 10)
}

func TestRepairSyncsWhatAKillLeft(t *testing.T) {
	disk := simfs.New()
	_, l := openSim(t, disk, WithDurability(WriteOnly), WithSyncEvery(1<<30, time.Hour))
	appendValues(l, 5, 1, 10)
	disk = disk.Kill()
	disk.Replace("/s/"+markNames[0], nil)
	repairSim(disk)
	for seed := range uint64(10) {
		_, l = openSim(t, disk.PowerCut(rand.New(rand.NewPCG(seed, 0))))
		wantValues(t, l, 1, 5, 10)
	}
}

func TestUnfinishedBatchShowsAsProvisional(t *testing.T) {
	disk := simfs.New()
	_, l := openSim(t, disk, WithSegmentSize(16<<10))
	var killed atomic.Pointer[simfs.FS]
	disk.SetHook(func(op simfs.Op, path string) error {
		if op == simfs.Sync && path == "/s/"+segmentName(1) {
			killed.Store(disk.Kill())
		}
		return nil
	})
	appendValues(l, 1, 4, 5000)
	s, l := openSim(t, killed.Load())
	appendValues(l, 1, 1, 10)
	var statuses []string
	expect.OK(inner.Walk(s, func(c *inner.Chunk) bool {
		for _, r := range c.Records {
			if r.Kind == "entry" {
				statuses = append(statuses, fmt.Sprint(r.Index, " ", r.Status))
			}
		}
		return true
	}))
	expect.Equal(t, fmt.Sprint(statuses), "[1 provisional 2 provisional 1 live]")
}
