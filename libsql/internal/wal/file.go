package wal

import (
	"bytes"
	"encoding/binary"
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
	// Stamp changes when the file is written. It is empty if unknown.
	Stamp() string
}

// pacedFile syncs as it goes. One sync at the end of a large write could hold up the
// log's own for long enough to cost a leader its place.
type pacedFile struct {
	File
	unsynced int
}

// SyncEvery is how much of a large file is written between two syncs.
const SyncEvery = 32 << 20

func (f *pacedFile) Write(p []byte, offset int64, pageSize int) error {
	if f.unsynced >= SyncEvery {
		f.unsynced = 0
		if err := f.Sync(); err != nil {
			return err
		}
	}
	f.unsynced += len(p)
	return f.File.Write(p, offset, pageSize)
}

const (
	stateKey     = "libsql/file"
	stateVersion = 1
	// ioSize is how much of the file is read or written at a time.
	ioSize = 256 << 10
	// trustStampFrom is the size from which an unchanged stamp spares a file
	// from being read through when it is opened.
	trustStampFrom = 64 << 20
)

// fileState is what the file should hold. It is kept in the log's state.
type fileState struct {
	// applied is the last entry that a finished checkpoint wrote.
	applied         uint64
	pageSize, pages uint32
	// hash sums a hash of each page. While a checkpoint through entry target
	// is under way, it leaves out the pages which that may change.
	hash, target uint64
	stamp        string
	// restoring says that a raft snapshot is replacing the file.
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

// save stores s durably, and with it every entry before.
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

// hashPage gives 0 for a page of zeros, so that holes need no accounting.
func hashPage(number uint32, page []byte) uint64 {
	if bytes.Equal(page, zeroPage[:len(page)]) {
		return 0
	}
	return xxhash.Sum64(page) * (2*uint64(number) + 1)
}

// hashFile sums the hashes of the pages from first to last that skip allows.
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

// Adopt takes the file as the start of a replicated database that has none yet.
// It must be empty, as it is on every other node.
func (db *DB) Adopt() error {
	db.checkpointing.Lock()
	defer db.checkpointing.Unlock()
	if db.saved.applied > 0 || db.saved.target > 0 || db.saved.restoring {
		return nil
	}
	if err := db.adoptFile(true); err != nil || db.saved.pages <= 1 {
		return err
	}
	return fmt.Errorf("%w: the database file has data that did not come through raft; a node starts without one", walstore.ErrInvalid)
}

// adoptFile records the file as it is. There are no frames that it must match.
func (db *DB) adoptFile(rewritten bool) error {
	header := make([]byte, fileHeaderSize)
	size, err := db.file.Size()
	if err = errors.Join(err, db.file.Read(header, 0)); err != nil {
		return err
	}
	s := fileState{applied: db.saved.applied, pageSize: uint32(binary.BigEndian.Uint16(header[pageSizeOffset:])), stamp: db.file.Stamp()}
	if s.pageSize == 1 {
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
	db.stamp, db.head = s.stamp, head{index: db.head.index, Header: frames.Header{PageSize: s.pageSize, PageCount: s.pages, Salt: db.head.Salt}}
	return nil
}

// recordFile completes s with the file's hash, and saves it if it is new.
func (db *DB) recordFile(s fileState, size int64, rewritten bool) (err error) {
	if db.readOnly() {
		return nil
	}
	if rewritten || s != db.saved || s.stamp == "" || size < trustStampFrom {
		if s.hash, err = db.hashFile(s.pageSize, 1, s.pages, nil); err != nil {
			return err
		}
	}
	if s == db.saved {
		return nil
	}
	// Recovery will hold the file to this hash, so it must be durable.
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
	if filePages < int64(pages) || s.target == 0 && filePages != int64(pages) {
		return ErrChanged
	}
	hash, err := db.hashFile(s.pageSize, 1, pages, skip)
	if err == nil && hash != s.hash {
		return ErrChanged
	}
	return err
}
