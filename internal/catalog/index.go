package catalog

import (
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"sort"

	"github.com/RoaringBitmap/roaring/v2"

	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/wire"
)

const indexMagic = "WSIX"

// Part is the index of one log in one segment. It lists every entry that starts there,
// deleted or not, so it depends on the segment's bytes alone and can always be rebuilt.
// An entry's rank is its position in that list.
type Part struct {
	// low holds the low half of each entry's slot in the segment, and groups
	// the high halves. That is the layout of a roaring bitmap's array
	// containers, plus the running counts that make select a binary search.
	low    []uint16
	groups []slotGroup
	runs   []run
	// bytes is the stored size of the entries.
	bytes uint64
}

type slotGroup struct{ high, rank uint32 }

// run is a stretch of entries with consecutive indexes, one term and one mode.
type run struct {
	index, Term uint64
	rank        uint32
	mode        format.Mode
}

// Count returns how many entries are listed.
func (p *Part) Count() uint32 { return uint32(len(p.low)) }

// add lists the entries that start in a record. The entries of a compressed record get
// consecutive slots. Separate records are at least two slots apart, so Member can tell
// the two cases apart.
func (p *Part) add(h *format.Header, slot uint32) {
	rank := p.Count()
	n := len(p.runs)
	if n == 0 || !p.runs[n-1].continuedBy(h, rank) {
		p.runs = append(p.runs, run{index: h.Index, Term: h.Term, rank: rank, mode: h.Mode})
	}
	for i := range uint32(h.Entries()) {
		p.addSlot(slot + i)
	}
}

func (r *run) continuedBy(h *format.Header, rank uint32) bool {
	return h.Term == r.Term && h.Mode == r.mode && h.Index > r.index && h.Index-r.index == uint64(rank-r.rank)
}

func (p *Part) addSlot(slot uint32) {
	if n := len(p.groups); n == 0 || p.groups[n-1].high != slot>>16 {
		p.groups = append(p.groups, slotGroup{high: slot >> 16, rank: p.Count()})
	}
	p.low = append(p.low, uint16(slot))
}

// Slot returns where in the segment the entry of that rank starts.
func (p *Part) Slot(rank uint32) uint32 {
	lo, hi := 0, len(p.groups)
	for hi-lo > 1 {
		if mid := (lo + hi) / 2; p.groups[mid].rank <= rank {
			lo = mid
		} else {
			hi = mid
		}
	}
	return p.groups[lo].high<<16 | uint32(p.low[rank])
}

// span returns the distance in bytes between the starts of two entries.
func (p *Part) span(from, to uint32) uint64 { return uint64(p.Slot(to)-p.Slot(from)) * format.SlotSize }

// Member returns how many entries precede this one in the same record.
func (p *Part) Member(rank uint32) uint32 {
	if rank == 0 || p.low[rank-1]+1 != p.low[rank] {
		return 0
	}
	slot := p.Slot(rank)
	return uint32(sort.Search(int(min(rank, format.MaxPackEntries)), func(back int) bool {
		return p.Slot(rank-uint32(back)-1) != slot-uint32(back)-1
	}))
}

func (p *Part) run(rank uint32) *run {
	n := len(p.runs) - 1
	if p.runs[n].rank > rank {
		n = sort.Search(n, func(i int) bool { return p.runs[i].rank > rank }) - 1
	}
	return &p.runs[n]
}

// Index returns the index of the entry of that rank.
func (p *Part) Index(rank uint32) uint64 {
	r := p.run(rank)
	return r.index + uint64(rank-r.rank)
}

// Ascends reports whether the indexes of a range of ranks strictly increase.
func (p *Part) Ascends(from, to uint32) bool {
	start := from
	for _, r := range p.runs[sort.Search(len(p.runs), func(i int) bool { return p.runs[i].rank > from }):] {
		if r.rank >= to {
			break
		}
		if end := p.Index(r.rank - 1); end < p.Index(start) || r.index <= end {
			return false
		}
		start = r.rank
	}
	return p.Index(to-1) >= p.Index(start)
}

func (p *Part) memory() int64 { return int64(2*cap(p.low) + 8*cap(p.groups) + 24*cap(p.runs)) }

// compact gives back the room that was kept for growth.
func (p *Part) compact() {
	p.low = slices.Clone(p.low)
	p.groups = slices.Clone(p.groups)
	p.runs = slices.Clone(p.runs)
}

// Equal reports whether q, which may be nil, lists the same.
func (p *Part) Equal(q *Part) bool {
	return q != nil && slices.Equal(p.low, q.low) && slices.Equal(p.groups, q.groups) && slices.Equal(p.runs, q.runs)
}

