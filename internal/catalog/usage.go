package catalog

import (
	"cmp"
	"maps"
	"slices"
	"sync"

	"github.com/walstore/walstore/internal/format"
)

// Use is how much of one segment is live. All sizes are estimates.
type Use struct {
	// Bytes is the stored size of the live entries.
	Bytes uint64
	// Cost is the room that new copies of them would take. It includes entries that
	// start in an earlier segment and reach into this one.
	Cost, Entries uint64
	// PlainExtents counts the extents of plain logs, whose record ids users may rely
	// on.
	PlainExtents uint64
	// PageExtents counts the extents with entries that each start a chunk, as database
	// pages do.
	PageExtents uint64
}

func (u *Use) add(v Use) {
	u.Bytes += v.Bytes
	u.Cost += v.Cost
	u.Entries += v.Entries
	u.PlainExtents += v.PlainExtents
	u.PageExtents += v.PageExtents
}

func (u *Use) subtract(v Use) {
	u.Bytes -= v.Bytes
	u.Cost -= v.Cost
	u.Entries -= v.Entries
	u.PlainExtents -= v.PlainExtents
	u.PageExtents -= v.PageExtents
}

// segmentUse is the use of a segment, and the logs that have live entries in it.
type segmentUse struct {
	Use
	logs map[*Log]struct{}
}

// logUse is what one log adds to the usage table. stale says that the log has changed
// since it was measured.
type logUse struct {
	stale      bool
	shares     []segmentShare
	indexBytes int64
}

type segmentShare struct {
	segment uint64
	Use
}

// usageTable sums the logs' use of each segment. A change only marks its log as stale,
// and the next query measures the stale logs again. The cost of a query thus depends on
// how many logs have changed, not on how many there are.
type usageTable struct {
	// mu guards the table, which queries update while they hold only the read lock of a
	// [Shared].
	mu         sync.Mutex
	stale      []*Log
	segments   map[uint64]*segmentUse
	indexBytes int64
}

// markChanged notes that a log's extents or retention have changed.
func (c *Catalog) markChanged(l *Log) {
	if !l.use.stale {
		l.use.stale = true
		c.usage.stale = append(c.usage.stale, l)
	}
	if l.Retention != (format.Retention{}) {
		c.retentionDue[l.ID] = struct{}{}
	}
}

// Usage returns the use of each segment that has live entries.
func (c *Catalog) Usage() map[uint64]Use {
	c.usage.mu.Lock()
	defer c.usage.mu.Unlock()
	c.refreshUsage()
	live := make(map[uint64]Use, len(c.usage.segments))
	for seq, t := range c.usage.segments {
		live[seq] = t.Use
	}
	return live
}

// LogsIn returns the logs that have live entries in a segment, oldest first.
func (c *Catalog) LogsIn(seq uint64) []*Log {
	c.usage.mu.Lock()
	defer c.usage.mu.Unlock()
	c.refreshUsage()
	t := c.usage.segments[seq]
	if t == nil {
		return nil
	}
	return slices.SortedFunc(maps.Keys(t.logs), func(a, b *Log) int { return cmp.Compare(a.ID, b.ID) })
}

// IndexBytes returns the memory of the indexes that live entries need.
func (c *Catalog) IndexBytes() int64 {
	c.usage.mu.Lock()
	defer c.usage.mu.Unlock()
	c.refreshUsage()
	return c.usage.indexBytes
}

// refreshUsage measures the stale logs again. The caller holds usage.mu.
func (c *Catalog) refreshUsage() {
	for _, l := range c.usage.stale {
		c.usage.remove(l)
		c.measure(l)
		c.usage.add(l)
	}
	c.usage.stale = nil
}

func (u *usageTable) remove(l *Log) {
	u.indexBytes -= l.use.indexBytes
	for _, share := range l.use.shares {
		t := u.segments[share.segment]
		if t == nil {
			continue // An earlier share of this log has removed the segment.
		}
		t.subtract(share.Use)
		delete(t.logs, l)
		if len(t.logs) == 0 {
			delete(u.segments, share.segment)
		}
	}
}

func (u *usageTable) add(l *Log) {
	u.indexBytes += l.use.indexBytes
	for _, share := range l.use.shares {
		t := u.segments[share.segment]
		if t == nil {
			t = &segmentUse{logs: make(map[*Log]struct{})}
			u.segments[share.segment] = t
		}
		t.add(share.Use)
		t.logs[l] = struct{}{}
	}
}

// measure computes l.use from the log's extents.
func (c *Catalog) measure(l *Log) {
	a := logUse{shares: l.use.shares[:0]}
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
			// All of the part is live, so its size is known exactly. An underestimate
			// could make entries that were just moved seem worth moving again.
			u.Bytes = e.share()
		}
		u.Cost = u.Bytes + u.Entries*format.SlotSize/2
		if l.Kind == format.Plain {
			u.PlainExtents = 1
		} else {
			chunks := e.forcedChunks()
			u.Cost += chunks * format.PageSize
			u.PageExtents = min(chunks, 1)
		}
		a.shares = append(a.shares, segmentShare{e.Seg.Seq, u})
		for seq := e.Seg.Seq + 1; seq <= e.Through; seq++ {
			seg := c.Segment(seq)
			if seg == nil {
				break
			}
			u.Bytes = seg.carried
			a.shares = append(a.shares, segmentShare{seq, u})
		}
	}
	l.use = a
}

// forcedChunks returns how many chunks a copy of the entries takes at least: one for
// each entry that must start a chunk, and one after each run of those.
func (e *Extent) forcedChunks() (chunks uint64) {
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
