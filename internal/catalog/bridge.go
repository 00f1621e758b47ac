package catalog

import "github.com/walstore/walstore/internal/format"

// In a raft log, two entries of one term come from one leader, and so do all between
// them. If a lost chunk lies between two such entries, the indexes and the term of
// what it held are therefore known. They are listed under slots of the lost pages,
// where a read finds damage, so that a peer's copies can replace them.

// lostPages is the place of chunks that cannot be read. to is exclusive.
type lostPages struct {
	segment  uint64
	from, to uint64
}

// stride keeps the slots of neighbours apart, or they would pass for one compressed record.
const stride = 2

// Bridge lists the entries between the one at an index and term and the record after,
// in lost pages of the segment. It returns how many, or 0 if that cannot be known.
func (s *Segment) Bridge(index, term uint64, after *format.Record, fromPage, toPage uint64) uint32 {
	sameLeader := after.Flags&format.FlagReplicated != 0 && after.Flags&format.FlagMoved == 0 && after.Term == term
	if !sameLeader || after.Index <= index || toPage <= fromPage {
		return 0
	}
	count := after.Index - index - 1
	first := uint32((fromPage-s.Base)*format.SlotsPerPage) + stride
	p := s.Parts[after.Log]
	inOrder := p == nil || p.Slot(p.Count()-1)+stride <= first
	fits := count+1 < (toPage-fromPage)*format.SlotsPerPage/stride
	if !inOrder || !fits {
		return 0
	}
	lost := format.Record{Header: format.Header{Kind: format.KindEntry, Log: after.Log, Term: term}}
	for n := range count {
		lost.Index = index + 1 + n
		lost.At = format.AddressOf(s.Base, 0) + format.Address(uint64(first)+n*stride)
		s.Index(&lost)
	}
	return uint32(count)
}

// Last returns the index and term of the last entry listed.
func (p *Part) Last() (index, term uint64) { return p.Index(p.Count() - 1), p.run(p.Count() - 1).Term }

// locateGap notes where the skipped chunks were, given the first one after them.
func (c *Catalog) locateGap(seq, base uint64, ch *format.Chunk) {
	g, before := c.gaps, c.Active()
	if g == nil || !g.open || !c.Bridging {
		return
	}
	g.open = false
	end := before.EndPage()
	switch {
	case ch.Page > base:
		g.latest = lostPages{seq, max(end, base), ch.Page}
	case seq == before.Seq+1 && base > end && base-before.Base <= format.MaxSegmentPages:
		g.latest = lostPages{before.Seq, end, base}
		before.Pages = base - before.Base
	}
}

// bridge precedes a log's first record after a gap.
func (c *Catalog) bridge(after *format.Record, now int64) {
	g, l := c.gaps, c.Logs[after.Log]
	seg := c.Segment(g.latest.segment)
	if _, broken := g.lost[after.Log]; l == nil || seg == nil || broken || g.whole[l.ID] == g.chunks {
		return
	}
	var before Location
	if _, last, some := l.Extents.Bounds(); !some || !l.Extents.Locate(last, &before) {
		return
	}
	count := seg.Bridge(before.Index, before.Term, after, g.latest.from, g.latest.to)
	if count == 0 {
		return
	}
	p := seg.Parts[l.ID]
	l.Extents.insert(len(l.Extents), &Extent{
		Seg: seg, Part: p, From: p.Count() - count, To: p.Count(), First: before.Index + 1, Last: after.Index - 1, Through: seg.Seq, Time: now,
	}, 0)
	l.Next = after.Index
	c.touch(l)
}

// CloseGaps reports whether every log is known to have come through the gaps, and
// if so forgets those.
func (c *Catalog) CloseGaps() bool {
	for _, l := range c.Logs {
		if _, _, lost := c.LostRange(l); lost {
			return false
		}
	}
	if c.gaps != nil && len(c.gaps.lost) > 0 {
		return false
	}
	c.gaps = nil
	return true
}
