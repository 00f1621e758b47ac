package walstore

import (
	"sync/atomic"
	"time"
)

// Stats describes a store. Its counts start at Open.
type Stats struct {
	// DirectIO and Preallocation are false where the file system refused them
	// and the store fell back to plain synced writes, and on a read-only store.
	DirectIO, Preallocation bool

	Logs, Segments int
	// DiskBytes is the size of the segments and the spare files.
	DiskBytes int64
	// IndexBytes and CacheBytes are memory in use.
	IndexBytes, CacheBytes int64

	Commits, EntriesWritten uint64
	// BytesWritten counts whole pages of commits, and BytesZeroed those
	// written ahead of them.
	BytesWritten, BytesZeroed uint64
	// Syncs counts those of segments, and SyncTime sums how long they took.
	Syncs    uint64
	SyncTime time.Duration

	Rotations, SegmentsReused, EntriesMoved uint64
	CacheHits, CacheMisses                  uint64

	// BytesReplayed is how much of the segments Open had to scan.
	BytesReplayed int64
	// TornWrites is 1 if Open dropped an unacknowledged write, and
	// FilesRebuilt counts the damaged indexes and tail marks it did without.
	TornWrites, FilesRebuilt int

	// Stalled is how long the write in progress has taken, once that is past
	// the threshold, and otherwise 0.
	Stalled        time.Duration
	Stalls, Errors uint64
}

type counters struct {
	// demand is the room that callers, not the background, asked to have written.
	demand                                    atomic.Uint64
	commits, entries, bytes, zeroBytes, syncs atomic.Uint64
	syncTime                                  atomic.Int64
	rotations, reused, moved                  atomic.Uint64
	cacheHits, cacheMisses, stalls, errors    atomic.Uint64
	syncTimes, commitSizes                    samples
	replayed                                  int64
	torn, rebuilt                             int
}

func (c *counters) recovered(l *loader) {
	c.replayed, c.rebuilt = l.replayed, len(l.survived)
	if l.torn != nil {
		c.torn = 1
	}
}

func (c *counters) addSync(took time.Duration) {
	c.syncs.Add(1)
	c.syncTime.Add(int64(took))
	c.syncTimes.add(float32(took) / float32(time.Millisecond))
}

func (c *counters) addCommit(entries int, bytes int64) {
	if bytes > 0 {
		c.commits.Add(1)
		c.entries.Add(uint64(entries))
		c.commitSizes.add(float32(bytes))
	}
}

// Stats returns the store's figures. It does no I/O and never waits for any.
func (s *Store) Stats() Stats {
	c := &s.counters
	st := Stats{
		DirectIO: !s.readOnly && !s.space.noDirect.Load(), Preallocation: !s.readOnly && !s.space.noAllocate.Load(),
		DiskBytes: s.diskBytes(), CacheBytes: int64(s.ahead.bytes()),
		Commits: c.commits.Load(), EntriesWritten: c.entries.Load(),
		BytesWritten: c.bytes.Load(), BytesZeroed: c.zeroBytes.Load(),
		Syncs: c.syncs.Load(), SyncTime: time.Duration(c.syncTime.Load()),
		Rotations: c.rotations.Load(), SegmentsReused: c.reused.Load(), EntriesMoved: c.moved.Load(),
		CacheHits: c.cacheHits.Load(), CacheMisses: c.cacheMisses.Load(),
		BytesReplayed: c.replayed, TornWrites: c.torn, FilesRebuilt: c.rebuilt,
		Stalled: s.stalledFor(), Stalls: c.stalls.Load(), Errors: c.errors.Load(),
	}
	s.cat.RLock()
	defer s.cat.RUnlock()
	st.Logs, st.Segments = len(s.cat.Logs), len(s.cat.Segments)
	st.CacheBytes += int64(s.recent.bytes)
	st.IndexBytes = s.cat.IndexBytes()
	return st
}

// diskBytes returns the size of the segments and the spare files.
func (s *Store) diskBytes() int64 {
	bytes := s.space.allocated()
	s.cat.RLock()
	defer s.cat.RUnlock()
	for _, seg := range s.cat.Segments {
		if s.readOnly || s.closed || seg != s.cat.Active() {
			bytes += seg.Size()
		}
	}
	return bytes
}
