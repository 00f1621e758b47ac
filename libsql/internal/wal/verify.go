package wal

// How pages of the file are verified
//
// The record of the file, in the log's state, holds the sum of the hashes of all pages, and a
// dbfile.Table that adds up to that sum holds each of them. SQLite gets every page through
// Conn.Read, and so do backups and raft snapshots. Conn.Read compares each page that comes from the
// file with its hash. When a checkpoint replaces a page, it takes the old hash from the table,
// so it neither reads a damaged page nor lets one into the sum.
//
// When a database is opened, a file that differs from its record has either rotted or been written
// by another program. Nothing else may write a replica's file, so there it is always damage, which
// heal.go mends. For a local database it depends on the stamp, which is the file's size and
// modification time, and on whether the log has frames that build on the file. To adopt a file is
// to hash it anew and accept it as it is.
//
//	                                        No frames            Frames
//	the stamp is the recorded one           damage               damage
//	... but SQLite has changed the header   the file is adopted  ErrChanged
//	the stamp differs                       the file is adopted  ErrChanged
//	a checkpoint was interrupted            does not occur       damage if few pages differ, or ErrChanged

import (
	"errors"
	"fmt"

	"github.com/RoaringBitmap/roaring/v2"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/dbfile"
)

// ErrUnverifiable reports a file that is damaged at pages which cannot be told from the sound ones.
var ErrUnverifiable = fmt.Errorf("%w: the database file does not match its checksum, and the hashes that would tell at which pages are lost", walstore.ErrCorrupt)

const (
	// maxReports bounds the damaged pages that are reported one by one to the store's logger and listener.
	maxReports = 16
	// maxReadOnlyRebuild is the size up to which a read-only database without frames rebuilds a
	// lost table. It cannot store the result, so it would read the whole file at every open.
	maxReadOnlyRebuild = 64 << 20
	// scrubStep is how many bytes a scrub reads at a time.
	scrubStep = 256 << 10
)

// pageError is the error for a page of the file that does not match its hash.
type pageError struct {
	error
	page uint32
}

func (e pageError) Unwrap() error { return e.error }

// readVerified fills dst with the start of a page of the file. table is nil only for a read-only
// database whose file has no usable record.
func (db *DB) readVerified(file dbfile.Reader, table *dbfile.Table, page, pageSize uint32, dst []byte) error {
	if len(dst) < int(pageSize) {
		whole := make([]byte, pageSize)
		if err := db.readVerified(file, table, page, pageSize, whole); err != nil {
			return err
		}
		copy(dst, whole)
		return nil
	}
	if file == nil {
		file = db.backend.reader(db.file)
	}
	dst = dst[:pageSize]
	if err := file.Read(dst, int64(page-1)*int64(pageSize)); err != nil || table == nil {
		return err
	}
	if ok, err := table.Matches(page, dst); ok || err != nil {
		return err
	}
	clear(dst)
	db.noteDamage(table, roaring.BitmapOf(page))
	return pageError{dbfile.PageDamage(table.DatabasePath, page, pageSize), page}
}

// noteDamage adds to the pages that are known to be damaged, and reports the new ones.
func (db *DB) noteDamage(table *dbfile.Table, pages *roaring.Bitmap) {
	db.mu.Lock()
	if db.table != table {
		db.mu.Unlock()
		return // the file has been replaced or closed since it was read
	}
	fresh := roaring.AndNot(pages, &db.damaged)
	known := db.damaged.GetCardinality()
	db.damaged.Or(fresh)
	db.mu.Unlock()
	for it := fresh.Iterator(); it.HasNext() && known < maxReports; known++ {
		db.log.ReportDamage(dbfile.PageDamage(table.DatabasePath, it.Next(), table.PageSize))
	}
	if !fresh.IsEmpty() {
		db.backend.damageFound()
	}
}

func (db *DB) tableConfig(pageSize uint32) dbfile.Config {
	config := dbfile.Config{ReadOnly: db.readOnly(), Database: db.backend.reader(db.file), DatabasePath: db.file.Path(), PageSize: pageSize}
	if dir, name := db.log.Location(); dir.FS != nil {
		config.FS, config.Path = dir.FS, dir.File(dbfile.TableName(name))
	}
	return config
}

// setTable puts a table in use, or none, and forgets all damage. The caller holds fileMu.
func (db *DB) setTable(table *dbfile.Table) {
	hadTable := db.table != nil
	db.table.Close()
	db.mu.Lock()
	db.table = table
	db.damaged.Clear()
	db.mu.Unlock()
	if table != nil {
		table.Flush()
		db.log.SetScrub(db.scrub)
	} else if hadTable {
		db.log.SetScrub(nil)
	}
}

// loadTable returns a table that adds up to the saved state, or ErrUnverifiable. Without
// rebuild it does not read the database file to get one.
func (db *DB) loadTable(rebuild bool) (*dbfile.Table, error) {
	s := db.saved
	table, err := dbfile.Load(db.tableConfig(s.pageSize), s.pages)
	if err != nil {
		return nil, err
	}
	err = db.excludeUnfinished(table)
	addsUp := table.Sum() == s.hash
	if err == nil && !addsUp && rebuild {
		addsUp, err = table.Rebuild(s.hash)
	}
	if err == nil && !addsUp {
		err = ErrUnverifiable
	}
	if err != nil {
		table.Close()
		return nil, err
	}
	return table, nil
}

