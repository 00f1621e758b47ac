package catalog

import "github.com/walstore/walstore/internal/format"

// This file infers the raft entries that a bad chunk held, so that peers can replace
// them.
//
// Two entries of one term come from one leader, and so do all entries between them. If
// a bad chunk lies between two such entries, the indexes and the term of its entries
// are therefore known. They are listed under made-up slots within the bad pages, where
// any read finds damage. Moved entries allow no such inference, since they are not
// written in the order of the log. A checkpoint writes an index for them instead.

// lostPages is a range of pages that hold bad chunks. to is exclusive.
type lostPages struct {
	segment  uint64
	from, to uint64
}

// stride is the distance between made-up slots. Consecutive slots would be taken for
// the entries of one compressed record.
const stride = 2

// InferEntries lists the entries that lay in the bad pages [fromPage, toPage), given
// the index and term of the log's entry before them and its record after them. It
// returns how many it listed, which is 0 if they cannot be known.
func (s *Segment) InferEntries(index, term uint64, after *format.Record, fromPage, toPage uint64) uint32 {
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

// locateGap works out which pages the skipped chunks took, given the first chunk after
// them.
func (c *Catalog) locateGap(seq, base uint64, ch *format.Chunk) {
	g, before := c.gaps, c.Active()
	if g == nil || !g.unplaced || !c.InferLost {
		return
	}
	g.unplaced = false
	end := before.EndPage()
	switch {
	case ch.Page > base:
		g.latest = lostPages{seq, max(end, base), ch.Page}
	case seq == before.Seq+1 && base > end && base-before.Base <= format.MaxSegmentPages:
		g.latest = lostPages{before.Seq, end, base}
		before.Pages = base - before.Base
	}
}

// inferEntries adds the entries that a log lost in the latest gap, given its first
// record after that.
func (c *Catalog) inferEntries(after *format.Record, now int64) {
	g, l := c.gaps, c.logs[after.Log]
	seg := c.Segment(g.latest.segment)
	if _, broken := g.lost[after.Log]; l == nil || seg == nil || broken || g.cleared[l.ID] == g.chunks {
		return
	}
	var before Location
	if _, last, some := l.Extents.Bounds(); !some || !l.Extents.Locate(last, &before) {
		return
	}
	count := seg.InferEntries(before.Index, before.Term, after, g.latest.from, g.latest.to)
	if count == 0 {
		return
	}
	p := seg.Parts[l.ID]
	l.Extents.insert(len(l.Extents), &Extent{
		Seg: seg, Part: p, From: p.Count() - count, To: p.Count(), First: before.Index + 1, Last: after.Index - 1, Through: seg.Seq, Time: now,
	}, 0)
	l.Next = after.Index
	c.markChanged(l)
}

// CloseGaps reports whether every log is known to have lost no unlisted entry in the
// skipped chunks. If so, the catalog forgets that it skipped any.
func (c *Catalog) CloseGaps() bool {
	for _, l := range c.logs {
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
