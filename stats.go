package walstore

import "time"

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

	// BytesScrubbed is what the background has verified. DamageFound counts the
	// segments found damaged, and EntriesHealed the entries replaced by a peer's copy.
	BytesScrubbed, DamageFound, EntriesHealed uint64
	// DamagedSegments is how many of those segments are not yet rewritten.
	DamagedSegments int
}

// Stats returns the store's figures. It does no I/O and never waits for any.
func (s *Store) Stats() Stats { return Stats(s.engine().Stats()) }
