// Package inner is how this module's other packages reach the parts of the
// engine that are not public API. The root package sets the function variables
// when it is initialised.
package inner

import (
	"io"

	"github.com/walstore/walstore/internal/format"
)

// Store is a *walstore.Store, which this package cannot name.
type Store interface{ io.Closer }

// AppendOptions adjusts one append.
type AppendOptions struct {
	// NoSync lets the append return once it is written.
	NoSync bool
	// Zstd compresses pages, whatever the store's option says.
	Zstd bool
	// CommitIndex, if not 0, is stored atomically with the entries.
	CommitIndex uint64
	// FrameIDs, if not nil, has the record id of each page appended to it.
	FrameIDs *[]uint64
}

// Log is a log as its owning package sees it. The store's durability option
// does not weaken it.
type Log interface {
	// Append stores entries atomically under the indexes that they carry. It
	// does not keep the slice.
	Append(entries []format.Entry, o AppendOptions) error
	// Read returns an entry, or a bare walstore.ErrNotFound.
	Read(index uint64) (format.Entry, error)
	// Bounds returns the first and last index, and whether there are any.
	Bounds() (first, last uint64, ok bool, err error)
	// Seek returns the lowest index at or after the given one.
	Seek(index uint64) (uint64, bool)
	// DeleteRange removes a prefix, a suffix or everything.
	DeleteRange(first, last uint64) error
	// Discard is DeleteRange without waiting for a sync.
	Discard(first, last uint64) error
	Get(key []byte) ([]byte, error)
	Set(key, value []byte) error
	Keys() ([][]byte, error)
	CommitIndex() (uint64, error)
	// FrameIDs returns the record id of each page of an entry.
	FrameIDs(index uint64) ([]uint64, error)
	// ReadPage reads the start of a page of an entry into dst. It fails if the
	// entry was moved and its old segment freed; FrameIDs then has new ids.
	ReadPage(index, id uint64, dst []byte) error
	// Release ends the ownership that OpenLog took.
	Release()
}

// WrapRaftLog puts a decorator between a new *raftadapter.Store and its log.
// Package raftadapter sets it.
var WrapRaftLog func(adapter io.Closer, wrap func(Log) Log)

// OpenLog opens or creates a log of the given kind and takes ownership of it.
var OpenLog func(s Store, name string, kind format.LogKind) (Log, error)
