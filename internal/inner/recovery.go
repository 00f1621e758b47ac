package inner

import (
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/walstore/walstore/directio"
)

// Target is a store's directory, for the functions that work on one offline.
type Target struct {
	Dir    string
	FS     directio.FS
	Logger hclog.Logger
	// Progress, if not nil, is told how many bytes of the total are verified.
	Progress func(done, total int64)
}

// Report is the outcome of a check or a repair.
type Report struct {
	// Damage and Survived hold *walstore.CorruptError values.
	Damage, Survived []error
	Torn             error
	Segments         int
	Chunks, Frames   uint64
	Bytes            int64
	Cuts, Freed      []Cut
	StateKnown       bool
	Quarantine       string
	Logs             []LogSummary
}

// LogSummary is a log as it is, or as a repair leaves it.
type LogSummary struct {
	Name, Kind                  string
	First, Last, Entries, Bytes uint64
	Retention                   Retention
}

// Retention mirrors walstore.Retention.
type Retention struct {
	Bytes    int64
	Age      time.Duration
	Segments int
}

// Cut is the end of a log that a repair removes.
type Cut struct {
	Log         string
	First, Last uint64
}

// Chunk describes a chunk on disk.
type Chunk struct {
	File                              string
	Offset                            int64
	Pages                             int
	Mode                              string
	Sequence, Generation, WALSequence uint64
	// Database is set in libsql mode.
	Database *DatabaseState
	Records  []Record
}

// DatabaseState is the libsql part of a super-frame.
type DatabaseState struct {
	PageCount, ChangeCounter, SchemaCookie, MaxFrame uint32
	Salt                                             [2]uint32
}

// Record describes a record on disk.
type Record struct {
	ID  uint64
	Log string
	// Kind is "entry", "fragment", "frame" or the name of a control.
	Kind string
	// Status is "live", "deleted", "provisional" or "damaged" for entries.
	Status            string
	Index, Term       uint64
	Entries           int
	Page, Commit      uint32
	Compressed, Moved bool
	// Size is that of the stored payload, and Preview the start of the value.
	Size    int
	Preview []byte
}

var (
	// Check verifies a store without changing or locking it.
	Check func(t Target) (*Report, error)
	// Repair repairs a store, or with dryRun says what that would do.
	Repair func(t Target, dryRun bool) (*Report, error)
	// Walk visits the chunks of an open store in order until visit returns false.
	Walk func(s Store, visit func(*Chunk) bool) error
)
