//go:build cgo

package sqlite

// A database that only readers have open holds a shared lock on its file, and has its store open
// read-only. The lock keeps out other processes that write with this driver or with a rollback
// journal. A writer in this process promotes the database, and the readers carry on.
//
// A writer with the stock WAL needs only a shared lock, so nothing keeps it out. Readers detect
// it instead, before each snapshot and after each read of the file, and then fail.

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/libsql/internal/filelock"
	"github.com/walstore/walstore/libsql/internal/filewatch"
	"github.com/walstore/walstore/libsql/internal/wal"
)

func errReadOnly() error { return NewError(CodeReadOnly, walstore.ErrReadOnly) }

func errUnrecovered(code int, file string) error {
	return NewError(code, fmt.Errorf("%s holds changes that only a writer can recover; open the database for writing once", file))
}

func errOutdated(path string) error {
	return NewError(codeCantOpen, fmt.Errorf("%s was changed by another program while it was open for reading; a new connection reads it as it is now", path))
}

func writeAccess(path string) error {
	return unix.Faccessat(unix.AT_FDCWD, path, unix.W_OK, unix.AT_EACCESS)
}

func isAccessDenied(err error) bool {
	return errors.Is(err, fs.ErrPermission) || errors.Is(err, unix.EROFS)
}

// isWriteProtected reports whether a database exists that this process may only read.
func isWriteProtected(path string, config *Config) bool {
	if config.Replica != nil {
		return false
	}
	if err := writeAccess(path); err != nil {
		return isAccessDenied(err)
	}
	dir := filepath.Dir(path)
	if config.Store != nil || !isAccessDenied(writeAccess(dir)) {
		return false
	}
	// The file is writable, but its directory is not. That is enough if a writable store exists,
	// unless the directory's mode shows that nobody is meant to write there.
	info, err := os.Stat(dir)
	closedToAll := err == nil && info.Mode()&0o222 == 0
	return closedToAll || writeAccess(path+StoreSuffix) != nil
}

// changeDetector notices the writers that the shared lock does not keep out. It watches the
// database file and the store's tail mark, which every writer of the store rewrites. The mark
// reveals a writer even if the lock on the file was lost.
type changeDetector struct{ file, mark filewatch.State }

// detectChange fails if another program has written to a read-only database. It looks at the -wal
// before the file, because a checkpoint writes the file and then empties the -wal. In the other
// order it could miss both.
func (d *database) detectChange() error {
	if stock := d.path + "-wal"; d.config.vfs.exists(stock) {
		return errUnrecovered(codeCantOpen, stock)
	}
	if d.detector.file.Changed() || d.detector.mark.Changed() {
		return errOutdated(d.path)
	}
	return nil
}

// checkUnchanged fails if a snapshot that began now could miss another program's commit. The pool
// then discards the connection, and the next one reopens the database.
func (a *attachment) checkUnchanged() (err error) {
	switch d := a.db; {
	case !a.readOnly:
	case a.locks != d.locks:
		err = errOutdated(d.path)
	case d.detector != nil:
		err = d.detectChange()
	}
	a.conn.bad = a.conn.bad || err != nil
	return err
}

// checkRead fails if what was just read may not belong to the snapshot.
func (a *attachment) checkRead() error {
	d := a.db
	if !a.readOnly {
		return nil
	}
	// Outside WAL mode the shared lock is enough.
	overwritten := a.wal != nil && d.detector != nil && d.detector.file.Changed()
	if a.locks != d.locks || overwritten {
		a.conn.bad = true
		return errOutdated(d.path)
	}
	return nil
}

func (d *database) openForReading() (err error) {
	if d.file, err = openDBFile(d.config.vfs, d.path, openReadOnly); err != nil {
		return err
	}
	if err := d.file.lock(filelock.Shared); err != nil {
		return err
	}
	d.detector = &changeDetector{filewatch.Stat(d.path), filewatch.Stat(filepath.Join(d.path+StoreSuffix, disk.MarkNames[0]))}
	if err := d.detectChange(); err != nil {
		return err
	}
	if d.config.Store == nil {
		d.store, err = walstore.Open(d.path+StoreSuffix, walstore.ReadOnly())
		if errors.Is(err, fs.ErrPermission) {
			return NewError(codeCantOpen, fmt.Errorf("the store may hold transactions, and cannot be read: %w", err))
		} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	if err := d.ownLog(false); err != nil {
		return err
	}
	return d.setLocal(wal.OpenReadOnly(d.log, d.file))
}

// promote makes a database writable while readers have it open.
func (d *database) promote(config *Config) error {
	if err := d.file.reopenForWriting(config.vfs); err != nil {
		return err
	}
	if err := d.file.lock(filelock.Exclusive); err != nil {
		return errors.Join(err, d.file.unlock(filelock.Shared))
	}
	if d.detectChange() != nil {
		return d.reopen(config, openReadWrite)
	}
	if old := d.store; config.Store == nil {
		store, err := openStore(d.path, true)
		if err != nil {
			return errors.Join(err, d.file.unlock(filelock.Shared))
		}
		if old != nil {
			defer old.Close() // it is read-only, so an error loses nothing
		}
		d.store, d.log = store, nil
	}
	d.config, d.detector = config, nil
	err := d.ownLog(true)
	if err == nil {
		err = d.local.Promote(d.log, d.walFile(), d.walOptions())
	}
	if err != nil {
		return errors.Join(fmt.Errorf("%s: %w", d.path, err), d.close())
	}
	d.watchFile()
	return nil
}
