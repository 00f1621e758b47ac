package catalog

import (
	"bytes"
	"fmt"
	"maps"
	"testing"

	"pgregory.net/rapid"

	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/sample"
	"github.com/walstore/walstore/internal/wire"
)

func TestMain(m *testing.M) { sample.Seeded(m) }

func TestGoldenBytes(t *testing.T) {
	defer expect.Recover(t)
	cat := New(sample.StoreID)
	cat.ApplyControl(&format.Control{Op: format.OpCreate, Log: 1, Number: uint64(format.Raft), Key: []byte("raft")})
	cat.ApplyControl(&format.Control{Op: format.OpSet, Log: 1, Key: []byte("k"), Value: []byte("v")})
	c := expect.Must(sample.Decode(sample.Chunk(format.ModeRecord, false, sample.Records())))
	cat.Segments[0].Base = c.Page
	expect.Must(cat.Apply(1, c.Page, c))
	sample.Golden(t, "checkpoint", wire.Wrap("WSMF", sample.StoreID, 0, cat.EncodeCheckpoint()), `
			57534d46 0100 0000 4a000000 f8b124c9 8877665544332211
			0703cab9a3960b000201010901cab9a3960b808090bbbad6adf00d808090bbbad6adf00d250001010104726166740600
			000000000001016b017601010000010500808090bbbad6adf00d`)
	sample.Golden(t, "index", expect.Must(EncodeIndex(sample.StoreID, cat.Active())), `
			57534958 0100 0000 23000000 3d0bdced 8877665544332211
			010901cab9a3960b010125123a300000010000000000000010000000070001000504`)
}

// history builds a catalog from chunks of one page.
type history struct{ *Catalog }

func newHistory(logs ...string) history {
	h := history{New(sample.StoreID)}
	for _, name := range logs {
		h.ApplyControl(&format.Control{Op: format.OpCreate, Log: h.NextLog, Key: []byte(name)})
	}
	return h
}

// write applies a chunk with one entry, in the given segment.
func (h history) write(segment uint64, log uint32, index uint64, flags format.Flags) {
	page := h.Active().EndPage()
	c := format.Chunk{Pages: 1, Page: page, Sequence: h.Sequence + 1, Generation: h.Generation, Records: []format.Record{{
		Header: format.Header{Kind: format.KindEntry, Log: log, Index: index, Length: 100, Flags: flags}, At: format.AddressOf(page, 112),
	}}}
	expect.Must(h.Apply(segment, h.Active().BaseFor(segment), &c))
}

func TestBatchCountsOnlyOnceItIsComplete(t *testing.T) {
	defer expect.Recover(t)
	h := newHistory("a")
	h.write(1, 1, 1, format.FlagProvisional)
	expect.Equal(t, h.logs[1].Info().Entries, 0)
	h.write(1, 1, 2, 0)
	h.write(1, 1, 3, format.FlagProvisional)
	expect.Equal(t, h.logs[1].Info().Entries, 2)
	expect.Equal(t, h.InBatch(), true)
}

func TestIncrementalUsageAgreesWithAFreshCount(t *testing.T) {
	defer expect.Recover(t)
	rapid.Check(t, func(t *rapid.T) {
		h := newHistory("a", "b", "c")
		for step := range uint64(60) {
			l := h.logs[rapid.Uint32Range(1, 3).Draw(t, "log")]
			switch op := rapid.SampledFrom([]format.Op{0, 0, 0, format.OpDropThrough, format.OpDropFrom}).Draw(t, "op"); op {
			case 0:
				h.write(min(1+step/10, h.Active().Seq+min(h.Active().Pages, 1)), l.ID, l.Next, 0)
			default:
				h.ApplyControl(&format.Control{Op: op, Log: l.ID, Number: rapid.Uint64Range(1, l.Next).Draw(t, "index")})
			}
			if rapid.Bool().Draw(t, "ask") {
				h.Usage()
			}
		}
		incremental := h.Usage()
		anew := Share(New(sample.StoreID))
		anew.Replace(h.Catalog, false)
		if !maps.Equal(incremental, anew.Usage()) {
			t.Fatalf("incremental %v, want %v", incremental, anew.Usage())
		}
	})
}

