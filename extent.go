package walstore

import (
	"slices"
	"sort"

	"github.com/walstore/walstore/internal/format"
)

// extent is a stretch of a log's live entries that are neighbours in one part.
type extent struct {
	seg *segment
	// part is nil while loading, if the segment's index could not be had. The
	// extent must then be deleted by the end of the replay.
	part *part
	// from and to are ranks; to is exclusive.
	from, to    uint32
	first, last uint64
	// through is the segment in which the last entry ends.
	through uint64
	// time is when the newest entry was appended.
	time int64
}

func (e *extent) count() uint32 { return e.to - e.from }

// touches reports whether any of the entries lie in a segment.
func (e *extent) touches(seq uint64) bool { return e.seg.seq <= seq && seq <= e.through }

// share returns the part's size in proportion to the count of entries.
func (e *extent) share() uint64 { return e.part.bytes * uint64(e.count()) / uint64(e.part.count()) }

// bytes estimates the stored size: the part's average, as far as there is room
// for it between the entries' neighbours.
func (e *extent) bytes() uint64 {
	if e.part == nil {
		return 0
	}
	average := e.share()
	switch {
	case e.to < e.part.count():
		return min(average, e.part.span(e.from, e.to))
	case e.from > 0 && e.through == e.seg.seq:
		return min(average, uint64(e.seg.size())-uint64(e.part.slot(e.from))*format.SlotSize)
	}
	return average
}

// seek returns the rank of the first entry at or after index, which must not
// be past the last.
func (e *extent) seek(index uint64) uint32 {
	if index <= e.first {
		return e.from
	}
	if e.last-e.first == uint64(e.count()-1) {
		return e.from + uint32(index-e.first)
	}
	return e.from + uint32(sort.Search(int(e.count()-1), func(i int) bool { return e.part.index(e.from+uint32(i)) >= index }))
}

// dropThrough removes the entries up to index, which must leave some.
func (e *extent) dropThrough(index uint64) {
	if e.part == nil {
		e.first = index + 1
		return
	}
	e.from = e.seek(index + 1)
	e.first = e.part.index(e.from)
}

// dropFrom removes the entries from index on, which must leave some.
func (e *extent) dropFrom(index uint64) {
	e.through = e.seg.seq
	if e.part == nil {
		e.last = index - 1
		return
	}
	e.to = e.seek(index)
	e.last = e.part.index(e.to - 1)
}

// extents is a log's live entries, in index order.
type extents []extent

func (x extents) bounds() (first, last uint64, ok bool) {
	if len(x) == 0 {
		return 0, 0, false
	}
	return x[0].first, x[len(x)-1].last, true
}

// find returns the position of the first extent that ends at or after index.
func (x extents) find(index uint64) int {
	lo, hi := 0, len(x)
	for lo < hi {
		if mid := (lo + hi) / 2; x[mid].last < index {
			lo = mid + 1
		} else {
			hi = mid
		}
	}
	return lo
}

// ceiling returns the lowest index at or after the given one.
func (x extents) ceiling(index uint64) (uint64, bool) {
	i := x.find(index)
	if i == len(x) {
		return 0, false
	}
	if x[i].part == nil {
		return max(index, x[i].first), true
	}
	return x[i].part.index(x[i].seek(index)), true
}

// floor returns the highest index at or before the given one.
func (x extents) floor(index uint64) (uint64, bool) {
	i := x.find(index)
	if i < len(x) && x[i].first <= index {
		e := x[i]
		if index < e.last {
			e.dropFrom(index + 1)
		}
		return e.last, true
	}
	if i == 0 {
		return 0, false
	}
	return x[i-1].last, true
}

func (x *extents) dropThrough(index uint64) {
	i := x.find(index)
	if i < len(*x) && (*x)[i].last == index {
		i++
	}
	*x = slices.Delete(*x, 0, i)
	if len(*x) > 0 && (*x)[0].first <= index {
		(*x)[0].dropThrough(index)
	}
}

func (x *extents) dropFrom(index uint64) {
	i := x.find(index)
	if i < len(*x) && (*x)[i].first < index {
		(*x)[i].dropFrom(index)
		i++
	}
	*x = slices.Delete(*x, i, len(*x))
}

// insert puts e at position i, joining it to the extent before if it can. With a
// step, only times within one such period are joined.
func (x *extents) insert(i int, e *extent, step int64) {
	if i > 0 {
		prev := &(*x)[i-1]
		adjacent := prev.part == e.part && prev.to == e.from
		if adjacent && (step == 0 || prev.time/step == e.time/step) {
			prev.to = e.to
			prev.last = e.last
			prev.through = e.through
			prev.time = max(prev.time, e.time)
			return
		}
	}
	*x = slices.Insert(*x, i, *e)
}

// split makes an extent start at index, if one has entries before and from there.
func (x *extents) split(index uint64) {
	i := x.find(index)
	if i == len(*x) || (*x)[i].first >= index {
		return
	}
	head := (*x)[i]
	head.dropFrom(index)
	(*x)[i].dropThrough(index - 1)
	*x = slices.Insert(*x, i, head)
}

// move replaces the first entries of an extent by their new copy e, and reports
// whether there were such entries. With blind set, an extent without a part is
// taken to have a gap wherever e skips an index.
func (x *extents) move(e *extent, blind bool, step int64) bool {
	i := x.find(e.first)
	if i == len(*x) {
		return false
	}
	old := &(*x)[i]
	starts := old.first == e.first || blind && old.part == nil && old.first < e.first
	if !starts || old.last < e.last {
		return false
	}
	e.time = old.time
	if old.last == e.last {
		*x = slices.Delete(*x, i, i+1)
	} else {
		old.dropThrough(e.last)
	}
	x.insert(i, e, step)
	return true
}

// location is where an entry is, and what its header must say.
type location struct {
	seg         *segment
	at          format.Address
	index, term uint64
	mode        format.Mode
	// member is the entry's place in a compressed record.
	member int
	// hint is a guess at the record's size.
	hint int
}

func (x extents) locate(index uint64, loc *location) bool {
	i := x.find(index)
	if i == len(x) || index < x[i].first || x[i].part == nil {
		return false
	}
	x[i].locate(x[i].seek(index), loc)
	return loc.index == index
}

func (e *extent) locate(rank uint32, loc *location) {
	p := e.part
	r := p.run(rank)
	member := p.member(rank)
	loc.seg = e.seg
	loc.at = format.AddressOf(e.seg.base, 0) + format.Address(p.slot(rank)-member)
	loc.index, loc.term, loc.mode = r.index+uint64(rank-r.rank), r.term, r.mode
	loc.member = int(member)
	loc.hint = int(min(p.bytes/uint64(p.count()), format.MaxFragment)) + format.SlotSize
}

// indexAt returns the index of the live entry that starts at an address.
func (x extents) indexAt(at format.Address) (uint64, bool) {
	for i := range x {
		e := &x[i]
		if e.part == nil || !e.seg.holds(at.Page()) {
			continue
		}
		slot := uint32(at - format.AddressOf(e.seg.base, 0))
		n := sort.Search(int(e.count()), func(n int) bool { return e.part.slot(e.from+uint32(n)) >= slot })
		if rank := e.from + uint32(n); rank < e.to && e.part.slot(rank) == slot {
			return e.part.index(rank), true
		}
	}
	return 0, false
}
