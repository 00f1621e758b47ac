package engine

import (
	"sync/atomic"
	"time"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/load"
)

// Stats has the fields of walstore.Stats.
type Stats struct {
	DirectIO, Preallocation bool

	Logs, Segments         int
	DiskBytes              int64
	IndexBytes, CacheBytes int64

	Commits, EntriesWritten   uint64
	BytesWritten, BytesZeroed uint64
	Syncs                     uint64
	SyncTime                  time.Duration

	Rotations, SegmentsReused, EntriesMoved uint64
	CacheHits, CacheMisses                  uint64

	BytesReplayed            int64
	TornWrites, FilesRebuilt int

	Stalled        time.Duration
	Stalls, Errors uint64

	BytesScrubbed, DamageFound, EntriesHealed uint64
	DamagedSegments                           int
}

type counters struct {
	// demand is the room that callers, not the background, asked to have written.
	demand                         atomic.Uint64
	commits, entries, bytes, syncs atomic.Uint64
	syncTime                       atomic.Int64
	rotations, moved               atomic.Uint64
	syncTimes, commitSizes         samples
	replayed                       int64
	torn, rebuilt                  int
}

func newCounters(found *load.Result) *counters {
	c := &counters{replayed: found.Replayed, rebuilt: len(found.Survived)}
	if found.Torn != nil {
		c.torn = 1
	}
	return c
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

// Stats does no I/O and never waits for any.
func (s *Store) Stats() Stats {
	c, space := s.counters, s.space.Stats()
	writable := !s.config.ReadOnly
	st := Stats{
		DirectIO: writable && space.DirectIO, Preallocation: writable && space.Preallocation,
		DiskBytes: diskBytes(s.cat, s.space), CacheBytes: s.reader.Memory(),
		Commits: c.commits.Load(), EntriesWritten: c.entries.Load(),
		BytesWritten: c.bytes.Load(), BytesZeroed: space.BytesZeroed,
		Syncs: c.syncs.Load(), SyncTime: time.Duration(c.syncTime.Load()),
		Rotations: c.rotations.Load(), SegmentsReused: space.Reused, EntriesMoved: c.moved.Load(),
		BytesReplayed: c.replayed, TornWrites: c.torn, FilesRebuilt: c.rebuilt,
		Stalled: s.watchdog.stalledFor(), Stalls: s.watchdog.stalls.Load(), Errors: s.health.errors.Load(),
		BytesScrubbed: s.scrubber.scrubbed.Load(), DamageFound: s.medic.found.Load(),
		EntriesHealed: s.medic.healed.Load(), DamagedSegments: s.medic.outstanding(),
	}
	st.CacheHits, st.CacheMisses = s.reader.Lookups()
	s.cat.RLock()
	defer s.cat.RUnlock()
	st.Logs, st.Segments = len(s.cat.Logs), len(s.cat.Segments)
	st.IndexBytes = s.cat.IndexBytes()
	return st
}

// diskBytes returns the size of the segments and the spare files.
func diskBytes(cat *catalog.Catalog, space *disk.Space) int64 {
	allocated := space.Allocated()
	cat.RLock()
	defer cat.RUnlock()
	sealed := cat.Segments[:len(cat.Segments)-1]
	// A store that is not writing has no files open.
	return sizeOf(sealed) + max(allocated, cat.Active().Size())
}
