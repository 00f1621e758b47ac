package walstore

import (
	"cmp"
	"maps"
	"slices"
	"sync"

	"github.com/walstore/walstore/internal/format"
)

// use is what live entries make of one segment. All sizes are estimates.
type use struct {
	// bytes is the stored size of their records in the segment.
	bytes uint64
	// cost is the room that new copies would take. It includes the entries of
	// earlier segments that would have to move with them.
	cost, entries uint64
	// plain is how many of the extents belong to plain logs.
	plain uint64
}

func (u *use) add(v use) {
	u.bytes += v.bytes
	u.cost += v.cost
	u.entries += v.entries
	u.plain += v.plain
}

func (u *use) subtract(v use) {
	u.bytes -= v.bytes
	u.cost -= v.cost
	u.entries -= v.entries
	u.plain -= v.plain
}

// tenancy is a segment's use, and the logs that make it.
type tenancy struct {
	use
	logs map[*logState]struct{}
}

// account is what the ledger has booked for one log.
type account struct {
	stale      bool
	charges    []charge
	indexBytes int64
}

type charge struct {
	segment uint64
	use
}

// ledger sums the logs' use of each segment. A change only marks its log, and
// the next question books the marked logs anew. So the cost of asking follows
// what changed, not how many logs there are.
type ledger struct {
	// mu lets those ask who only share the catalog's lock.
	mu         sync.Mutex
	stale      []*logState
	segments   map[uint64]*tenancy
	indexBytes int64
}

// touch notes that a log's extents or retention have changed.
func (c *catalog) touch(l *logState) {
	if !l.account.stale {
		l.account.stale = true
		c.ledger.stale = append(c.ledger.stale, l)
	}
	if l.retention != (format.Retention{}) {
		c.retentionDue[l.id] = struct{}{}
	}
}

// usage returns the use of each segment that has live entries.
func (c *catalog) usage() map[uint64]use {
	c.ledger.mu.Lock()
	defer c.ledger.mu.Unlock()
	c.book()
	live := make(map[uint64]use, len(c.ledger.segments))
	for seq, t := range c.ledger.segments {
		live[seq] = t.use
	}
	return live
}

// tenants returns the logs that have live entries in a segment, oldest first.
func (c *catalog) tenants(seq uint64) []*logState {
	c.ledger.mu.Lock()
	defer c.ledger.mu.Unlock()
	c.book()
	t := c.ledger.segments[seq]
	if t == nil {
		return nil
	}
	return slices.SortedFunc(maps.Keys(t.logs), func(a, b *logState) int { return cmp.Compare(a.id, b.id) })
}

// indexBytes returns the memory of the indexes that live entries need.
func (c *catalog) indexBytes() int64 {
	c.ledger.mu.Lock()
	defer c.ledger.mu.Unlock()
	c.book()
	return c.ledger.indexBytes
}

// book brings the ledger up to date. The caller holds its lock.
func (c *catalog) book() {
	for _, l := range c.ledger.stale {
		c.ledger.cancel(l)
		c.assess(l)
		c.ledger.enter(l)
	}
	c.ledger.stale = nil
}

func (g *ledger) cancel(l *logState) {
	g.indexBytes -= l.account.indexBytes
	for _, ch := range l.account.charges {
		t := g.segments[ch.segment]
		if t == nil {
			continue // An earlier charge of this log was the last.
		}
		t.subtract(ch.use)
		delete(t.logs, l)
		if len(t.logs) == 0 {
			delete(g.segments, ch.segment)
		}
	}
}

func (g *ledger) enter(l *logState) {
	g.indexBytes += l.account.indexBytes
	for _, ch := range l.account.charges {
		t := g.segments[ch.segment]
		if t == nil {
			t = &tenancy{logs: make(map[*logState]struct{})}
			g.segments[ch.segment] = t
		}
		t.add(ch.use)
		t.logs[l] = struct{}{}
	}
}

// assess works out a log's account from its extents.
func (c *catalog) assess(l *logState) {
	a := account{charges: l.account.charges[:0]}
	live := make(map[*part]uint32)
	for i := range l.extents {
		live[l.extents[i].part] += l.extents[i].count()
	}
	for p := range live {
		if p != nil {
			a.indexBytes += p.memory()
		}
	}
	for i := range l.extents {
		e := &l.extents[i]
		u := use{bytes: e.bytes(), entries: uint64(e.count())}
		if e.part != nil && live[e.part] == e.part.count() {
			// This sum is exact, so entries that were just moved never seem worth moving again.
			u.bytes = e.share()
		}
		u.cost = u.bytes + u.entries*format.SlotSize/2
		if l.kind == format.Plain {
			u.plain = 1
		} else {
			u.cost += e.chunksOfFrames() * format.PageSize
		}
		a.charges = append(a.charges, charge{e.seg.seq, u})
		for seq := e.seg.seq + 1; seq <= e.through; seq++ {
			seg := c.segment(seq)
			if seg == nil {
				break
			}
			u.bytes = seg.carried
			a.charges = append(a.charges, charge{seq, u})
		}
	}
	l.account = a
}

// chunksOfFrames returns how many chunks the entries force however they are
// written: one for each entry of frames, and one after each run of them.
func (e *extent) chunksOfFrames() (chunks uint64) {
	if e.part == nil {
		return 0
	}
	end := e.part.count()
	for _, r := range slices.Backward(e.part.runs) {
		from := max(r.rank, e.from)
		to := min(end, e.to)
		if r.mode == format.ModeLibsql && from < to {
			chunks += uint64(to-from) + 1
		}
		if r.rank <= e.from {
			break
		}
		end = r.rank
	}
	return chunks
}
