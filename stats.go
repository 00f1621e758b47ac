package walstore

import "time"

// Stats describes a store. Its counts start at Open.
type Stats struct {
	// DirectIO and Preallocation are false where the file system refused them
	// and the store fell back to plain synced writes, and on a read-only store.
	DirectIO, Preallocation bool

	// Encrypted says that the store is encrypted, whether or not it was opened with its key.
	Encrypted bool

	Logs, Segments int
	// DiskBytes is the size of the segments and the spare files.
	DiskBytes int64
	// IndexBytes and CacheBytes are memory in use.
	IndexBytes, CacheBytes int64

	Commits, EntriesWritten uint64
	// BytesWritten counts the whole pages of commits. BytesZeroed counts the zeros
	// written ahead of them, which make small commits faster.
	BytesWritten, BytesZeroed uint64
	// Syncs counts the syncs of segment files, and SyncTime sums how long they took.
	Syncs    uint64
	SyncTime time.Duration

	// Rotations counts new segments, and SegmentsReused the freed files that were kept
	// to become one. EntriesMoved counts the entries copied forward to free space.
	Rotations, SegmentsReused, EntriesMoved uint64
	// CacheHits and CacheMisses count the records read from memory and from files.
	CacheHits, CacheMisses uint64

	// BytesReplayed is how much of the segments Open had to scan.
	BytesReplayed int64
	// TornWrites is 1 if Open dropped an unacknowledged write. FilesRebuilt counts the
	// damaged indexes and tail marks that it did not need and replaced.
	TornWrites, FilesRebuilt int

	// Stalled is how long the write in progress has taken, once that is past
	// the threshold, and otherwise 0.
	Stalled time.Duration
	// Stalls counts each [EventStall], and Errors each [EventError].
	Stalls, Errors uint64

	// BytesScrubbed is what the background has verified. DamageFound counts the
	// segments found damaged, and EntriesHealed the entries replaced by a peer's copy.
	BytesScrubbed, DamageFound, EntriesHealed uint64
	// DamagedSegments is how many of those segments are not yet rewritten.
	DamagedSegments int

	// Snapshots is the number of snapshots of all logs, and LostSnapshots how many of
	// those are known to be beyond repair.
	Snapshots, LostSnapshots int
	// SnapshotBytes is the sum of their sizes. Their files take 2.5% more.
	SnapshotBytes int64
	// PagesMended counts the bad pages of snapshots that were replaced by their parity.
	PagesMended uint64
}

// Stats returns the store's figures. It does no I/O and never waits for any.
func (s *Store) Stats() Stats { return Stats(s.engine.Stats()) }
