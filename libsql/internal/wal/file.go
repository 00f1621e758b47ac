package wal

import (
	"errors"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/dbfile"
)

// File is the database file.
type File interface {
	// Read fills p, with zeros past the end of the file.
	Read(p []byte, offset int64) error
	// Write writes whole pages of the given size.
	Write(p []byte, offset int64, pageSize int) error
	Truncate(size int64) error
	Sync() error
	Size() (int64, error)
	// Path returns the full path that the file was opened by.
	Path() string
	// Moved reports whether the file's path now names another file or none.
	Moved() bool
	// Stamp returns a value that changes when the file is written, such as its size and
	// modification time. It is empty if that is unknown.
	Stamp() string
}

// SyncPacer syncs a large file after every 32 MiB that are written to it. One sync at the end
// could delay the log's own syncs for long enough to cost a raft leader its leadership.
type SyncPacer struct {
	Sync     func() error
	unsynced int
}

// BeforeWrite must precede each write, of n bytes.
func (p *SyncPacer) BeforeWrite(n int) error {
	if p.unsynced < 32<<20 {
		p.unsynced += n
		return nil
	}
	p.unsynced = n
	return p.Sync()
}

func (db *DB) writeFile(pacer *SyncPacer, pages []byte, offset int64, pageSize int) error {
	if err := pacer.BeforeWrite(len(pages)); err != nil {
		return err
	}
	return db.file.Write(pages, offset, pageSize)
}

// ioSize is how much of the file is read or written at a time.
const ioSize = 256 << 10

// fileState is the record of what the database file should hold. [dbfile.Record] is its stored
// form, and explains the fields.
type fileState struct {
	applied         uint64
	pageSize, pages uint32
	hash, target    uint64
	stamp           string
	restoring       bool
}

func (db *DB) loadState() error {
	data, err := db.log.Get([]byte(dbfile.RecordKey))
	if errors.Is(err, walstore.ErrNotFound) {
		return nil
	} else if err != nil {
		return err
	}
	r, err := dbfile.DecodeRecord(data)
	db.saved = fileState{applied: r.Applied, pageSize: r.PageSize, pages: r.Pages, hash: r.Sum, target: r.Target, stamp: r.Stamp, restoring: r.Restoring}
	return err
}

// save stores s durably. That also syncs every entry that was appended before.
func (db *DB) save(s fileState) error {
	r := dbfile.Record{Applied: s.applied, PageSize: s.pageSize, Pages: s.pages, Sum: s.hash, Target: s.target, Stamp: s.stamp, Restoring: s.restoring}
	if err := db.log.Set([]byte(dbfile.RecordKey), r.Encode()); err != nil {
		return err
	}
	db.saved = s
	return nil
}

// hashPage is the hash of which fileState holds the sum.
func hashPage(number uint32, page []byte) uint64 { return dbfile.HashPage(number, page) }
