package wal

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/cespare/xxhash/v2"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/frames"
	"github.com/walstore/walstore/internal/wire"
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

const (
	stateKey     = "libsql/file"
	stateVersion = 1
	// ioSize is how much of the file is read or written at a time.
	ioSize = 256 << 10
	// trustStampFrom is the size from which a file with an unchanged stamp is not hashed
	// again when it is adopted.
	trustStampFrom = 64 << 20
)

// fileState is the record of what the database file should hold. It is stored in the log's
// state, under stateKey.
type fileState struct {
	// applied is the last entry that a finished checkpoint copied.
	applied         uint64
	pageSize, pages uint32
	// target is the last entry of an unfinished checkpoint, or 0. hash is the sum of hashPage
	// over all pages, except those that the unfinished checkpoint writes or cuts off. As it
	// is a sum, a checkpoint can update it without reading the pages that it leaves alone.
	hash, target uint64
	stamp        string
	// restoring says that a raft snapshot has begun to overwrite the file, and not finished.
	restoring bool
}

func (db *DB) loadState() error {
	data, err := db.log.Get([]byte(stateKey))
	if errors.Is(err, walstore.ErrNotFound) {
		return nil
	} else if err != nil {
		return err
	}
	r := wire.NewReader(data)
	if version := r.Uint(); version != stateVersion {
		return fmt.Errorf("%w: database state of version %d", walstore.ErrUnsupported, version)
	}
	db.saved = fileState{applied: r.Uint(), pageSize: r.Uint32(), pages: r.Uint32(), hash: r.Uint(), target: r.Uint(), stamp: string(r.Bytes()), restoring: r.Bool()}
	r.Require(frames.ValidPageSize(db.saved.pageSize))
	if r.Done() != nil {
		return fmt.Errorf("%w: database state: %w", walstore.ErrCorrupt, r.Done())
	}
	return nil
}

// save stores s durably. That also syncs every entry that was appended before.
func (db *DB) save(s fileState) error {
	var w wire.Writer
	w.Uint(stateVersion, s.applied, uint64(s.pageSize), uint64(s.pages), s.hash, s.target)
	w.Bytes([]byte(s.stamp))
	w.Bool(s.restoring)
	if err := db.log.Set([]byte(stateKey), w); err != nil {
		return err
	}
	db.saved = s
	return nil
}

var zeroPage [frames.MaxPageSize]byte

// hashPage hashes a page and its position. A page of zeros gives 0, so a checkpoint that
// extends the file need not account for pages that it skips.
func hashPage(number uint32, page []byte) uint64 {
	if bytes.Equal(page, zeroPage[:len(page)]) {
		return 0
	}
	return xxhash.Sum64(page) * (2*uint64(number) + 1)
}

// hashFile sums hashPage over the pages from first to last, except those for which skip
// returns true. skip may be nil.
func (db *DB) hashFile(pageSize, first, last uint32, skip func(page uint32) bool) (sum uint64, err error) {
	size := int64(pageSize)
	buf := make([]byte, max(0, min(ioSize, (int64(last)-int64(first)+1)*size)))
	for page := int64(first); page <= int64(last); {
		data := buf[:min(int64(len(buf)), (int64(last)-page+1)*size)]
		if err := db.file.Read(data, (page-1)*size); err != nil {
			return 0, err
		}
		for ; len(data) > 0; data, page = data[size:], page+1 {
			if skip == nil || !skip(uint32(page)) {
				sum += hashPage(uint32(page), data[:size])
			}
		}
	}
	return sum, nil
}

// adoptFile makes the file, whatever it holds, the database that later frames build on.
// There must be no frames. rewritten forces a new hash. The caller holds fileMu.
func (db *DB) adoptFile(rewritten bool) error {
	header := make([]byte, fileHeaderSize)
	size, err := db.file.Size()
	if err = errors.Join(err, db.file.Read(header, 0)); err != nil {
		return err
	}
	s := fileState{applied: db.saved.applied, pageSize: uint32(bigEndian.Uint16(header[pageSizeOffset:])), stamp: db.file.Stamp()}
	if s.pageSize == 1 { // SQLite's notation for 65536
		s.pageSize = frames.MaxPageSize
	}
	if !frames.ValidPageSize(s.pageSize) {
		return fmt.Errorf("%w: the database file has a page size of %d", walstore.ErrCorrupt, s.pageSize)
	}
	s.pages, s.hash = uint32((size+int64(s.pageSize)-1)/int64(s.pageSize)), db.saved.hash
	if err := db.recordFile(s, size, rewritten); err != nil {
		return err
	}
	db.mu.Lock()
	defer db.mu.Unlock()
	db.stamp, db.head = s.stamp, state{index: db.head.index, Header: frames.Header{PageSize: s.pageSize, PageCount: s.pages, Salt: db.head.Salt}}
	return nil
}

// recordFile completes s with the file's hash, and saves it if it differs from the saved state.
func (db *DB) recordFile(s fileState, size int64, rewritten bool) (err error) {
	if db.readOnly() {
		return nil
	}
	looksUnchanged := !rewritten && s == db.saved && s.stamp != ""
	if !looksUnchanged || size < trustStampFrom {
		if s.hash, err = db.hashFile(s.pageSize, 1, s.pages, nil); err != nil {
			return err
		}
	}
	if s == db.saved {
		return nil
	}
	// Recovery will compare the file with this hash, so the file must be durable first.
	if err := db.file.Sync(); err != nil {
		return err
	}
	return db.save(s)
}

// verifyFile checks that the file is the one that the frames were written for.
func (db *DB) verifyFile() error {
	s := db.saved
	if s.pageSize == 0 {
		return fmt.Errorf("%w: the log has frames but no record of their file", walstore.ErrCorrupt)
	}
	size, err := db.file.Size()
	if err != nil {
		return err
	}
	var skip func(uint32) bool
	filePages, pages := (size+int64(s.pageSize)-1)/int64(s.pageSize), s.pages
	if s.target != 0 {
		plan := db.plan(s.target)
		pages = min(pages, plan.pageCount)
		skip = plan.dirty.Contains
	}
	// An unfinished checkpoint may have extended the file.
	if filePages < int64(pages) || s.target == 0 && filePages != int64(pages) {
		return ErrChanged
	}
	hash, err := db.hashFile(s.pageSize, 1, pages, skip)
	if err == nil && hash != s.hash {
		return ErrChanged
	}
	return err
}
