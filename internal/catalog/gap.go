package catalog

import (
	"math"

	"github.com/walstore/walstore/internal/format"
)

// gaps is what a replay knows once it has skipped chunks. They may have held
// entries of any log, and a log must not have holes, so it takes further
// appends only if they show that it lost none.
type gaps struct {
	// chunks counts those that were skipped, and whole says for each log how
	// many of them it is known to have come through.
	chunks uint64
	whole  map[uint32]uint64
	// lost has the logs that take no more appends, and the highest index seen for each.
	lost map[uint32]uint64
	// latest is where the last of them were, once the chunk after has been seen.
	latest lostPages
	open   bool
}

// SeveralChunks stands for a gap of unknown length.
const SeveralChunks = 2

// Skip notes that so many chunks cannot be applied.
func (c *Catalog) Skip(chunks uint64) {
	if c.gaps == nil {
		c.gaps = &gaps{whole: make(map[uint32]uint64), lost: make(map[uint32]uint64)}
	}
	c.gaps.chunks += chunks
	c.gaps.latest, c.gaps.open = lostPages{}, true
	c.pending = c.pending[:0]
}

// continues reports whether e follows on the log's entries in spite of the gaps.
//
// The index must be the next. That is not enough if the log's end was deleted
// and written again, but those take two commits, so one lost chunk cannot hide
// both. In a raft log, neighbours of one term come from one leader in any case.
func (g *gaps) continues(l *Log, e *Extent) bool {
	if l == nil {
		return false
	}
	if _, broken := g.lost[l.ID]; broken {
		return false
	}
	skipped := g.chunks - g.whole[l.ID]
	if skipped == 0 {
		return true
	}
	_, last, some := l.Extents.Bounds()
	var before Location
	sameLeader := l.Kind == format.Raft && some && l.Extents.Locate(last, &before) && before.Term == e.Part.run(e.From).Term
	return e.First == l.Next && (skipped == 1 || sameLeader)
}

// admit reports whether an append after a gap is to be applied, and notes it if not.
func (g *gaps) admit(id uint32, l *Log, e *Extent) bool {
	if g.continues(l, e) {
		g.whole[id] = g.chunks
		return true
	}
	g.lost[id] = max(g.lost[id], e.Last)
	if l != nil && l.Extents.Find(e.First) < len(l.Extents) {
		// These indexes were used again, so the damage hides a deletion.
		l.dropFrom(e.First)
	}
	return false
}

// LostRange returns the indexes of l that skipped chunks may have cost it.
func (c *Catalog) LostRange(l *Log) (first, last uint64, ok bool) {
	g := c.gaps
	if g == nil {
		return 0, 0, false
	}
	seen, broken := g.lost[l.ID]
	cameThrough := !broken && g.whole[l.ID] == g.chunks
	usedHighestIndex := l.Next == 0
	switch {
	case cameThrough || usedHighestIndex:
		return 0, 0, false
	case broken && seen >= l.Next:
		return l.Next, seen, true
	}
	return l.Next, math.MaxUint64, true
}

// LikelyVictim returns a log to name for skipped chunks: one that is known to
// have lost entries, or else one that may have.
func (c *Catalog) LikelyVictim() (victim *Log) {
	for _, l := range c.SortedLogs() {
		_, last, ok := c.LostRange(l)
		if ok && last != math.MaxUint64 {
			return l
		}
		if ok && victim == nil {
			victim = l
		}
	}
	return victim
}

// Restart ends the gaps, for a repair. The log goes on in a new segment after the
// last, with numbers beyond any that were used, so that nothing on disk can be
// taken for part of the new chain.
func (c *Catalog) Restart(lastSegment, sequence, generation uint64) {
	const pagesPerSegment = 2 * format.MaxSegmentSize / format.PageSize
	page := c.Active().EndPage() + (lastSegment-c.Active().Seq+1)*pagesPerSegment
	c.Segments = append(c.Segments, NewSegment(lastSegment+1, page))
	c.Sequence = max(c.Sequence, sequence) + 1
	c.Generation = max(c.Generation, generation)
	c.gaps, c.pending, c.Checksum = nil, nil, 0
	live := c.Usage()
	c.RemoveSegments(func(seg *Segment) bool {
		_, needed := live[seg.Seq]
		return !needed && seg.Seq <= lastSegment
	})
}
