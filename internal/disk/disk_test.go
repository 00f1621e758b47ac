package disk

import (
	"bytes"
	"math/rand/v2"
	"testing"

	"github.com/hashicorp/go-hclog"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/sample"
	"github.com/walstore/walstore/internal/testkit/simfs"
)

func newDir() (Dir, *simfs.FS) {
	fsys := simfs.New()
	dir := Dir{FS: fsys, Path: "/s", Logger: hclog.NewNullLogger()}
	expect.OK(dir.EnsureOpenable(true, nil))
	expect.OK(dir.CreateMetadata(catalog.New(sample.StoreID)))
	return dir, fsys
}

// cutPowerAtEveryCall runs work, and then check on what power cuts at each of its calls leave.
func cutPowerAtEveryCall(dir Dir, fsys *simfs.FS, work func(), check func(Dir)) {
	rng := rand.New(rand.NewPCG(1, 1))
	fsys.SetHook(func(simfs.Op, string) error {
		for range 5 {
			dir.FS = fsys.PowerCut(rng)
			check(dir)
		}
		return nil
	})
	work()
}

func TestGoldenBytes(t *testing.T) {
	mark := Mark{1, MarkState{2, 3, 4096, 5, 6, 7, true, false, nil}, []format.Control{{Op: format.OpSet, Log: 1, Key: []byte("k"), Value: []byte("v")}}}
	sample.Golden(t, "tail mark", mark.encode(sample.StoreID), `
			5753544d 0100 0000 11000000 a7f96d45 8877665544332211
			01020380200506070101030100016b0176`)
	mark.Spilled, mark.Keyring = nil, &format.Keyring{Serial: 8, KeyID: 9, Wrapped: []byte("w"), ClearBefore: 10, Secrets: []byte("s")}
	sample.Golden(t, "tail mark of an encrypted store", mark.encode(sample.StoreID), `
			5753544d 0200 0000 12000000 da1ef29c 8877665544332211
			0102038020050607 01 00 02 08 09 0177 0a 0173`)
}

func TestPowerCutLeavesTheLastTailMarkOrTheOneBefore(t *testing.T) {
	defer expect.Recover(t)
	dir, fsys := newDir()
	m := new(Marker)
	expect.OK(m.Open(dir, sample.StoreID, 2, 0))
	var flushed uint64
	cutPowerAtEveryCall(dir, fsys, func() {
		for ; flushed < 10; flushed++ {
			m.Update(func(mark *Mark) { mark.Sequence = flushed + 1 })
			expect.OK(m.Flush())
		}
	}, func(dir Dir) {
		mark, _ := NewestMark(expect.Must(dir.ReadMarks()), sample.StoreID)
		expect.Equal(t, mark.Sequence-flushed <= 1, true)
	})
}

func TestPowerCutLeavesTheLastCheckpointOrTheOneBefore(t *testing.T) {
	defer expect.Recover(t)
	dir, fsys := newDir()
	m := NewManifest(dir, 0)
	cat := expect.Must(m.Read())
	cutPowerAtEveryCall(dir, fsys, func() {
		for range 12 {
			cat.Sequence++
			expect.OK(m.Publish(cat.EncodeCheckpoint(), format.MinSegmentSize))
		}
	}, func(dir Dir) {
		expect.Equal(t, cat.Sequence-expect.Must(NewManifest(dir, 0).Read()).Sequence <= 1, true)
	})
	expect.Equal(t, m.Number, 4)
}

func TestZerosStayAheadOfTheWriter(t *testing.T) {
	defer expect.Recover(t)
	dir, fsys := newDir()
	sp := NewSpace(dir, 4<<20, false)
	f := expect.Must(sp.Resume(catalog.NewSegment(1, 1), 0))
	page := directio.NewSlab(format.PageSize).Bytes
	copy(page, bytes.Repeat([]byte{1}, len(page)))
	const pages = 600
	for i := range int64(pages) {
		expect.Must(sp.Claim(f, (i+1)*format.PageSize))
		expect.Must(f.WriteAt(page, i*format.PageSize))
		sp.NoteCommit(format.PageSize)
		expect.Must(sp.Prepare())
	}
	expect.Equal(t, bytes.Count(fsys.Contents(dir.SegmentPath(1)), []byte{1}), pages*format.PageSize)
	expect.Equal(t, sp.Stats().BytesZeroed > 0 && sp.HasExcess(), true)
}
