// Package simstore opens, fills and damages stores on the simulated disk of package simfs.
// The store is always in /s.
package simstore

import (
	"bytes"
	"errors"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/sample"
	"github.com/walstore/walstore/internal/testkit/simfs"
)

// Open opens the store on a simulated disk, and its log "a".
func Open(t *testing.T, disk *simfs.FS, opts ...walstore.Option) (*walstore.Store, *walstore.Log) {
	t.Helper()
	s, err := walstore.Open("/s", append([]walstore.Option{walstore.WithFS(disk), walstore.WithLogger(hclog.NewNullLogger())}, opts...)...)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = s.Close() })
	return s, expect.Must(s.OpenLog("a"))
}

// Dir returns the directory of the store that Open makes.
func Dir(fsys directio.FS) disk.Dir {
	return disk.Dir{FS: fsys, Path: "/s", Logger: hclog.NewNullLogger()}
}

// Segment returns the path of a segment of that store.
func Segment(seq uint64) string { return Dir(nil).SegmentPath(seq) }

// AppendValues appends that many batches of entries made by sample.Value.
func AppendValues(l *walstore.Log, batches, count, size int) {
	for range batches {
		next := expect.Must(engine.InfoOf(l)).Next
		entries := make([]walstore.Entry, count)
		for i := range entries {
			entries[i].Value = sample.Value(next+uint64(i), size)
		}
		expect.Must(l.AppendBatch(entries))
	}
}

// WantValues requires that a log has just these entries, as AppendValues makes them.
func WantValues(t *testing.T, l *walstore.Log, first, last uint64, size int) {
	t.Helper()
	if info := expect.Must(l.Info()); info.First != first || info.Last != last {
		t.Fatalf("log has %d..%d, want %d..%d", info.First, info.Last, first, last)
	}
	for i := first; i <= last; i++ {
		if e, err := l.Read(i); err != nil || !bytes.Equal(e.Value, sample.Value(i, size)) {
			t.Fatalf("entry %d is wrong: %v", i, err)
		}
	}
}

// Settle waits, in a synctest bubble, until a store's background work is done.
func Settle() {
	time.Sleep(3 * time.Second)
	synctest.Wait()
}

// HangSyncs blocks the segments' syncs until the returned function is called.
func HangSyncs(disk *simfs.FS) (resume func()) {
	gate := make(chan struct{})
	disk.SetHook(func(op simfs.Op, path string) error {
		if op == simfs.Sync && strings.HasSuffix(path, ".seg") {
			<-gate
		}
		return nil
	})
	return func() { close(gate) }
}

// Sample returns two disks with the same store, which has every kind of record: as a kill
// leaves it, and after Close.
func Sample() (killed, closed *simfs.FS) {
	closed = simfs.New()
	open := func() (*walstore.Store, *walstore.Log, engine.Owned) {
		s := expect.Must(walstore.Open("/s", walstore.WithFS(closed), walstore.WithSegmentSize(16<<10), walstore.WithCompression(walstore.Zstd)))
		l, db := expect.Must(s.OpenLog("a")), expect.Must(engine.Own(s, "db", format.Database))
		return s, l, db
	}
	s, l, db := open()
	for i := range uint64(3) {
		AppendValues(l, 1, 3, 1500)
		expect.Must(l.AppendBatch([]walstore.Entry{{Value: make([]byte, 300)}, {Key: []byte("k"), Value: make([]byte, 300)}}))
		expect.OK(db.Append([]format.Entry{{Index: i, Frames: true, Value: sample.Frames(3, 512)}}, engine.AppendOptions{}))
		expect.OK(errors.Join(l.Set([]byte("k"), []byte{byte(i)}), l.DeleteRange(0, i)))
		// This seals the segments, and frees the dead ones.
		db.Release()
		expect.OK(s.Close())
		s, l, db = open()
	}
	AppendValues(l, 1, 2, 10)
	killed = closed.Kill()
	expect.OK(s.Close())
	return killed, closed
}

// ZeroPage overwrites a page of the first segment with zeros. Pages count from 1.
func ZeroPage(disk *simfs.FS, page uint64) {
	data := disk.Contents(Segment(1))
	clear(data[(page-1)*format.PageSize:][:format.PageSize])
	disk.Replace(Segment(1), data)
}
