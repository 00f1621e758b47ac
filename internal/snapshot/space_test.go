package snapshot_test

import (
	"bytes"
	"errors"
	"flag"
	"io"
	"runtime"
	"testing"
	"testing/synctest"
	"time"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
)

var streamMiB = flag.Int("stream-mib", 48, "size of the snapshot in TestAStreamTakesBoundedMemory")

func TestASnapshotThatDoesNotFitLeavesTheLogAbleToWrite(t *testing.T) {
	defer expect.Recover(t)
	for _, reportsSpace := range []bool{true, false} {
		disk, piece := simfs.New(), content(256<<10)
		disk.ReportsSpace = reportsSpace
		disk.SetCapacity(30 << 20)
		s, set := open(t, disk)
		log, kept := expect.Must(s.Log("a")), save(set, 1, 1, nil, piece)
		w := expect.Must(set.Create(2, 1, nil))
		var err error
		for err == nil {
			_, err = w.Write(piece)
			simstore.AppendValues(log, 1, 1, 40<<10)
		}
		expect.Is(t, err, walstore.ErrNoSpace)
		wantFiles(t, disk, kept)
		expect.Is(t, w.Commit(), walstore.ErrNoSpace)
		simstore.AppendValues(log, 10, 1, 1<<20)
		wantContent(t, set, kept, piece)
	}
}

func TestAStalledSnapshotGivesItsSpaceToTheLog(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		disk := simfs.New()
		disk.SetCapacity(20 << 20)
		s, set := open(t, disk)
		w := expect.Must(set.Create(1, 1, nil))
		expect.Must(w.Write(content(4*stripePayload + 1)))
		synctest.Wait()
		log := expect.Must(s.Log("a"))
		simstore.AppendValues(log, 100, 1, 100<<10)
		wantFiles(t, disk)
		expect.Is(t, w.Commit(), walstore.ErrNoSpace)
		expect.OK(s.Close())
		_, log = simstore.Open(t, disk, walstore.VerifyAll())
		simstore.WantValues(t, log, 1, 100, 100<<10)
	})
}

func TestOnAFullDiskOneSnapshotCanMakeRoomForAnother(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		disk := simfs.New()
		disk.ReportsSpace = true
		s, set := open(t, disk)
		old := save(set, 1, 1, nil, content(2<<20))
		simstore.Settle()
		monitor := engine.MonitorOf(s)
		expect.Equal(t, monitor.Tight(), false)
		disk.SetCapacity(disk.Used())
		simstore.Settle()
		expect.Equal(t, monitor.Tight(), true)
		expect.OK(set.Remove(old))
		free, _ := monitor.FreeSpace()
		expect.Equal(t, free >= 2<<20, true)
		wantFiles(t, disk, save(set, 2, 1, nil, content(512<<10)))
	})
}

func TestBytesAfterCountsWhatEntriesTakeOnDisk(t *testing.T) {
	defer expect.Recover(t)
	s, _ := simstore.Open(t, simfs.New(), walstore.WithSegmentSize(256<<10))
	log := expect.Must(engine.Own(s, "r", format.Raft))
	// Each commit takes a page, however small its entry.
	for index := uint64(1); index <= 200; index++ {
		expect.OK(log.Append([]format.Entry{{Index: index, Term: 1, Value: make([]byte, 100)}}, engine.AppendOptions{}))
	}
	for _, index := range []uint64{0, 50, 199, 200, 1<<64 - 1} {
		want := (200 - min(index, 200)) * pageSize
		if got := log.BytesAfter(index); got < want/2 || got > want*3/2 {
			t.Errorf("after %d: %d bytes, want about %d", index, got, want)
		}
	}
}

func TestAStreamTakesBoundedMemory(t *testing.T) {
	defer expect.Recover(t)
	s := expect.Must(walstore.Open(t.TempDir()))
	defer s.Close()
	set := expect.Must(engine.Own(s, "r", format.Raft)).Snapshots()
	piece, got := content(1<<20), make([]byte, 1<<20)
	heap := func() int64 {
		var m runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&m)
		return int64(m.HeapAlloc)
	}
	// The second collection empties the pools that earlier tests have filled.
	heap()
	base, peak := heap(), int64(0)
	measure := func(i int) {
		if i%(*streamMiB/4) == *streamMiB/4-1 {
			peak = max(peak, heap()-base)
		}
	}
	start, w := time.Now(), expect.Must(set.Create(1, 1, nil))
	for i := range *streamMiB {
		piece[0] = byte(i)
		expect.Must(w.Write(piece))
		measure(i)
	}
	expect.OK(w.Commit())
	written := time.Now()
	_, r, err := set.Open(w.ID())
	expect.OK(err)
	for i := range *streamMiB {
		piece[0] = byte(i)
		expect.Must(io.ReadFull(r, got))
		expect.Equal(t, bytes.Equal(got, piece), true)
		measure(i)
	}
	_, err = r.Read(got)
	expect.Equal(t, errors.Is(err, io.EOF), true)
	expect.OK(r.Close())
	t.Logf("%d MiB: written in %v, read in %v, with at most %d MiB of heap", *streamMiB, written.Sub(start), time.Since(written), peak>>20)
	if peak > 36<<20 {
		t.Errorf("the heap grew by %d bytes", peak)
	}
}
