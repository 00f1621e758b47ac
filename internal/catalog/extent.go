package catalog

import (
	"slices"
	"sort"

	"github.com/walstore/walstore/internal/format"
)

// Extent is a run of a log's live entries that have consecutive ranks in one part.
type Extent struct {
	Seg *Segment
	// Part is nil during a load if the segment's index is lost. That is damage, unless
	// the replay goes on to delete or move the extent.
	Part *Part
	// From and To are ranks; To is exclusive.
	From, To    uint32
	First, Last uint64
	// Through is the segment in which the last entry ends.
	Through uint64
	// Time is when the newest entry was appended.
	Time int64
}

func (e *Extent) count() uint32 { return e.To - e.From }

// Touches reports whether any of the entries lie in a segment.
func (e *Extent) Touches(seq uint64) bool { return e.Seg.Seq <= seq && seq <= e.Through }

// share returns the part's size in proportion to the count of entries.
func (e *Extent) share() uint64 { return e.Part.bytes * uint64(e.count()) / uint64(e.Part.Count()) }

// bytes estimates the stored size of the entries. It is their share of the part, but no
// more than the distance to the next entry or to the end of the segment.
func (e *Extent) bytes() uint64 {
	if e.Part == nil {
		return 0
	}
	average := e.share()
	switch {
	case e.To < e.Part.Count():
		return min(average, e.Part.span(e.From, e.To))
	case e.From > 0 && e.Through == e.Seg.Seq:
		return min(average, uint64(e.Seg.Size())-uint64(e.Part.Slot(e.From))*format.SlotSize)
	}
	return average
}

// seek returns the rank of the first entry at or after index, which must not
// be past the last.
func (e *Extent) seek(index uint64) uint32 {
	if index <= e.First {
		return e.From
	}
	if e.Last-e.First == uint64(e.count()-1) {
		return e.From + uint32(index-e.First)
	}
	return e.From + uint32(sort.Search(int(e.count()-1), func(i int) bool { return e.Part.Index(e.From+uint32(i)) >= index }))
}

// dropThrough removes the entries up to index, which must leave some.
func (e *Extent) dropThrough(index uint64) {
	if e.Part == nil {
		e.First = index + 1
		return
	}
	e.From = e.seek(index + 1)
	e.First = e.Part.Index(e.From)
}

// dropFrom removes the entries from index on, which must leave some.
func (e *Extent) dropFrom(index uint64) {
	e.Through = e.Seg.Seq
	if e.Part == nil {
		e.Last = index - 1
		return
	}
	e.To = e.seek(index)
	e.Last = e.Part.Index(e.To - 1)
}

// extents is a log's live entries, in index order.
type extents []Extent

// Bounds returns the first and the last index, and whether there are any entries.
func (x extents) Bounds() (first, last uint64, ok bool) {
	if len(x) == 0 {
		return 0, 0, false
	}
	return x[0].First, x[len(x)-1].Last, true
}

// Find returns the position of the first extent that ends at or after index.
func (x extents) Find(index uint64) int {
	lo, hi := 0, len(x)
	for lo < hi {
		if mid := (lo + hi) / 2; x[mid].Last < index {
			lo = mid + 1
		} else {
			hi = mid
		}
	}
	return lo
}

// Ceiling returns the lowest index at or after the given one.
func (x extents) Ceiling(index uint64) (uint64, bool) {
	i := x.Find(index)
	if i == len(x) {
		return 0, false
	}
	if x[i].Part == nil {
		return max(index, x[i].First), true
	}
	return x[i].Part.Index(x[i].seek(index)), true
}

// Floor returns the highest index at or before the given one.
func (x extents) Floor(index uint64) (uint64, bool) {
	i := x.Find(index)
	if i < len(x) && x[i].First <= index {
		e := x[i]
		if index < e.Last {
			e.dropFrom(index + 1)
		}
		return e.Last, true
	}
	if i == 0 {
		return 0, false
	}
	return x[i-1].Last, true
}

func (x *extents) dropThrough(index uint64) {
	i := x.Find(index)
	if i < len(*x) && (*x)[i].Last == index {
		i++
	}
	*x = slices.Delete(*x, 0, i)
	if len(*x) > 0 && (*x)[0].First <= index {
		(*x)[0].dropThrough(index)
	}
}

func (x *extents) dropFrom(index uint64) {
	i := x.Find(index)
	if i < len(*x) && (*x)[i].First < index {
		(*x)[i].dropFrom(index)
		i++
	}
	*x = slices.Delete(*x, i, len(*x))
}

// insert puts e at position i, and merges it into the previous extent if they are
// adjacent. If step is not 0, they merge only if their times fall into the same period
// of that length, so that retention by age can delete them separately.
func (x *extents) insert(i int, e *Extent, step int64) {
	if i > 0 {
		prev := &(*x)[i-1]
		adjacent := prev.Part == e.Part && prev.To == e.From
		if adjacent && (step == 0 || prev.Time/step == e.Time/step) {
			prev.To = e.To
			prev.Last = e.Last
			prev.Through = e.Through
			prev.Time = max(prev.Time, e.Time)
			return
		}
	}
	*x = slices.Insert(*x, i, *e)
}

