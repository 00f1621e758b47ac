package catalog

import (
	"cmp"
	"iter"
	"maps"
	"slices"
	"sort"

	"github.com/walstore/walstore/internal/format"
)

// Catalog is the logs and segments of one store. It is not safe for concurrent use; see
// [Shared].
type Catalog struct {
	StoreID uint64
	logs    map[uint32]*Log
	byName  map[string]*Log
	NextLog uint32
	// Segments is in ascending order and never empty. The last is active.
	Segments []*Segment
	// Sequence, Generation and Checksum are those of the last chunk.
	Sequence, Generation uint64
	Checksum             uint32
	// Truncations counts the prefix truncations of all logs.
	Truncations uint64
	// Digest sums a hash of every log's name, keys and values, and StateSize their
	// sizes. The tail mark stores the digest, so recovery can tell whether it has the
	// latest state.
	Digest    uint64
	StateSize int
	// SnapshotCount is the number of snapshots that the logs have recorded, and
	// SnapshotBytes the sum of their sizes.
	SnapshotCount int
	SnapshotBytes int64
	// Keyring is nil unless the store is encrypted. If it is, so are all [Catalog.UserValues].
	Keyring *format.Keyring
	// flagsSeen has the flags of all records that were applied.
	flagsSeen format.Flags

	// pending is the batch whose last record has not been seen yet.
	pending []change
	// Completed is the sequence of the last chunk in which a batch ended.
	Completed uint64
	// gaps is not nil once a replay has skipped damage.
	gaps *gaps
	// InferLost makes a replay list the raft entries that skipped chunks must have
	// held.
	InferLost bool

	// retentionDue has the logs with a retention that have changed since
	// [Shared.TakeRetentionDue]. CountingSegments is the number of logs whose retention
	// is a count of segments.
	retentionDue     map[uint32]struct{}
	CountingSegments int

	usage usageTable
}

// Log is one log's entries and state.
type Log struct {
	ID      uint32
	Name    string
	Kind    format.LogKind
	Extents extents
	// Next is the index of an entry that is appended without one.
	Next uint64
	// TruncatedThrough is the last index that the latest prefix truncation deleted.
	TruncatedThrough uint64
	CommitIndex      uint64
	Retention        format.Retention
	values           map[string][]byte
	// Epoch grows whenever an index may be used again: at a suffix truncation, and at
	// an append at or below TruncatedThrough. While it stays the same, an index keeps
	// meaning the same entry.
	Epoch uint64
	// TruncatedFrom has, for each of the latest epochs, the first index that may have
	// been reused. It is not stored.
	TruncatedFrom []uint64
	// Rollbacks counts the times that a read-only store may have shown entries of a
	// commit that then failed. It is not stored.
	Rollbacks uint64
	// Dropped says that the log was deleted as a whole.
	Dropped bool
	use     logUse
}

// EpochsRemembered bounds Log.TruncatedFrom.
const EpochsRemembered = 64

// New returns the catalog of an empty store.
func New(store uint64) *Catalog {
	return &Catalog{
		StoreID: store, logs: make(map[uint32]*Log), byName: make(map[string]*Log),
		NextLog: 1, Segments: []*Segment{NewSegment(1, 1)}, retentionDue: make(map[uint32]struct{}),
		usage: usageTable{segments: make(map[uint64]*segmentUse)},
	}
}

// RemoveSegments forgets the segments for which gone is true.
func (c *Catalog) RemoveSegments(gone func(*Segment) bool) {
	c.Segments = slices.DeleteFunc(c.Segments, gone)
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
	if i == len(c.Segments) || !c.Segments[i].hasPage(page) {
		return nil
	}
	return c.Segments[i]
}

// DeadSegments returns the segments without live entries whose numbers are in [from, to).
func (c *Catalog) DeadSegments(from, to uint64) (dead []*Segment) {
	live := c.Usage()
	for _, seg := range c.Segments {
		if _, needed := live[seg.Seq]; !needed && seg.Seq >= from && seg.Seq < to {
			dead = append(dead, seg)
		}
	}
	return dead
}

// Tip is the end of the chain of chunks, which the next chunk must continue.
type Tip struct {
	// Active is a copy of the segment that the last chunk is in.
	Active Segment
	// Sequence, Generation and Checksum are those of the last chunk.
	Sequence, Generation uint64
	Checksum             uint32
}

// Tip returns the end of the chain.
func (c *Catalog) Tip() Tip { return Tip{*c.Active(), c.Sequence, c.Generation, c.Checksum} }

// Log returns the log with that id, or nil.
func (c *Catalog) Log(id uint32) *Log { return c.logs[id] }

// LogNamed returns the log of that name, or nil.
func (c *Catalog) LogNamed(name string) *Log { return c.byName[name] }

// LogCount returns the number of logs.
func (c *Catalog) LogCount() int { return len(c.logs) }

// Logs yields the logs in no particular order.
func (c *Catalog) Logs() iter.Seq[*Log] { return maps.Values(c.logs) }

// SortedLogs returns the logs in the order of their creation.
func (c *Catalog) SortedLogs() []*Log {
	return slices.SortedFunc(maps.Values(c.logs), func(a, b *Log) int { return cmp.Compare(a.ID, b.ID) })
}

// Value returns a value of the log's key-value state. Its bytes never change, since
// setting the key again replaces the slice.
func (l *Log) Value(key []byte) (value []byte, ok bool) {
	value, ok = l.values[string(key)]
	return value, ok
}

// Keys returns the keys of the log's key-value state, sorted.
func (l *Log) Keys() []string { return slices.Sorted(maps.Keys(l.values)) }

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
