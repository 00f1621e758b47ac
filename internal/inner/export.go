package inner

import (
	"io"
	"time"
)

// Snapshot is a store at one moment, as an archive copies it.
type Snapshot struct {
	Store, Sequence uint64
	// Checkpoint is what Import needs besides the segments.
	Checkpoint []byte
	// Segments ends with the active one, as far as it was written.
	Segments []Segment
}

// Segment is the used part of a segment file.
type Segment struct {
	Sequence uint64
	Size     int64
	// Chain is the checksum of its last chunk, which depends on all before.
	Chain uint32
	Time  time.Time
	// Needed says that the store cannot open without it.
	Needed bool
	// Copy verifies the segment and writes it out.
	Copy func(w io.Writer) error
}

// Backlog is the sealed segments that a hold applies to.
type Backlog struct {
	Segments int
	Bytes    int64
	Oldest   time.Time
	// Skipped counts those that were freed in spite of the hold.
	Skipped uint64
}

var (
	// Export returns a snapshot of what is durable.
	Export func(s Store) (*Snapshot, error)
	// Import makes a store of a directory that holds a snapshot's segments.
	Import func(dir string, store uint64, checkpoint []byte) error
	// SegmentFile returns the name of a segment's file.
	SegmentFile func(sequence uint64) string
	// Hold keeps the segments from a sequence on from being freed, up to limit
	// bytes of them and while the disk has room. A limit of 0 ends the hold.
	Hold func(s Store, from uint64, limit int64)
	// Held returns the backlog.
	Held func(s Store) Backlog
)