// excludeUnfinished takes out of a table the pages that the saved hash leaves out.
func (db *DB) excludeUnfinished(table *dbfile.Table) error {
	if db.saved.target == 0 {
		return nil
	}
	p := db.plan(db.saved.target)
	return table.Exclude(p.dirty, p.pageCount)
}

// looksUnwritten reports whether the file has the stamp, and is still in WAL mode.
func (db *DB) looksUnwritten(stamp string) bool {
	if stamp == "" || db.file.Stamp() != stamp {
		return false
	}
	header, err := dbfile.ReadHeader(db.file)
	return err != nil || !header.LeftWALMode()
}

// verifyFile reads the whole file, which frames are to be laid over. It notes the damaged pages,
// or fails with ErrChanged if it is not the file that they were written for. The caller holds fileMu.
func (db *DB) verifyFile() error {
	if db.saved.pageSize == 0 {
		return fmt.Errorf("%w: the log has frames but no record of their file", walstore.ErrCorrupt)
	}
	if err := db.backend.checkFileSize(); err != nil {
		return err
	}
	if db.table == nil {
		table, err := db.loadTable(true)
		if errors.Is(err, ErrUnverifiable) {
			return db.backend.explainMismatch(nil)
		} else if err != nil {
			return err
		}
		db.setTable(table)
	}
	damaged, err := db.table.Scan(1, db.table.Pages())
	if err != nil {
		return err
	}
	db.mu.Lock()
	damaged.AndNot(&db.damaged)
	db.mu.Unlock()
	if damaged.IsEmpty() {
		return nil
	}
	if err := db.backend.explainMismatch(damaged); err != nil {
		return err
	}
	db.noteDamage(db.table, damaged)
	return nil
}

func (*Local) reader(file dbfile.Reader) dbfile.Reader { return file }

// checkFileSize refuses a file whose size is not the recorded one.
func (l *Local) checkFileSize() error {
	s := l.saved
	size, err := l.file.Size()
	if err != nil {
		return err
	}
	filePages := (size + int64(s.pageSize) - 1) / int64(s.pageSize)
	fits := filePages == int64(s.pages)
	if s.target != 0 {
		// The unfinished checkpoint may have extended the file, or cut it.
		fits = filePages >= int64(min(s.pages, l.plan(s.target).pageCount))
	}
	if !fits {
		return ErrChanged
	}
	return nil
}

func (l *Local) explainMismatch(differing *roaring.Bitmap) error {
	unwritten := l.looksUnwritten(l.saved.stamp)
	if differing == nil && (unwritten || l.saved.target != 0) {
		return fmt.Errorf("%w, or %w", ErrChanged, ErrUnverifiable)
	} else if differing == nil {
		return ErrChanged
	}
	rewritten, err := l.table.HeaderRewritten()
	if err != nil {
		return err
	}
	// An interrupted checkpoint has changed the stamp itself. Another file would differ in most pages.
	fewAfterCrash := l.saved.target != 0 && differing.GetCardinality()*10 <= uint64(l.table.Pages())
	if rewritten || !unwritten && !fewAfterCrash {
		return fmt.Errorf("%w: page %d is the first that differs", ErrChanged, differing.Minimum())
	}
	return nil
}

// scrub verifies the whole file for the store's scrubber. It calls pace before each read.
func (db *DB) scrub(pace func(bytes int) error) error {
	for first := int64(1); ; {
		if err := pace(scrubStep); err != nil {
			return err
		}
		db.mu.RLock()
		table, pages := db.table, int64(db.head.PageCount)
		db.mu.RUnlock()
		if table == nil || first > pages {
			return nil
		}
		last := min(first+scrubStep/int64(table.PageSize)-1, pages)
		// This takes no lock, so that it never makes a checkpoint busy. It can be wrong beside one.
		if suspects, err := table.Scan(uint32(first), uint32(last)); err != nil || !suspects.IsEmpty() {
			if err := db.scrubLocked(uint32(first), uint32(last)); err != nil {
				return err
			}
		}
		first = last + 1
	}
}

func (db *DB) scrubLocked(first, last uint32) error {
	db.fileMu.Lock()
	defer db.fileMu.Unlock()
	halfWritten := db.saved.target != 0 || db.saved.restoring
	if db.table == nil || halfWritten || !db.backend.describesFile() {
		return nil
	}
	damaged, err := db.table.Scan(first, min(last, db.table.Pages()))
	if err == nil {
		db.noteDamage(db.table, damaged)
	}
	return err
}

// ReleaseFile ends all use of the file, and closes the table. The connections must be closed, or
// never read again.
func (db *DB) ReleaseFile() {
	db.fileMu.Lock()
	defer db.fileMu.Unlock()
	db.setTable(nil)
}
