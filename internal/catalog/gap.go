package catalog

import (
	"math"

	"github.com/walstore/walstore/internal/format"
)

// gaps is the state of a replay that has skipped bad chunks. Those may have held
// entries of any log, and a log must not get a hole. So a log takes further appends
// only if they show that it lost nothing.
type gaps struct {
	// chunks counts the skipped chunks. cleared has, for each log, that count as it was
	// when the log last showed that it had lost nothing.
	chunks  uint64
	cleared map[uint32]uint64
	// lost has the logs that take no more appends, and the highest index seen for each.
	lost map[uint32]uint64
	// latest is the place of the last gap. unplaced says that it is not known yet,
	// because no chunk has followed.
	latest   lostPages
	unplaced bool
}

// SeveralChunks stands for a gap of unknown length.
const SeveralChunks = 2

// Skip notes that so many chunks cannot be applied.
func (c *Catalog) Skip(chunks uint64) {
	if c.gaps == nil {
		c.gaps = &gaps{cleared: make(map[uint32]uint64), lost: make(map[uint32]uint64)}
	}
	c.gaps.chunks += chunks
	c.gaps.latest, c.gaps.unplaced = lostPages{}, true
	c.pending = c.pending[:0]
}

// continues reports whether e directly follows the log's entries, in spite of the gaps.
//
// Its first index must be the log's next. That is not enough if the gap hides a suffix
// truncation and the appends that replaced those entries. These take two commits, so a
// gap of one chunk cannot hide both. A longer gap is safe only in a raft log whose
// entries on both sides have one term, since a leader never truncates its own entries.
func (g *gaps) continues(l *Log, e *Extent) bool {
	if l == nil {
		return false
	}
	if _, broken := g.lost[l.ID]; broken {
		return false
	}
	skipped := g.chunks - g.cleared[l.ID]
	if skipped == 0 {
		return true
	}
	_, last, some := l.Extents.Bounds()
	var before Location
	sameLeader := l.Kind == format.Raft && some && l.Extents.Locate(last, &before) && before.Term == e.Part.run(e.From).Term
	return e.First == l.Next && (skipped == 1 || sameLeader)
}

// accepts reports whether an append after a gap may be applied. If not, the log is
// marked as having lost entries.
func (g *gaps) accepts(id uint32, l *Log, e *Extent) bool {
	if g.continues(l, e) {
		g.cleared[id] = g.chunks
		return true
	}
	g.lost[id] = max(g.lost[id], e.Last)
	if l != nil && l.Extents.Find(e.First) < len(l.Extents) {
		// These indexes were used again, so the damage hides a deletion.
		l.dropFrom(e.First)
	}
	return false
}

// LostRange returns the indexes that l may have lost in skipped chunks. last is
// math.MaxUint64 if the end of the range is unknown.
func (c *Catalog) LostRange(l *Log) (first, last uint64, ok bool) {
	g := c.gaps
	if g == nil {
		return 0, 0, false
	}
	seen, broken := g.lost[l.ID]
	unaffected := !broken && g.cleared[l.ID] == g.chunks
	usedHighestIndex := l.Next == 0
	switch {
	case unaffected || usedHighestIndex:
		return 0, 0, false
	case broken && seen >= l.Next:
		return l.Next, seen, true
	}
	return l.Next, math.MaxUint64, true
}

// LikelyAffected returns the log to name in a report of skipped chunks: one that is
// known to have lost entries, or else one that may have, or nil.
func (c *Catalog) LikelyAffected() (affected *Log) {
	for _, l := range c.SortedLogs() {
		_, last, ok := c.LostRange(l)
		if ok && last != math.MaxUint64 {
			return l
		}
		if ok && affected == nil {
			affected = l
		}
	}
	return affected
}

// StartNewChain prepares a repaired catalog for writing. It forgets the gaps and adds
// an empty segment whose number, pages and sequence lie beyond any that were used. No
// chunk that is still on disk can then be taken for part of the new chain.
func (c *Catalog) StartNewChain(lastSegment, sequence, generation uint64) {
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
