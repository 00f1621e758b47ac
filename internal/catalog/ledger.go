package catalog

import (
	"cmp"
	"maps"
	"slices"
	"sync"

	"github.com/walstore/walstore/internal/format"
)

// Use is what live entries make of one segment. All sizes are estimates.
type Use struct {
	// Bytes is the stored size of their records in the segment.
	Bytes uint64
	// Cost is the room that new copies would take. It includes the entries of
	// earlier segments that would have to move with them.
	Cost, Entries uint64
	// Plain is how many of the extents belong to plain logs.
	Plain uint64
	// Framed is how many of them have database frames.
	Framed uint64
}

func (u *Use) add(v Use) {
	u.Bytes += v.Bytes
	u.Cost += v.Cost
	u.Entries += v.Entries
	u.Plain += v.Plain
	u.Framed += v.Framed
}

func (u *Use) subtract(v Use) {
	u.Bytes -= v.Bytes
	u.Cost -= v.Cost
	u.Entries -= v.Entries
	u.Plain -= v.Plain
	u.Framed -= v.Framed
}

// tenancy is a segment's use, and the logs that make it.
type tenancy struct {
	Use
	logs map[*Log]struct{}
}

// account is what the ledger has booked for one log.
type account struct {
	stale      bool
	charges    []charge
	indexBytes int64
}

type charge struct {
	segment uint64
	Use
}

// ledger sums the logs' use of each segment. A change only marks its log, and
// the next question books the marked logs anew. So the cost of asking follows
// what changed, not how many logs there are.
type ledger struct {
	// mu lets those ask who only share the catalog's lock.
	mu         sync.Mutex
	stale      []*Log
	segments   map[uint64]*tenancy
	indexBytes int64
}

// touch notes that a log's extents or retention have changed.
func (c *Catalog) touch(l *Log) {
	if !l.account.stale {
		l.account.stale = true
		c.ledger.stale = append(c.ledger.stale, l)
	}
	if l.Retention != (format.Retention{}) {
		c.retentionDue[l.ID] = struct{}{}
	}
}

// Usage returns the use of each segment that has live entries.
func (c *Catalog) Usage() map[uint64]Use {
	c.ledger.mu.Lock()
	defer c.ledger.mu.Unlock()
	c.book()
	live := make(map[uint64]Use, len(c.ledger.segments))
	for seq, t := range c.ledger.segments {
		live[seq] = t.Use
	}
	return live
}

// Tenants returns the logs that have live entries in a segment, oldest first.
func (c *Catalog) Tenants(seq uint64) []*Log {
	c.ledger.mu.Lock()
	defer c.ledger.mu.Unlock()
	c.book()
	t := c.ledger.segments[seq]
	if t == nil {
		return nil
	}
	return slices.SortedFunc(maps.Keys(t.logs), func(a, b *Log) int { return cmp.Compare(a.ID, b.ID) })
}

// IndexBytes returns the memory of the indexes that live entries need.
func (c *Catalog) IndexBytes() int64 {
	c.ledger.mu.Lock()
	defer c.ledger.mu.Unlock()
	c.book()
	return c.ledger.indexBytes
}

// book brings the ledger up to date. The caller holds its lock.
func (c *Catalog) book() {
	for _, l := range c.ledger.stale {
		c.ledger.cancel(l)
		c.assess(l)
		c.ledger.enter(l)
	}
	c.ledger.stale = nil
}

func (g *ledger) cancel(l *Log) {
	g.indexBytes -= l.account.indexBytes
	for _, ch := range l.account.charges {
		t := g.segments[ch.segment]
		if t == nil {
			continue // An earlier charge of this log was the last.
		}
		t.subtract(ch.Use)
		delete(t.logs, l)
		if len(t.logs) == 0 {
			delete(g.segments, ch.segment)
		}
	}
}

func (g *ledger) enter(l *Log) {
	g.indexBytes += l.account.indexBytes
	for _, ch := range l.account.charges {
		t := g.segments[ch.segment]
		if t == nil {
			t = &tenancy{logs: make(map[*Log]struct{})}
			g.segments[ch.segment] = t
		}
		t.add(ch.Use)
		t.logs[l] = struct{}{}
	}
}

// assess works out a log's account from its extents.
func (c *Catalog) assess(l *Log) {
	a := account{charges: l.account.charges[:0]}
	live := make(map[*Part]uint32)
	for i := range l.Extents {
		live[l.Extents[i].Part] += l.Extents[i].count()
	}
	for p := range live {
		if p != nil {
			a.indexBytes += p.memory()
		}
	}
	for i := range l.Extents {
		e := &l.Extents[i]
		u := Use{Bytes: e.bytes(), Entries: uint64(e.count())}
		if e.Part != nil && live[e.Part] == e.Part.Count() {
			// This sum is exact, so entries that were just moved never seem worth moving again.
			u.Bytes = e.share()
		}
		u.Cost = u.Bytes + u.Entries*format.SlotSize/2
		if l.Kind == format.Plain {
			u.Plain = 1
		} else {
			chunks := e.chunksOfFrames()
			u.Cost += chunks * format.PageSize
			u.Framed = min(chunks, 1)
		}
		a.charges = append(a.charges, charge{e.Seg.Seq, u})
		for seq := e.Seg.Seq + 1; seq <= e.Through; seq++ {
			seg := c.Segment(seq)
			if seg == nil {
				break
			}
			u.Bytes = seg.carried
			a.charges = append(a.charges, charge{seq, u})
		}
	}
	l.account = a
}

// chunksOfFrames returns how many chunks the entries force however they are
// written: one for each entry of frames, and one after each run of them.
func (e *Extent) chunksOfFrames() (chunks uint64) {
	if e.Part == nil {
		return 0
	}
	end := e.Part.Count()
	for _, r := range slices.Backward(e.Part.runs) {
		from := max(r.rank, e.From)
		to := min(end, e.To)
		if r.mode.EntryStartsChunk() && from < to {
			chunks += uint64(to-from) + 1
		}
		if r.rank <= e.From {
			break
		}
		end = r.rank
	}
	return chunks
}
