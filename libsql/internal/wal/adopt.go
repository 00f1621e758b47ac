package wal

import (
	"errors"
	"fmt"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/dbfile"
	"github.com/walstore/walstore/internal/frames"
)

// prepareFile makes the file the database that later frames build on. It keeps the record of the
// file, and so finds bit rot, unless there is a sign that the file was written. rewritten says that
// SQLite may have done so in this process. There must be no frames. The caller holds fileMu.
func (l *Local) prepareFile(rewritten bool) error {
	if l.table != nil && !rewritten {
		// The file has been locked since the table was loaded, so no program had the right to write it.
		s := l.saved
		s.stamp = l.stamp
		l.startFrom(s)
		return nil
	}
	// Exclusive locking mode also sets rewritten. SQLite can have left WAL mode only after an earlier connection.
	mayHaveLeftWAL := rewritten && l.table != nil
	l.setTable(nil)
	if !l.looksUnwritten(l.saved.stamp) {
		return l.adoptFile()
	}
	rebuild := !l.readOnly() || int64(l.saved.pages)*int64(l.saved.pageSize) <= maxReadOnlyRebuild
	table, err := l.loadTable(rebuild)
	switch {
	case errors.Is(err, ErrUnverifiable) && (mayHaveLeftWAL || !rebuild):
		return l.adoptFile()
	case errors.Is(err, ErrUnverifiable):
		return fmt.Errorf("%s: %w; restore a backup, or touch the file to accept it as it is", l.file.Path(), err)
	case err != nil:
		return err
	}
	// A write can leave the stamp as it was, if it comes within one tick of the file system's clock.
	rewritten, err = table.HeaderRewritten()
	if err == nil && !rewritten {
		l.setTable(table)
		l.startFrom(l.saved)
		return nil
	}
	table.Close()
	if err != nil {
		return err
	}
	return l.adoptFile()
}

// adoptFile records the file, whatever it holds. There must be no frames. The caller holds fileMu.
func (db *DB) adoptFile() error {
	header, err := dbfile.ReadHeader(db.file)
	if err != nil {
		return err
	}
	size, err := db.file.Size()
	if err != nil {
		return err
	}
	s := fileState{applied: db.saved.applied, pageSize: uint32(bigEndian.Uint16(header[pageSizeOffset:])), stamp: db.file.Stamp()}
	if s.pageSize == 1 { // SQLite's notation for 65536
		s.pageSize = frames.MaxPageSize
	}
	if !frames.ValidPageSize(s.pageSize) {
		return fmt.Errorf("%w: the database file has a page size of %d", walstore.ErrCorrupt, s.pageSize)
	}
	s.pages = uint32((size + int64(s.pageSize) - 1) / int64(s.pageSize))
	db.setTable(nil)
	if !db.readOnly() {
		if err := db.recordFile(s); err != nil {
			return err
		}
	}
	db.startFrom(s)
	return nil
}

// recordFile hashes the file's pages, completes s with their sum, and saves it.
func (db *DB) recordFile(s fileState) error {
	table := dbfile.New(db.tableConfig(s.pageSize))
	err := table.Resize(s.pages)
	if err == nil {
		err = table.Adopt()
	}
	s.hash = table.Sum()
	if err == nil && s != db.saved {
		// Recovery will compare the file with this sum, so the file must be durable first.
		if err = db.file.Sync(); err == nil {
			err = db.save(s)
		}
	}
	if err != nil {
		table.Close()
		return err
	}
	db.setTable(table)
	return nil
}

// startFrom makes the head the file that s describes.
func (db *DB) startFrom(s fileState) {
	db.mu.Lock()
	defer db.mu.Unlock()
	db.stamp, db.head = s.stamp, state{index: db.head.index, Header: frames.Header{PageSize: s.pageSize, PageCount: s.pages, Salt: db.head.Salt}}
}

// DescribesFile reports whether the record of the file still holds. The file is then in WAL mode
// whatever its header says, which may have rotted.
func (db *DB) DescribesFile() bool {
	db.fileMu.Lock()
	defer db.fileMu.Unlock()
	return db.backend.describesFile()
}

// describesFile is false while SQLite is free to write the file itself, and has done so.
func (l *Local) describesFile() bool { return l.InUse() || l.looksUnwritten(l.saved.stamp) }

// VerifyAll reads the whole file, and fails at its first damaged page. It must succeed before
// SQLite leaves WAL mode, after which it reads and writes the file without any verification.
func (db *DB) VerifyAll() error {
	db.fileMu.Lock()
	defer db.fileMu.Unlock()
	if db.table == nil {
		return nil
	}
	damaged, err := db.table.Scan(1, db.table.Pages())
	if err != nil || damaged.IsEmpty() {
		return err
	}
	db.noteDamage(db.table, damaged)
	return dbfile.PageDamage(db.table.DatabasePath, damaged.Minimum(), db.table.PageSize)
}
