//go:build cgo

package sqlite

// The process locks a database file through a filelock.File, in place of the VFS, whose POSIX locks
// would be lost if the program closed any descriptor of the file. The VFS's locks remain for a VFS
// that may lock in another way, and for a system without OFD locks.

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/libsql/internal/filelock"
)

// ofdVFSes are those of SQLite's own VFSes that take POSIX locks or none.
var ofdVFSes = []string{"unix", "unix-excl", "unix-posix", "unix-none"}

// openOSLock sets f.osLock if it can be used. It must precede the VFS's opening of the file.
func (f *dbFile) openOSLock(vfsName string, flags int) error {
	// The default VFS is the library's layer for encryption over unix. It passes locks on unchanged.
	if !slices.Contains(ofdVFSes, strings.TrimPrefix(vfsName, "multipleciphers-")) {
		return nil
	}
	flag := os.O_RDONLY
	if flags&openReadWrite != 0 {
		flag = os.O_RDWR
	}
	if flags&openCreate != 0 {
		flag |= os.O_CREATE
	}
	lock, err := filelock.Open(f.path, flag)
	switch {
	case errors.Is(err, errors.ErrUnsupported):
		return nil
	case err != nil:
		return NewError(codeCantOpen, fmt.Errorf("%w: %w", openFailure(f.path, flags), err))
	case flag != os.O_RDONLY && lock.LockedInProcess():
		// Give up before the VFS opens the file, since closing it would drop that other lock.
		lock.Close()
		return fmt.Errorf("%s is open in this process through another driver: %w", f.path, walstore.ErrLocked)
	}
	f.osLock = lock
	return nil
}

// takeOSLock is dbFile.lock for a file that has an osLock.
func (f *dbFile) takeOSLock(level int) error {
	taken, err := f.osLock.Lock(level)
	switch {
	case err != nil:
		return err
	case !taken:
		return fmt.Errorf("%s: %w", f.path, walstore.ErrLocked)
	case !f.osLock.IsAt(f.path):
		return fmt.Errorf("%s was replaced while it was being opened: %w", f.path, walstore.ErrLocked)
	}
	return nil
}

// IsLocked reports whether some process is known to hold one of SQLite's locks on a file.
func IsLocked(path string) bool {
	lock, err := filelock.Open(path, os.O_RDONLY)
	if err != nil {
		return false
	}
	defer lock.Close()
	return lock.IsLocked()
}
