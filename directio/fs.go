// Package directio is the file-system interface of walstore. Every byte of a store's own
// files passes through [FS], so a test can put a faulty disk behind it. [Default] returns
// the operating system's, which bypasses the page cache where it can.
//
// Unless a file is opened with [Cached], offsets and lengths must be multiples of
// [PageSize], and buffers must come from [NewSlab]. That suits devices with 512-byte and
// with 4 KiB sectors.
//
// An implementation must keep two rules. Data is durable once [File.Sync], or a write to a
// file opened with [Synced], has returned nil. A new, renamed or removed name is durable
// once [FS.SyncDir] has returned nil.
package directio

import (
	"errors"
	"io"
)

// PageSize is the unit and the alignment of all uncached I/O.
const PageSize = 4096

var (
	// ErrLocked reports that another process, or another open store in this one, has the
	// lock.
	ErrLocked = errors.New("locked by another opener")
	// ErrNoSpace reports a full disk or an exhausted quota.
	ErrNoSpace = errors.New("no space left")
)

// Flag says how to open a file. The zero value opens an existing file for reading, and
// bypasses the operating system's page cache.
type Flag uint8

const (
	// Write opens the file for reading and writing.
	Write Flag = 1 << iota
	// Create implies Write, and creates the file if it is missing, with access for its
	// owner only. It never truncates.
	Create
	// Cached goes through the operating system's cache, without its
	// read-ahead, and lifts the alignment rules.
	Cached
	// Synced makes each write durable before it returns, as O_DSYNC does. That is quicker
	// than a small write and a Sync. Writes through other handles are not synced by it.
	Synced
)

// FS is a file system. Missing names are reported with [io/fs.ErrNotExist].
// A change to a directory is durable only after SyncDir.
type FS interface {
	// Open opens a regular file.
	Open(path string, flag Flag) (File, error)
	// List returns the names in a directory, sorted.
	List(dir string) ([]string, error)
	// Mkdir creates one directory, with access for its owner only, or fails with
	// [io/fs.ErrExist].
	Mkdir(dir string) error
	// Rename moves a file atomically, replacing any file at the new path.
	Rename(from, to string) error
	// Remove deletes a file.
	Remove(path string) error
	// SyncDir makes the directory's names durable.
	SyncDir(dir string) error
	// Lock takes the directory's exclusive lock, or fails at once with
	// [ErrLocked]. The lock ends with Close or with the process.
	Lock(dir string) (io.Closer, error)
}

// File is an open file. Its methods may be called concurrently.
type File interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	// Sync makes the data and the size durable; with full set, all other
	// metadata too. After a failure, reads return what the device holds
	// rather than what was written.
	Sync(full bool) error
	// Allocate grows the file from one size to another and reserves the
	// blocks. It fails with [errors.ErrUnsupported] where that cannot be done.
	Allocate(from, to int64) error
	// Truncate sets the size.
	Truncate(size int64) error
	// Size returns the size.
	Size() (int64, error)
	// Direct reports whether I/O really bypasses the cache. It is false where
	// the file system refused that.
	Direct() bool
}