// split makes an extent start at index, if one has entries before and from there.
func (x *extents) split(index uint64) {
	i := x.Find(index)
	if i == len(*x) || (*x)[i].First >= index {
		return
	}
	head := (*x)[i]
	head.dropFrom(index)
	(*x)[i].dropThrough(index - 1)
	*x = slices.Insert(*x, i, head)
}

// move replaces the first entries of an extent with their new copy e, and reports
// whether there were such entries. An extent without a part does not know which of its
// indexes exist. With lenient set, e may start anywhere in such an extent, and the
// indexes before it are taken not to exist.
func (x *extents) move(e *Extent, lenient bool, step int64) bool {
	i := x.Find(e.First)
	if i == len(*x) {
		return false
	}
	old := &(*x)[i]
	starts := old.First == e.First || lenient && old.Part == nil && old.First < e.First
	if !starts || old.Last < e.Last {
		return false
	}
	e.Time = old.Time
	if old.Last == e.Last {
		*x = slices.Delete(*x, i, i+1)
	} else {
		old.dropThrough(e.Last)
	}
	x.insert(i, e, step)
	return true
}

// Location is where an entry is, and what its header must say.
type Location struct {
	Seg         *Segment
	At          format.Address
	Index, Term uint64
	Mode        format.Mode
	// Member is the entry's place in a compressed record.
	Member int
	// Hint estimates the record's size, for the first read.
	Hint int
}

// Locate fills loc for the entry at index, and reports whether there is one.
func (x extents) Locate(index uint64, loc *Location) bool {
	i := x.Find(index)
	if i == len(x) || index < x[i].First || x[i].Part == nil {
		return false
	}
	x[i].locate(x[i].seek(index), loc)
	return loc.Index == index
}

func (e *Extent) locate(rank uint32, loc *Location) {
	p := e.Part
	r := p.run(rank)
	member := p.Member(rank)
	loc.Seg = e.Seg
	loc.At = format.AddressOf(e.Seg.Base, 0) + format.Address(p.Slot(rank)-member)
	loc.Index, loc.Term, loc.Mode = r.index+uint64(rank-r.rank), r.Term, r.mode
	loc.Member = int(member)
	loc.Hint = int(min(p.bytes/uint64(p.Count()), format.MaxFragment)) + format.SlotSize
}

// IndexAt returns the index of the live entry that starts at an address.
func (x extents) IndexAt(at format.Address) (uint64, bool) {
	for i := range x {
		e := &x[i]
		if e.Part == nil || !e.Seg.hasPage(at.Page()) {
			continue
		}
		slot := uint32(at - format.AddressOf(e.Seg.Base, 0))
		n := sort.Search(int(e.count()), func(n int) bool { return e.Part.Slot(e.From+uint32(n)) >= slot })
		if rank := e.From + uint32(n); rank < e.To && e.Part.Slot(rank) == slot {
			return e.Part.Index(rank), true
		}
	}
	return 0, false
}

// size returns the number of entries, and estimates their stored size.
func (x extents) size() (entries, bytes uint64) {
	for i := range x {
		entries += uint64(x[i].count())
		bytes += x[i].bytes()
	}
	return entries, bytes
}

// FirstIndexesIn returns the indexes to move next in order to empty a segment: at most
// limit in all, grouped by extent.
func (x extents) FirstIndexesIn(seq uint64, limit uint32) (byExtent [][]uint64) {
	left := limit
	for i := 0; i < len(x) && left > 0; i++ {
		e := &x[i]
		if !x.leadsInto(i, seq) {
			continue
		}
		indexes := make([]uint64, min(e.count(), left))
		for n := range indexes {
			indexes[n] = e.Part.Index(e.From + uint32(n))
		}
		byExtent = append(byExtent, indexes)
		left -= uint32(len(indexes))
	}
	return byExtent
}

// leadsInto reports whether the ith extent must be moved to empty a segment. That is so
// if it touches the segment, or if it is adjacent to a later extent that does. Release
// cbf61de merges adjacent extents, and can replay a move only from the start of the
// merged one.
func (x extents) leadsInto(i int, seq uint64) bool {
	for !x[i].Touches(seq) {
		joins := i+1 < len(x) && x[i].Seg.Seq < seq && x[i].Part == x[i+1].Part && x[i].To == x[i+1].From
		if !joins {
			return false
		}
		i++
	}
	return true
}

// known reports whether the extent at or after an index has its part.
func (x extents) known(index uint64) bool {
	i := x.Find(index)
	return i < len(x) && x[i].Part != nil
}

// CeilingIn is Ceiling among the extents that touch a segment.
func (x extents) CeilingIn(seq, index uint64) (uint64, bool) {
	for i := x.Find(index); i < len(x); i++ {
		if x[i].Touches(seq) {
			return x[i : i+1].Ceiling(index)
		}
	}
	return 0, false
}