func TestReplacingKeepsEachLogInItsPlace(t *testing.T) {
	defer expect.Recover(t)
	old, fresh := newHistory("a", "b"), newHistory("a")
	a, b := old.logs[1], old.logs[2]
	fresh.write(1, 1, 7, 0)
	shared := Share(old.Catalog)
	shared.Replace(fresh.Catalog, true)
	shared.View(func(c *Catalog) { old.Catalog = c })
	expect.Equal(t, old.byName["a"], a)
	expect.Equal(t, a.Info().Last == 7 && a.Rollbacks == 1 && b.Dropped, true)
	expect.Equal(t, old.LogsIn(1)[0], a)
}

func TestIndexRoundTrips(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		seg := NewSegment(3, 100)
		type listed struct {
			slot, member uint32
			index, term  uint64
		}
		var want []listed
		slot, index, term := uint32(7), uint64(0), uint64(1)
		for range rapid.IntRange(1, 300).Draw(t, "records") {
			r := format.Record{Header: format.Header{Kind: format.KindEntry, Log: 1, Index: index, Term: term}, At: format.AddressOf(100, 0) + format.Address(slot)}
			if n := rapid.SampledFrom([]int{1, 1, 2, 256}).Draw(t, "entries"); n > 1 {
				r.Type, r.Flags = uint8(n-1), format.Flags(format.LZ4)<<format.CodecShift
			}
			seg.Index(&r)
			for i := range uint32(r.Entries()) {
				want = append(want, listed{slot + i, i, index + uint64(i), term})
			}
			slot += uint32(r.Entries()) + rapid.SampledFrom([]uint32{1, 2, 255, 65000, 65535}).Draw(t, "gap")
			index += uint64(r.Entries() + rapid.SampledFrom([]int{0, 0, 0, 5, -1}).Draw(t, "jump"))
			term += uint64(rapid.IntRange(0, 4).Draw(t, "term") / 4)
		}
		seg.Pages = uint64(slot/format.SlotsPerPage + 1)
		file, _ := EncodeIndex(sample.StoreID, seg)
		parts, err := DecodeIndex(sample.StoreID, seg, file)
		if err != nil {
			t.Fatal(err)
		}
		for rank, w := range want {
			p, rank := parts[1], uint32(rank)
			if got := (listed{p.Slot(rank), p.Member(rank), p.Index(rank), p.run(rank).Term}); got != w {
				t.Fatalf("rank %d is %+v, want %+v", rank, got, w)
			}
		}
	})
}

func FuzzChunk(f *testing.F) {
	for _, mode := range []format.Mode{format.ModeRecord, format.ModeLibsql} {
		f.Add(bytes.TrimRight(sample.Chunk(mode, false, sample.Records()), "\x00"))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		defer expect.Recover(t)
		buf := make([]byte, format.AlignUp(len(data)+1, format.PageSize))
		copy(buf, data)
		sample.Reseal(buf)
		sample.BoundAllocation(t, len(buf), func() {
			if c, err := sample.Decode(buf); err == nil {
				cat := New(c.Store)
				cat.ApplyControl(&format.Control{Op: format.OpCreate, Log: 1, Key: []byte("a")})
				_, _ = cat.Apply(2, c.Page, c)
			}
		})
	})
}

// The first release joins such extents, and can replay a move only from the start of one.
func TestMoveBeginsWithTheNeighboursThatOnlyTheirAgeSetApart(t *testing.T) {
	defer expect.Recover(t)
	h := newHistory("a")
	h.write(1, 1, 1, 0)
	h.write(1, 1, 2, 0)
	x := h.logs[1].Extents
	x.split(2)
	x[1].Through = 2
	expect.Equal(t, fmt.Sprint(x.FirstIndexesIn(2, 10)), "[[1] [2]]")
}