func (p *Part) bitmap() *roaring.Bitmap {
	bitmap := roaring.New()
	var slots []uint32
	for i, g := range p.groups {
		end := p.Count()
		if i+1 < len(p.groups) {
			end = p.groups[i+1].rank
		}
		slots = slots[:0]
		for _, low := range p.low[g.rank:end] {
			slots = append(slots, g.high<<16|uint32(low))
		}
		bitmap.AddMany(slots)
	}
	return bitmap
}

// EncodeIndex returns the index file of a segment.
func EncodeIndex(store uint64, seg *Segment) ([]byte, error) {
	var w wire.Writer
	w.Uint(seg.Seq, seg.Base, seg.Pages, uint64(seg.Checksum), uint64(len(seg.Parts)))
	for _, log := range slices.Sorted(maps.Keys(seg.Parts)) {
		p := seg.Parts[log]
		slots, err := p.bitmap().ToBytes()
		if err != nil {
			return nil, err
		}
		w.Uint(uint64(log), p.bytes)
		w.Bytes(slots)
		w.Uint(uint64(len(p.runs)))
		for _, r := range p.runs {
			w.Uint(uint64(r.rank), r.index, r.Term, uint64(r.mode))
		}
	}
	return wire.Wrap(indexMagic, store, 0, w), nil
}

// DecodeIndex reads an index file, which must describe exactly seg.
func DecodeIndex(store uint64, seg *Segment, file []byte) (map[uint32]*Part, error) {
	owner, body, err := wire.Unwrap(indexMagic, 0, file)
	if err != nil {
		return nil, err
	}
	r := wire.NewReader(body)
	if owner != store || r.Uint() != seg.Seq || r.Uint() != seg.Base || r.Uint() != seg.Pages || r.Uint32() != seg.Checksum {
		return nil, errors.New("index does not match its segment")
	}
	parts := make(map[uint32]*Part)
	for range r.Count(4) {
		log := r.Uint32()
		p := &Part{bytes: r.Max(maxPartBytes)}
		if err := p.decodeSlots(r.Bytes(), seg.Pages*format.SlotsPerPage); err != nil {
			return nil, fmt.Errorf("slots of log %d: %w", log, err)
		}
		p.runs = make([]run, r.Count(4))
		for i := range p.runs {
			next := run{rank: r.Uint32(), index: r.Uint(), Term: r.Uint(), mode: format.Mode(r.Max(uint64(format.LastMode)))}
			r.Require(next.rank < p.Count() && (i == 0) == (next.rank == 0) && (i == 0 || next.rank > p.runs[i-1].rank))
			p.runs[i] = next
		}
		if !r.Require(len(p.runs) > 0) {
			break
		}
		parts[log] = p
	}
	return parts, r.Done()
}

// maxPartBytes is more than a segment and the entry that overhangs it can hold.
const maxPartBytes = math.MaxUint32 * 4

func (p *Part) decodeSlots(b []byte, limit uint64) (err error) {
	// The roaring library may panic on malformed input.
	defer func() {
		if recover() != nil {
			err = wire.ErrMalformed
		}
	}()
	// Run containers are never written. Without them the number of slots is
	// bounded by the size of the input.
	const noRunCookie = 12346
	if len(b) < 8 || binary.LittleEndian.Uint32(b) != noRunCookie || uint64(binary.LittleEndian.Uint32(b[4:])) > uint64(len(b)/8) {
		return wire.ErrMalformed
	}
	bitmap := roaring.New()
	if _, err := bitmap.FromBuffer(b); err != nil {
		return err
	}
	p.low = make([]uint16, 0, min(bitmap.GetCardinality(), limit, uint64(8*len(b))))
	var batch [512]uint32
	var next, groupEnd uint64
	for it := bitmap.ManyIterator(); ; {
		n := it.NextMany(batch[:])
		if n == 0 {
			return nil
		}
		rank := len(p.low)
		p.low = slices.Grow(p.low, n)[:rank+n]
		low := p.low[rank:]
		for i, slot := range batch[:n] {
			if uint64(slot) < next {
				return wire.ErrMalformed
			}
			if uint64(slot) >= groupEnd {
				p.groups = append(p.groups, slotGroup{high: slot >> 16, rank: uint32(rank + i)})
				groupEnd = uint64(slot|0xffff) + 1
			}
			next = uint64(slot) + 1
			low[i] = uint16(slot)
		}
		if next > limit {
			return wire.ErrMalformed
		}
	}
}
