//go:build unix

package directio

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"

	"golang.org/x/sys/unix"
)

const lockName = "LOCK"

// dirLock is the exclusive lock of a store, which consists of two flocks.
//
//   - One is on the directory. It cannot be deleted and needs no disk space, but NFS and
//     FUSE enforce it only within one mount.
//   - The other is on the file LOCK, and is passed on to a file server. We never remove
//     that file: a process that had just opened it would lock an unlinked file.
type dirLock struct {
	mu    sync.Mutex
	onDir bool
	// file is the lock file, or nil while it cannot be created. lockedStat is its status
	// when it was locked.
	file       *os.File
	lockedStat unix.Stat_t
	// lost is set once another process has taken the lock, and released by Close.
	lost, released bool
}

func flock(f *os.File, how int) error {
	err := control(f, func(fd int) error { return unix.Flock(fd, how|unix.LOCK_NB) })
	// SMB answers EACCES.
	if errors.Is(err, unix.EWOULDBLOCK) || errors.Is(err, unix.EACCES) {
		return ErrLocked
	}
	return pathError("flock", f.Name(), err)
}

func (d *dirHandle) lockPath() string { return filepath.Join(d.path, lockName) }

func (d *dirHandle) takeLock(findOwnership func(*dirHandle) (ownership, error)) error {
	err := flock(d.dir, unix.LOCK_EX)
	if errors.Is(err, ErrLocked) {
		return err
	}
	d.lock.onDir = err == nil
	if d.ownership, err = findOwnership(d); err != nil {
		return err
	}
	f, err := d.openLockFile()
	if errors.Is(err, fs.ErrNotExist) {
		f, err = d.createLockFile()
		cannotMake := errors.Is(err, ErrNoSpace) || errors.Is(err, unix.EROFS) || errors.Is(err, fs.ErrPermission)
		if cannotMake && d.lock.onDir {
			return nil // RefreshLock creates the file later
		}
	}
	if errors.Is(err, fs.ErrExist) {
		f, err = d.openLockFile()
	}
	if err != nil {
		return fmt.Errorf("lock file: %w", err)
	}
	return d.lockFile(f)
}

// openLockFile opens the lock file, for writing if it may, since NFS locks only such
// files.
func (d *dirHandle) openLockFile() (*os.File, error) {
	f, err := osFS{d}.open(d.lockPath(), unix.O_RDWR, 0)
	if errors.Is(err, fs.ErrPermission) || errors.Is(err, unix.EROFS) {
		return osFS{d}.open(d.lockPath(), unix.O_RDONLY, 0)
	}
	return f, err
}

// createLockFile creates the lock file so that everyone who can use the directory can lock
// it, whichever user runs this.
func (d *dirHandle) createLockFile() (*os.File, error) {
	dir, err := fstat(d.dir)
	if err != nil {
		return nil, err
	}
	// With mode 0644, others can read and lock the file even if we crash before the chown.
	f, err := osFS{d}.open(d.lockPath(), unix.O_RDWR|unix.O_CREAT|unix.O_EXCL, 0o644)
	if err != nil {
		return nil, wrapNoSpace(err)
	}
	if d.ownership.perm != 0 {
		d.ownership.applyExact(f)
		return f, nil
	}
	owner := d.ownership.user
	group := int(dir.Gid)
	perm := 0o600 | fs.FileMode(dir.Mode)&0o066
	if owner == unchanged {
		owner = int(dir.Uid)
	}
	if d.ownership.shared {
		group = d.ownership.group
		perm |= 0o060
	}
	gotGroup := f.Chown(unchanged, group) == nil
	gotOwner := f.Chown(owner, unchanged) == nil
	if !gotOwner || !gotGroup {
		// The directory's owner or group counts as "others" for this file, and must still
		// be able to read it.
		perm |= 0o044
	}
	_ = f.Chmod(perm)
	return f, nil
}

// lockFile makes f the lock file, in place of any earlier one, and locks it.
func (d *dirHandle) lockFile(f *os.File) error {
	l := &d.lock
	if l.file != nil {
		_ = l.file.Close()
	}
	l.file = f
	err := flock(f, unix.LOCK_EX)
	// NFS returns EBADF for a file that is open read-only. Such a user cannot write to the
	// store either, so the directory's lock is enough.
	unavailable := errors.Is(err, errors.ErrUnsupported) || errors.Is(err, unix.EBADF)
	if unavailable && l.onDir {
		err = nil
	}
	if err == nil {
		l.lockedStat, err = fstat(f)
	}
	return err
}

// RefreshLock recreates the lock file if it was deleted, and reports whether the lock is
// still held. It is lost once another process, on another mount, has created a lock file
// of its own.
func (d *dirHandle) RefreshLock() bool {
	l := &d.lock
	l.mu.Lock()
	defer l.mu.Unlock()
	unlocked := l.released || !l.onDir && l.file == nil
	if unlocked || l.lost {
		return !l.lost
	}
	named, err := osFS{d}.stat(d.lockPath(), 0)
	if err == nil {
		l.lost = l.isAnotherFile(&named)
	} else if errors.Is(err, fs.ErrNotExist) {
		if f, err := d.createLockFile(); err == nil {
			l.lost = errors.Is(d.lockFile(f), ErrLocked)
		}
	}
	return !l.lost
}

// isAnotherFile reports whether the file now named LOCK differs from the one that was
// locked.
func (l *dirLock) isAnotherFile(named *unix.Stat_t) bool {
	if l.file == nil {
		return true
	}
	// FUSE may look up an open file by its name, so a new fstat would describe the
	// replacement. The modification time tells a replacement from a file whose inode
	// number has only changed.
	known := l.lockedStat.Ino != 0
	return known && !sameFile(named, &l.lockedStat) && named.Mtim != l.lockedStat.Mtim
}

// releaseLock unlocks before it closes, because a child between fork and exec
// shares the descriptors and would keep the locks alive.
func (d *dirHandle) releaseLock() (err error) {
	l := &d.lock
	l.mu.Lock()
	defer l.mu.Unlock()
	l.released = true
	if l.file != nil {
		// The file may be gone, or never have been locked.
		_ = flock(l.file, unix.LOCK_UN)
		_ = l.file.Close()
	}
	if l.onDir {
		err = flock(d.dir, unix.LOCK_UN)
	}
	return err
}
