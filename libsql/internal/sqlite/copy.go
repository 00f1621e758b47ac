package sqlite

// #include "abi.h"
// typedef struct sqlite3_backup sqlite3_backup;
// sqlite3_backup *sqlite3_backup_init(sqlite3 *, const char *, sqlite3 *, const char *);
// int sqlite3_backup_step(sqlite3_backup *, int);
// int sqlite3_backup_finish(sqlite3_backup *);
import "C"

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/libsql/internal/settings"
)

// CheckedCopy copies a database into an empty directory, with pages of the given
// size, and returns the copy's path. The copy is fit to replace c's replicated database: it agrees
// with c's functions. CheckedCopy refuses a damaged database, and does not change the original.
func (c *Connector) CheckedCopy(ctx context.Context, source, dir string, pageSize int) (path string, err error) {
	target, err := c.keepOpen()
	if err != nil {
		return "", err
	}
	functions := settings.Settings{LegacyFunctions: c.config.LegacyFunctions}
	from, err := openOriginal(source, c.config.LegacyFunctions)
	if err != nil {
		return "", err
	}
	defer func() { err = errors.Join(err, from.Close()) }()
	path = filepath.Join(dir, "copy.db")
	to, err := openConn(&Config{Settings: functions, Stock: true, vfs: from.config.vfs}, path)
	if err != nil {
		return "", err
	}
	defer func() { err = errors.Join(err, to.Close()) }()
	// A read transaction gives all steps of the copy the same snapshot.
	if err := from.run(ctx, "BEGIN; SELECT count(*) FROM sqlite_schema"); codeOf(err) == codeHotJournal {
		return "", errUnrecovered(codeHotJournal, source+"-journal")
	} else if err != nil {
		return "", err
	}
	const scratch = "PRAGMA synchronous=OFF; PRAGMA journal_mode=OFF"
	if err := to.run(ctx, scratch); err != nil {
		return "", err
	}
	if err := to.copyFrom(ctx, from); err != nil {
		return "", err
	}
	// The copy has taken on the original's journal mode, so set ours again.
	if err := to.run(ctx, "SELECT count(*) FROM sqlite_schema;"+scratch); err != nil {
		return "", err
	}
	if err := to.mendImport(ctx, target); err != nil {
		return "", err
	}
	had, err := to.inspect(ctx, source)
	if err != nil || had == pageSize {
		return path, err
	}
	// Unlike a plain VACUUM, this keeps every rowid.
	path = filepath.Join(dir, "converted.db")
	_, err = to.ExecContext(ctx, fmt.Sprintf("PRAGMA page_size=%d; VACUUM INTO ?", pageSize), unnamed([]driver.Value{path}))
	return path, err
}

// openOriginal opens a database for reading, with the transactions in its store or its -wal.
func openOriginal(source string, legacyFunctions bool) (*Conn, error) {
	info, err := os.Stat(source)
	if err != nil {
		return nil, err
	}
	// SQLite would take an empty file for an empty database.
	if !info.Mode().IsRegular() || info.Size() == 0 {
		return nil, fmt.Errorf("%w: it is empty or not a regular file", walstore.ErrInvalid)
	}
	c, err := NewConnector(Config{Settings: settings.Settings{
		Path: source, ReadOnly: true, BusyTimeout: settings.DefaultBusyTimeout, LegacyFunctions: legacyFunctions,
	}})
	if err != nil {
		return nil, err
	}
	_, noStore := os.Stat(c.path + StoreSuffix)
	c.config.Stock = noStore != nil && c.config.vfs.exists(c.path+"-wal")
	return openConn(&c.config, c.path)
}

func (c *Conn) copyFrom(ctx context.Context, from *Conn) error {
	const pagesAtATime = 1024
	backup := withCString("main", func(name *C.char) *C.sqlite3_backup { return C.sqlite3_backup_init(c.c.db, name, from.c.db, name) })
	if backup == nil {
		return c.check(codeCantOpen)
	}
	code := C.int(codeOK)
	for code == codeOK && ctx.Err() == nil {
		code = C.sqlite3_backup_step(backup, pagesAtATime)
	}
	return errors.Join(c.check(C.sqlite3_backup_finish(backup)), from.check(code), ctx.Err())
}

// inspect checks the integrity and the encoding of c, which is a copy of source, and returns its
// page size.
func (c *Conn) inspect(ctx context.Context, source string) (pageSize int, err error) {
	row := make([]driver.Value, 3)
	if err := c.stmtFor(ctx, "SELECT * FROM pragma_page_size, pragma_encoding, pragma_integrity_check(1)").queryRow(ctx, row); err != nil {
		return 0, err
	}
	if row[2] != "ok" {
		if err := c.confirmDamage(ctx, fmt.Sprint(row[2])); err != nil {
			return 0, err
		}
	}
	size, _ := row[0].(int64)
	info, err := os.Stat(source)
	switch {
	case err != nil:
		return 0, err
	case size == 0 || info.Size()%size != 0:
		return 0, NewError(codeCorrupt, errors.New("the file ends inside a page"))
	case row[1] != "UTF-8":
		// The connections that will read the imported pages cannot change their encoding.
		return 0, fmt.Errorf("%w: its text is %v, not UTF-8; dump it and load it into a new file first", walstore.ErrUnsupported, row[1])
	}
	return int(size), nil
}

// IsDamage reports whether err says that a file is corrupt or is not a database.
func IsDamage(err error) bool {
	coded, ok := asError(err)
	return ok && (coded.Code == codeCorrupt || coded.Code == codeNotADatabase)
}

// IsOpen reports whether this process has a file open as a database, under any name.
func IsOpen(file os.FileInfo) bool {
	databases.Lock()
	defer databases.Unlock()
	for path := range databases.open {
		if info, err := os.Stat(path); err == nil && os.SameFile(info, file) {
			return true
		}
	}
	return false
}
