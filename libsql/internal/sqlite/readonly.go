//go:build cgo

package sqlite

// A database that only readers have open holds a shared lock on its file, which
// keeps out the writers of this driver and of rollback journals, and has its store
// open read-only. A writer of this process promotes it under the readers. Nothing
// can keep out a writer with the stock WAL, so readers watch for one.

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/libsql/internal/wal"
)

// codeHotJournal is SQLITE_READONLY_ROLLBACK, and codeReadOnlyDirectory says that
// no journal can be made.
const (
	codeHotJournal        = codeReadOnly | 3<<8
	codeReadOnlyDirectory = codeReadOnly | 6<<8
)

func errReadOnly() error { return NewError(codeReadOnly, walstore.ErrReadOnly) }

func errUnrecovered(code int, file string) error {
	return NewError(code, fmt.Errorf("%s holds changes that only a writer can recover; open the database for writing once", file))
}

func errOutdated(path string) error {
	return NewError(codeCantOpen, fmt.Errorf("%s was changed by another program while it was open for reading; a new connection reads it as it is now", path))
}

func writeAccess(path string) error {
	return unix.Faccessat(unix.AT_FDCWD, path, unix.W_OK, unix.AT_EACCESS)
}

func isRefusal(err error) bool { return errors.Is(err, fs.ErrPermission) || errors.Is(err, unix.EROFS) }

// isProtected reports whether a database exists that this process may only read.
func isProtected(path string, config *Config) bool {
	if config.Log != nil {
		return false
	}
	if err := writeAccess(path); err != nil {
		return isRefusal(err)
	}
	dir := filepath.Dir(path)
	if config.Store != nil || !isRefusal(writeAccess(dir)) {
		return false
	}
	// A directory that is merely another user's need not change once the store is there.
	info, err := os.Stat(dir)
	closedToAll := err == nil && info.Mode()&0o222 == 0
	return closedToAll || writeAccess(path+StoreSuffix) != nil
}

// lookout notices writers that the shared lock does not keep out.
type lookout struct {
	vfs        vfs
	file, mark sighting
}

// sighting is a file as it was, with a nil info if it was missing.
type sighting struct {
	path string
	info fs.FileInfo
}

// The steps in which file systems count time.
const fineTick, coarseTick = 20 * time.Millisecond, 2 * time.Second

// sight returns once a write to the file would give it another time.
func sight(path string) sighting {
	info, err := os.Stat(path)
	if err != nil {
		return sighting{path: path}
	}
	tick := fineTick
	if info.ModTime().Nanosecond() == 0 {
		tick = coarseTick
	}
	if age := time.Since(info.ModTime()); age.Abs() < tick {
		time.Sleep(tick - age)
	}
	return sighting{path, info}
}

func (s sighting) changed() bool {
	now, err := os.Stat(s.path)
	if err != nil || s.info == nil {
		return (err != nil) != (s.info == nil)
	}
	return !os.SameFile(now, s.info) || now.Size() != s.info.Size() || !now.ModTime().Equal(s.info.ModTime())
}

// newLookout also watches the store's tail mark, which every writer of the store
// renews, in case the lock is lost or does not reach that writer.
func newLookout(v vfs, path string) *lookout {
	return &lookout{vfs: v, file: sight(path), mark: sight(filepath.Join(path+StoreSuffix, disk.MarkNames[0]))}
}

// check looks at the -wal first, since a checkpoint empties that last.
func (w *lookout) check() error {
	if stock := w.file.path + "-wal"; w.vfs.exists(stock) {
		return errUnrecovered(codeCantOpen, stock)
	}
	if w.file.changed() || w.mark.changed() {
		return errOutdated(w.file.path)
	}
	return nil
}

// checkCurrent fails if a snapshot that began now could miss a commit. The pool
// then drops the connection, and the next one opens the database anew.
func (a *attachment) checkCurrent() (err error) {
	switch d := a.db; {
	case !a.readOnly:
	case a.locks != d.locks:
		err = errOutdated(d.path)
	case d.lookout != nil:
		err = d.lookout.check()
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
	overwritten := a.wal != nil && d.lookout != nil && d.lookout.file.changed()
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
	if err := d.file.lock(lockShared); err != nil {
		return err
	}
	d.lookout = newLookout(d.config.vfs, d.path)
	if err := d.lookout.check(); err != nil {
		return err
	}
	if d.config.Store == nil {
		d.owned, err = walstore.Open(d.path+StoreSuffix, walstore.ReadOnly())
		if errors.Is(err, fs.ErrPermission) {
			return NewError(codeCantOpen, fmt.Errorf("the store may hold transactions, and cannot be read: %w", err))
		} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	if err := d.ownLog(false); err != nil {
		return err
	}
	if d.wal, err = wal.OpenReadOnly(d.log, d.file); err != nil {
		return fmt.Errorf("%s: %w", d.path, err)
	}
	return nil
}

// promote lets a writer into a database that readers have open.
func (d *database) promote(config *Config) error {
	if err := d.file.reopenForWriting(config.vfs); err != nil {
		return err
	}
	if err := d.file.lock(lockExclusive); err != nil {
		return errors.Join(err, d.file.unlock(lockShared))
	}
	if d.lookout.check() != nil {
		return d.reopen(config, openReadWrite)
	}
	if old := d.owned; config.Store == nil {
		store, err := openStore(d.path, true)
		if err != nil {
			return errors.Join(err, d.file.unlock(lockShared))
		}
		if old != nil {
			defer old.Close() // it has nothing to write
		}
		d.owned, d.log = store, nil
	}
	d.config, d.lookout = config, nil
	err := d.ownLog(true)
	if err == nil {
		err = d.wal.Promote(d.log, d.walFile(), d.walOptions())
	}
	if err != nil {
		return errors.Join(fmt.Errorf("%s: %w", d.path, err), d.close())
	}
	return nil
}
