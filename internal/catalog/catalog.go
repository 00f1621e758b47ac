package catalog

import (
	"cmp"
	"maps"
	"slices"
	"sort"
	"sync"

	"github.com/walstore/walstore/internal/format"
)

// Catalog is the logs and segments of one store.
type Catalog struct {
	// The lock is the caller's to take, so that several questions get answers
	// from one moment. It is never held across I/O.
	sync.RWMutex
	contents
	ledger ledger
}

// contents is all of a catalog but its locks and what it can work out.
type contents struct {
	StoreID uint64
	Logs    map[uint32]*Log
	ByName  map[string]*Log
	NextLog uint32
	// Segments is in ascending order and never empty. The last is active.
	Segments []*Segment
	// Sequence, Generation and Checksum are those of the last chunk.
	Sequence, Generation uint64
	Checksum             uint32
	Truncations          uint64
	// Digest sums a hash of every log's name, keys and values, and StateSize
	// their sizes.
	Digest    uint64
	StateSize int

	// pending is the batch whose last record has not been seen yet.
	pending []change
	// Completed is the last chunk in which a batch ended.
	Completed uint64
	// gaps is not nil once a replay has skipped damage.
	gaps *gaps
	// Bridging has a replay list the entries that skipped chunks must have held.
	Bridging bool

	// retentionDue has the logs with a retention that have changed since the
	// janitor took them, and CountingSegments is how many keep a number of segments.
	retentionDue     map[uint32]struct{}
	CountingSegments int
}

// Log is one log's entries and state.
type Log struct {
	ID      uint32
	Name    string
	Kind    format.LogKind
	Extents extents
	// Next is the index of an entry that is appended without one.
	Next uint64
	// Dropped is the last index that the latest prefix truncation deleted.
	Dropped     uint64
	CommitIndex uint64
	Retention   format.Retention
	State       map[string][]byte
	// Cuts counts the truncations that let indexes be used again.
	Cuts uint64
	// CutFrom holds the first index of the latest few. It is not stored.
	CutFrom []uint64
	// Doubts counts the times that a read-only store may have shown entries
	// which the writer then gave up. It is not stored either.
	Doubts uint64
	// Gone says that the log was dropped.
	Gone    bool
	account account
}

// CutsRemembered bounds Log.CutFrom.
const CutsRemembered = 64

// New returns the catalog of an empty store.
func New(store uint64) *Catalog {
	return &Catalog{contents: contents{
		StoreID: store, Logs: make(map[uint32]*Log), ByName: make(map[string]*Log),
		NextLog: 1, Segments: []*Segment{NewSegment(1, 1)}, retentionDue: make(map[uint32]struct{}),
	}, ledger: ledger{segments: make(map[uint64]*tenancy)}}
}

// Adopt takes over the contents of a catalog that was loaded later, and which
// must not be used afterwards. Each log that is in both keeps its place in
// memory, and with doubtful set gains a doubt.
func (c *Catalog) Adopt(fresh *Catalog, doubtful bool) {
	for id, l := range c.Logs {
		same := fresh.Logs[id]
		if same == nil {
			l.Gone, l.Extents = true, nil
			continue
		}
		same.Doubts = l.Doubts
		if doubtful {
			same.Doubts++
		}
		*l = *same
		fresh.Logs[id], fresh.ByName[l.Name] = l, l
	}
	c.contents = fresh.contents
	c.ledger.stale, c.ledger.indexBytes = nil, 0
	clear(c.ledger.segments)
	for _, l := range c.Logs {
		l.account = account{}
		c.touch(l)
	}
}

// RemoveSegments forgets the segments for which gone is true.
func (c *Catalog) RemoveSegments(gone func(*Segment) bool) {
	c.Segments = slices.DeleteFunc(c.Segments, gone)
}

// Retire gives back the memory that a segment needed to grow, once its index is on disk.
func (c *Catalog) Retire(seg *Segment) {
	for id, p := range seg.Parts {
		p.compact()
		if l := c.Logs[id]; l != nil {
			c.touch(l)
		}
	}
	seg.Parts = nil
}

// InBatch reports whether the last chunk left a batch unfinished.
func (c *Catalog) InBatch() bool { return len(c.pending) > 0 }

// Active returns the segment that the last chunk is in.
func (c *Catalog) Active() *Segment { return c.Segments[len(c.Segments)-1] }

// Segment returns the segment of that number, or nil.
func (c *Catalog) Segment(seq uint64) *Segment {
	i, ok := slices.BinarySearchFunc(c.Segments, seq, func(s *Segment, seq uint64) int { return cmp.Compare(s.Seq, seq) })
	if !ok {
		return nil
	}
	return c.Segments[i]
}

// SegmentAt returns the segment that holds a page, or nil.
func (c *Catalog) SegmentAt(page uint64) *Segment {
	i := sort.Search(len(c.Segments), func(i int) bool { return c.Segments[i].EndPage() > page })
	if i == len(c.Segments) || !c.Segments[i].holds(page) {
		return nil
	}
	return c.Segments[i]
}

// SortedLogs returns the logs in the order of their creation.
func (c *Catalog) SortedLogs() []*Log {
	return slices.SortedFunc(maps.Values(c.Logs), func(a, b *Log) int { return cmp.Compare(a.ID, b.ID) })
}

// Info describes a log.
type Info struct {
	Name string
	Kind format.LogKind
	// Next is the index of an entry that is appended without one. Bytes is an estimate.
	First, Last, Next, Entries, Bytes uint64
	Retention                         format.Retention
}

// Info describes the log as it is now.
func (l *Log) Info() Info {
	info := Info{Name: l.Name, Kind: l.Kind, Next: l.Next, Retention: l.Retention}
	info.First, info.Last, _ = l.Extents.Bounds()
	info.Entries, info.Bytes = l.Extents.size()
	return info
}
