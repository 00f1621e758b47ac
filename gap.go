package walstore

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
}

// severalChunks stands for a gap of unknown length.
const severalChunks = 2

// skip notes that so many chunks cannot be applied.
func (c *catalog) skip(chunks uint64) {
	if c.gaps == nil {
		c.gaps = &gaps{whole: make(map[uint32]uint64), lost: make(map[uint32]uint64)}
	}
	c.gaps.chunks += chunks
	c.pending = c.pending[:0]
}

// continues reports whether e follows on the log's entries in spite of the gaps.
//
// The index must be the next. That is not enough if the log's end was deleted
// and written again, but those take two commits, so one lost chunk cannot hide
// both. In a raft log, neighbours of one term come from one leader in any case.
func (g *gaps) continues(l *logState, e *extent) bool {
	if l == nil {
		return false
	}
	if _, broken := g.lost[l.id]; broken {
		return false
	}
	skipped := g.chunks - g.whole[l.id]
	if skipped == 0 {
		return true
	}
	_, last, some := l.extents.bounds()
	var before location
	sameLeader := l.kind == format.Raft && some && l.extents.locate(last, &before) && before.term == e.part.run(e.from).term
	return e.first == l.next && (skipped == 1 || sameLeader)
}

// admit reports whether an append after a gap is to be applied, and notes it if not.
func (g *gaps) admit(id uint32, l *logState, e *extent) bool {
	if g.continues(l, e) {
		g.whole[id] = g.chunks
		return true
	}
	g.lost[id] = max(g.lost[id], e.last)
	if l != nil && l.extents.find(e.first) < len(l.extents) {
		// These indexes were used again, so the damage hides a deletion.
		l.dropFrom(e.first)
	}
	return false
}

// lostRange returns the indexes of l that skipped chunks may have cost it.
func (c *catalog) lostRange(l *logState) (first, last uint64, ok bool) {
	g := c.gaps
	if g == nil {
		return 0, 0, false
	}
	seen, broken := g.lost[l.id]
	cameThrough := !broken && g.whole[l.id] == g.chunks
	usedHighestIndex := l.next == 0
	switch {
	case cameThrough || usedHighestIndex:
		return 0, 0, false
	case broken && seen >= l.next:
		return l.next, seen, true
	}
	return l.next, math.MaxUint64, true
}

// likelyVictim returns a log to name for skipped chunks: one that is known to
// have lost entries, or else one that may have.
func (c *catalog) likelyVictim() (victim *logState) {
	for _, l := range c.sortedLogs() {
		_, last, ok := c.lostRange(l)
		if ok && last != math.MaxUint64 {
			return l
		}
		if ok && victim == nil {
			victim = l
		}
	}
	return victim
}
