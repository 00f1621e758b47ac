package snapshot_test

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/snapshot"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
)

// These repeat docs/format.md.
const (
	pageSize      = 4096
	payloadSize   = 4092
	stripePayload = 1000 * payloadSize
	stripeSize    = 1024 * pageSize
)

// open opens the store on a disk, and the snapshots of its raft log "r".
func open(t *testing.T, disk *simfs.FS, opts ...walstore.Option) (*walstore.Store, *snapshot.Set) {
	t.Helper()
	s, _ := simstore.Open(t, disk, opts...)
	log := expect.Must(engine.Own(s, "r", format.Raft))
	log.Release()
	return s, log.Snapshots()
}

func content(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(size)}).Read(data)
	return data
}

func save(set *snapshot.Set, index, term uint64, metadata, data []byte) (id string) {
	w := expect.Must(set.Create(index, term, metadata))
	expect.Must(w.Write(data))
	expect.OK(w.Commit())
	return w.ID()
}

func readAll(set *snapshot.Set, id string) ([]byte, error) {
	_, r, err := set.Open(id)
	if err != nil {
		return nil, err
	}
	data, err := io.ReadAll(r)
	return data, errors.Join(err, r.Close())
}

func wantContent(t *testing.T, set *snapshot.Set, id string, want []byte) {
	t.Helper()
	if got := expect.Must(readAll(set, id)); !bytes.Equal(got, want) {
		t.Fatalf("snapshot of %d bytes reads as %d other bytes", len(want), len(got))
	}
}

func pathOf(id string) string { return "/s/" + id + ".snap" }

// wantFiles requires that the directory has the files of just these snapshots.
func wantFiles(t *testing.T, disk *simfs.FS, ids ...string) {
	t.Helper()
	var want []string
	for _, id := range ids {
		want = append(want, id+".snap")
	}
	slices.Sort(want)
	if got := expect.Must(simstore.Dir(disk).List()).Snapshots; !slices.Equal(got, want) {
		t.Fatalf("files are %v, want %v", got, want)
	}
}

func ids(set *snapshot.Set) (list []string) {
	for _, info := range expect.Must(set.List()) {
		list = append(list, info.ID)
	}
	return list
}

func TestEverySizeReadsBackAfterAReopen(t *testing.T) {
	defer expect.Recover(t)
	const header = 28 // with one byte of metadata
	for _, size := range []int{0, 1, payloadSize - header, payloadSize - header + 1, 70_000, stripePayload - header, stripePayload - header + 1, 4*stripePayload + 5} {
		disk, data := simfs.New(), content(size)
		s, set := open(t, disk)
		w := expect.Must(set.Create(7, 2, []byte("m")))
		for piece := range slices.Chunk(data, 33_333) {
			expect.Equal(t, expect.Must(w.Write(piece)), len(piece))
		}
		expect.Equal(t, len(ids(set)), 0)
		expect.OK(errors.Join(w.Commit(), w.Commit(), w.Cancel(), s.Close()))
		s, set = open(t, disk)
		info := expect.Must(set.List())[0]
		if info.ID != w.ID() || info.Index != 7 || info.Term != 2 || info.Size != int64(size) || string(info.Metadata) != "m" || info.Damage != nil {
			t.Fatalf("size %d: %+v", size, info)
		}
		wantContent(t, set, info.ID, data)
		if stored := len(disk.Contents(pathOf(info.ID))); stored > size+size*3/100+3*pageSize {
			t.Fatalf("%d bytes take %d", size, stored)
		}
		expect.OK(s.Close())
		expect.Equal(t, disk.OpenFiles(), 0)
	}
}

func TestListIsNewestFirstAndDoesNoIO(t *testing.T) {
	defer expect.Recover(t)
	disk := simfs.New()
	s, set := open(t, disk)
	highIndex, first, low := save(set, 90, 1, nil, nil), save(set, 10, 2, nil, nil), save(set, 9, 2, nil, nil)
	expect.OK(s.Close())
	_, set = open(t, disk)
	second := save(set, 10, 2, nil, nil)
	disk.SetHook(func(_ simfs.Op, path string) error {
		if format.IsSnapshotFile(path[min(len(path), len("/s/")):]) {
			t.Errorf("List touched %s", path)
		}
		return nil
	})
	if got, want := ids(set), []string{second, first, low, highIndex}; !slices.Equal(got, want) {
		t.Fatalf("got %v, want %v", got, want)
	}
}

func TestMetadataHasALimit(t *testing.T) {
	defer expect.Recover(t)
	disk := simfs.New()
	s, set := open(t, disk)
	metadata := content(format.MaxSnapshotMetadata + 1)
	_, err := set.Create(1, 1, metadata)
	expect.Is(t, err, walstore.ErrTooLarge)
	id := save(set, 1<<64-1, 1<<64-1, metadata[1:], []byte("state"))
	expect.OK(s.Close())
	_, set = open(t, disk)
	expect.Equal(t, bytes.Equal(expect.Must(set.List())[0].Metadata, metadata[1:]), true)
	wantContent(t, set, id, []byte("state"))
}

func TestAReaderOutlastsTheRemoval(t *testing.T) {
	defer expect.Recover(t)
	disk, data := simfs.New(), content(5*stripePayload)
	_, set := open(t, disk)
	id := save(set, 1, 1, nil, data)
	_, r, err := set.Open(id)
	expect.OK(errors.Join(err, set.Remove(id)))
	expect.Is(t, set.Remove(id), walstore.ErrNotFound)
	_, _, err = set.Open(id)
	expect.Is(t, err, walstore.ErrNotFound)
	expect.Equal(t, bytes.Equal(expect.Must(io.ReadAll(r)), data), true)
	expect.OK(errors.Join(r.Close(), r.Close()))
	wantFiles(t, disk)
}

func TestCancelCloseAndDropLeaveNoFile(t *testing.T) {
	defer expect.Recover(t)
	disk, data := simfs.New(), content(2*stripePayload+1)
	s, set := open(t, disk)
	begin := func(set *snapshot.Set) *snapshot.Writer {
		w := expect.Must(set.Create(1, 1, nil))
		expect.Must(w.Write(data))
		return w
	}
	w := begin(set)
	expect.OK(errors.Join(w.Cancel(), w.Cancel()))
	expect.Is(t, w.Commit(), walstore.ErrInvalid)
	wantFiles(t, disk)

	other := expect.Must(engine.Own(s, "other", format.Raft)).Snapshots()
	kept := save(other, 1, 1, nil, nil)
	save(set, 1, 1, nil, nil)
	w = begin(set)
	expect.OK(s.DropLog("r"))
	expect.Is(t, w.Commit(), walstore.ErrNotFound)
	wantFiles(t, disk, kept)

	w = begin(other)
	expect.OK(s.Close())
	wantFiles(t, disk, kept)
	expect.Is(t, w.Commit(), walstore.ErrClosed)
	expect.Equal(t, disk.OpenFiles(), 0)
}
