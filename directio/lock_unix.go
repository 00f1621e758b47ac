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

// dirLock is two flocks. The one on the directory cannot be deleted and needs no
// room, but NFS and FUSE keep it within one mount. The one on a file reaches the
// server. The file is never removed, since an opener that had just found it
// would then lock a file without a name.
type dirLock struct {
	mu    sync.Mutex
	onDir bool
	// file is nil while it cannot be made, and found is how it was when locked.
	file  *os.File
	found unix.Stat_t
	// lost says that another opener has got in, and ended that Close was called.
	lost, ended bool
}

func flock(f *os.File, how int) error {
	err := control(f, func(fd int) error { return unix.Flock(fd, how|unix.LOCK_NB) })
	// SMB answers EACCES.
	if errors.Is(err, unix.EWOULDBLOCK) || errors.Is(err, unix.EACCES) {
		return ErrLocked
	}
	return pathError("flock", f.Name(), err)
}

func (d *heldDir) lockPath() string { return filepath.Join(d.path, lockName) }

func (d *heldDir) takeLock(findHeir func(*heldDir) (heir, error)) error {
	err := flock(d.dir, unix.LOCK_EX)
	if errors.Is(err, ErrLocked) {
		return err
	}
	d.lock.onDir = err == nil
	if d.heir, err = findHeir(d); err != nil {
		return err
	}
	f, err := d.openLockFile()
	if errors.Is(err, fs.ErrNotExist) {
		f, err = d.createLockFile()
		cannotMake := errors.Is(err, ErrNoSpace) || errors.Is(err, unix.EROFS) || errors.Is(err, fs.ErrPermission)
		if cannotMake && d.lock.onDir {
			return nil // KeepLock makes it once it can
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

// openLockFile prefers to open for writing, without which NFS does not lock.
func (d *heldDir) openLockFile() (*os.File, error) {
	f, err := osFS{d}.open(d.lockPath(), unix.O_RDWR, 0)
	if errors.Is(err, fs.ErrPermission) || errors.Is(err, unix.EROFS) {
		return osFS{d}.open(d.lockPath(), unix.O_RDONLY, 0)
	}
	return f, err
}

// createLockFile makes a file that is open to all who can use the directory,
// whoever makes it.
func (d *heldDir) createLockFile() (*os.File, error) {
	dir, err := fstat(d.dir)
	if err != nil {
		return nil, err
	}
	// If we die before the handover, others can still read it, and so lock it.
	f, err := osFS{d}.open(d.lockPath(), unix.O_RDWR|unix.O_CREAT|unix.O_EXCL, 0o644)
	if err != nil {
		return nil, classify(err)
	}
	if d.heir.perm != 0 {
		d.heir.impose(f)
		return f, nil
	}
	owner := d.heir.user
	group := int(dir.Gid)
	perm := 0o600 | fs.FileMode(dir.Mode)&0o066
	if owner == unchanged {
		owner = int(dir.Uid)
	}
	if d.heir.shared {
		group = d.heir.group
		perm = perm | 0o060
	}
	gotGroup := f.Chown(unchanged, group) == nil
	gotOwner := f.Chown(owner, unchanged) == nil
	if !gotOwner || !gotGroup {
		// The directory's owner or its group are now among the others.
		perm |= 0o044
	}
	_ = f.Chmod(perm)
	return f, nil
}

// lockFile makes f the lock file, in place of any earlier one, and locks it.
func (d *heldDir) lockFile(f *os.File) error {
	l := &d.lock
	if l.file != nil {
		_ = l.file.Close()
	}
	l.file = f
	err := flock(f, unix.LOCK_EX)
	// NFS answers EBADF to one who may only read, and so cannot be a writer.
	unavailable := errors.Is(err, errors.ErrUnsupported) || errors.Is(err, unix.EBADF)
	if unavailable && l.onDir {
		err = nil
	}
	if err == nil {
		l.found, err = fstat(f)
	}
	return err
}

// KeepLock makes the lock file anew if it is missing. It reports false once
// another opener has made one, and so has got in through another mount.
func (d *heldDir) KeepLock() bool {
	l := &d.lock
	l.mu.Lock()
	defer l.mu.Unlock()
	unlocked := l.ended || !l.onDir && l.file == nil
	if unlocked || l.lost {
		return !l.lost
	}
	named, err := osFS{d}.stat(d.lockPath(), 0)
	if err == nil {
		l.lost = l.isForeign(&named)
	} else if errors.Is(err, fs.ErrNotExist) {
		if f, err := d.createLockFile(); err == nil {
			l.lost = errors.Is(d.lockFile(f), ErrLocked)
		}
	}
	return !l.lost
}

func (l *dirLock) isForeign(named *unix.Stat_t) bool {
	if l.file == nil {
		return true
	}
	// FUSE may answer for an open file by its name, so asking it anew proves
	// nothing. The time tells another file from one that was only renumbered.
	known := l.found.Ino != 0
	return known && !sameFile(named, &l.found) && named.Mtim != l.found.Mtim
}

// releaseLock unlocks before it closes, because a child between fork and exec
// shares the descriptors and would keep the locks alive.
func (d *heldDir) releaseLock() (err error) {
	l := &d.lock
	l.mu.Lock()
	defer l.mu.Unlock()
	l.ended = true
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
