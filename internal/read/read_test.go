package read_test

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	. "github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/load"
	"github.com/walstore/walstore/internal/read"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/sample"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
)

func TestZeroedPageOfFramesIsNotPadding(t *testing.T) {
	defer expect.Recover(t)
	disk, want := simfs.New(), sample.Frames(6, 1024)
	s, _ := simstore.Open(t, disk, PagePerHeader())
	var ids []uint64
	db := expect.Must(engine.Own(s, "db", format.Database))
	expect.OK(errors.Join(db.Append([]format.Entry{{Index: 1, Frames: true, Value: want}}, engine.AppendOptions{FrameIDs: &ids}), s.Close()))
	s, _ = simstore.Open(t, disk, ReadOnly())
	db = expect.Must(engine.Own(s, "db", format.Database))
	expect.Equal(t, bytes.Equal(expect.Must(db.Read(1)).Value, want) && slices.Equal(expect.Must(db.FrameIDs(1)), ids), true)

	simstore.ZeroPage(disk, RecordID(ids[2]).Page())
	s, _ = simstore.Open(t, disk)
	db = expect.Must(engine.Own(s, "db", format.Database))
	_, err := db.Read(1)
	expect.Is(t, err, ErrCorrupt)
	_, err = db.FrameIDs(1)
	expect.Is(t, err, ErrCorrupt)
}

// The checksum shows only that a record is where it was written.
func TestIntactRecordOfAnotherEntryIsRefused(t *testing.T) {
	defer expect.Recover(t)
	fsys := simfs.New()
	s, a := simstore.Open(t, fsys)
	simstore.AppendValues(a, 1, 2, 10)
	simstore.AppendValues(expect.Must(s.OpenLog("b")), 1, 2, 20)
	expect.OK(s.Close())
	dir := simstore.Dir(fsys)
	cat := expect.Must(load.Load(dir, load.Options{})).Catalog
	reader := read.New(dir, catalog.Share(cat), 0, nil)
	defer reader.Close()
	var e format.Entry
	expect.OK(reader.Entry(cat.LogNamed("a"), 1, &e))

	cat.LogNamed("a").Extents = cat.LogNamed("b").Extents
	expect.Is(t, reader.Entry(cat.LogNamed("a"), 1, &e), ErrCorrupt)
	expect.Is(t, reader.Page(cat.LogNamed("b").ID, 1, format.ID(e.ID), make([]byte, 512)), ErrCorrupt)
}

func TestScanIsServedFromAWindowUntilTheReaderForgets(t *testing.T) {
	defer expect.Recover(t)
	fsys := simfs.New()
	s, l := simstore.Open(t, fsys)
	simstore.AppendValues(l, 1, 1000, 100)
	expect.OK(s.Close())
	cat := expect.Must(load.Load(simstore.Dir(fsys), load.Options{})).Catalog
	reader := read.New(simstore.Dir(fsys), catalog.Share(cat), 8<<20, nil)
	for i := uint64(1); i <= 1000; i++ {
		expect.OK(reader.Entry(cat.LogNamed("a"), i, new(format.Entry)))
	}
	hits, misses := reader.Lookups()
	expect.Equal(t, hits > 990 && misses < 10 && reader.Memory() > 0, true)
	reader.Forget()
	expect.Equal(t, reader.Memory()+int64(fsys.OpenFiles()), 0)
	reader.Close()
	expect.Is(t, reader.Entry(cat.LogNamed("a"), 1, new(format.Entry)), ErrClosed)
}
