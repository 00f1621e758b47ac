package engine

import (
	"time"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/load"
)

// Stats has the fields of walstore.Stats.
type Stats struct {
	DirectIO, Preallocation bool

	Encrypted bool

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

	Snapshots, LostSnapshots int
	SnapshotBytes            int64
	PagesMended              uint64
}

// recoveryStats returns the figures that are fixed when a store is opened.
func recoveryStats(found *load.Result) Stats {
	st := Stats{BytesReplayed: found.Replayed, FilesRebuilt: len(found.Survived)}
	if found.Torn != nil {
		st.TornWrites = 1
	}
	return st
}

// Stats does no I/O and never waits for any.
func (s *Store) Stats() Stats {
	c, space := &s.queue.Counters, s.space.Stats()
	writable := !s.config.ReadOnly
	st := Stats{
		DirectIO: writable && space.DirectIO, Preallocation: writable && space.Preallocation,
		DiskBytes: s.upkeep.DiskBytes(), CacheBytes: s.reader.Memory(),
		Commits: c.Commits.Load(), EntriesWritten: c.Entries.Load(),
		BytesWritten: c.Bytes.Load(), BytesZeroed: space.BytesZeroed,
		Syncs: c.Syncs.Load(), SyncTime: time.Duration(c.SyncTime.Load()),
		Rotations: c.Rotations.Load(), SegmentsReused: space.Reused, EntriesMoved: c.Moved.Load(),
		BytesReplayed: s.recovered.BytesReplayed, TornWrites: s.recovered.TornWrites, FilesRebuilt: s.recovered.FilesRebuilt,
		Stalled: s.watchdog.StalledFor(), Stalls: s.watchdog.Stalls.Load(), Errors: s.status.Errors.Load(),
		BytesScrubbed: s.scrubber.Scrubbed.Load(), DamageFound: s.damage.Found.Load(),
		EntriesHealed: s.damage.Healed.Load(), DamagedSegments: s.damage.Outstanding(),
		LostSnapshots: s.snapshots.Damaged(), PagesMended: s.snapshots.PagesMended.Load(),
	}
	st.CacheHits, st.CacheMisses = s.reader.Lookups()
	s.cat.View(func(c *catalog.Catalog) {
		st.Logs, st.Segments, st.IndexBytes = c.LogCount(), len(c.Segments), c.IndexBytes()
		st.Encrypted = c.Keyring != nil
		st.Snapshots, st.SnapshotBytes = c.SnapshotCount, c.SnapshotBytes
	})
	return st
}
