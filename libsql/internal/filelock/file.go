//go:build unix

package filelock

// Locks against other processes
//
// SQLite's unix VFS takes POSIX locks on 512 bytes of the database file. Those belong to the
// process, and the system drops them all when the process closes any descriptor of the file.
// A File locks the same bytes with open file description (OFD) locks, which belong to its own
// descriptor. They conflict with POSIX locks, even with those of the same process. So they keep
// out every copy of SQLite, and last until the File unlocks them.
//
// The same rule can hurt others: closing a File would drop the POSIX locks that another copy of
// SQLite holds in this process. While there are such locks, Close keeps the descriptor open.

import (
	"errors"
	"io/fs"
	"os"
	"slices"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"
)

// byteRange is a part of the database file.
type byteRange struct{ start, length int64 }

// The bytes that SQLite locks. A reader holds a read lock on sharedBytes, and takes one on
// pendingByte while it gets that. A writer holds a write lock on all of them.
var (
	pendingByte  = byteRange{1 << 30, 1}
	reservedByte = byteRange{1<<30 + 1, 1}
	writerBytes  = byteRange{1 << 30, 2}
	sharedBytes  = byteRange{1<<30 + 2, 510}
	allBytes     = byteRange{1 << 30, 512}
)

// File holds the operating system's lock on a database file.
type File struct {
	file     *os.File
	writable bool
}

// unclosed holds the Files, all unlocked, whose descriptors Close had to keep open.
var unclosed struct {
	sync.Mutex
	files []*File
}

// Open opens a file without locking it. flag is as for [os.OpenFile]. The error matches
// [errors.ErrUnsupported] if the system or the file system has no OFD locks.
func Open(path string, flag int) (*File, error) {
	writable := flag&os.O_RDWR != 0
	if f := reuse(path, writable); f != nil {
		return f, nil
	}
	file, err := os.OpenFile(path, flag, 0o644)
	if err != nil {
		return nil, err
	}
	f := &File{file, writable}
	if _, err := f.holder(allBytes); err != nil {
		if errors.Is(err, unix.EINVAL) {
			err = errors.ErrUnsupported
		}
		return nil, errors.Join(err, file.Close())
	}
	return f, nil
}

// reuse takes a File for path out of unclosed, or returns nil. So repeated attempts to open a
// file do not pile up descriptors.
func reuse(path string, writable bool) *File {
	unclosed.Lock()
	defer unclosed.Unlock()
	for i, f := range unclosed.files {
		if f.writable == writable && f.IsAt(path) {
			unclosed.files = slices.Delete(unclosed.files, i, i+1)
			return f
		}
	}
	return nil
}

// Close unlocks the file. It closes its descriptor, and those that earlier calls have kept,
// unless that would drop a POSIX lock.
func (f *File) Close() {
	// A child process shares the descriptor between its fork and its exec, so closing may not unlock.
	_ = f.Unlock(None)
	unclosed.Lock()
	defer unclosed.Unlock()
	unclosed.files = slices.DeleteFunc(append(unclosed.files, f), func(f *File) bool {
		if f.LockedInProcess() {
			return false
		}
		_ = f.file.Close() // nothing was written through it
		return true
	})
}

// Lock raises the lock to Shared or Exclusive without waiting, and reports whether it could.
func (f *File) Lock(level int) (bool, error) {
	var err error
	if level == Exclusive {
		err = f.set(unix.F_WRLCK, allBytes)
	} else if err = f.set(unix.F_RDLCK, pendingByte); err == nil {
		err = errors.Join(f.set(unix.F_RDLCK, sharedBytes), f.set(unix.F_UNLCK, pendingByte))
	}
	if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EACCES) {
		return false, nil
	}
	return err == nil, err
}

// Unlock lowers the lock to Shared or None.
func (f *File) Unlock(level int) error {
	if level == None {
		return f.set(unix.F_UNLCK, allBytes)
	}
	return errors.Join(f.set(unix.F_RDLCK, sharedBytes), f.set(unix.F_UNLCK, writerBytes))
}

// IsReserved reports whether anybody else has more than a shared lock.
func (f *File) IsReserved() (bool, error) {
	lock, err := f.holder(reservedByte)
	return err == nil && lock.Type != unix.F_UNLCK, err
}

// IsLocked reports whether anybody else has any lock.
func (f *File) IsLocked() bool {
	lock, err := f.holder(allBytes)
	return err == nil && lock.Type != unix.F_UNLCK
}

// LockedInProcess reports whether this process has a POSIX lock on the file. The system names
// only one holder, so the shared lock of another process can hide it.
func (f *File) LockedInProcess() bool {
	lock, err := f.holder(allBytes)
	return err == nil && lock.Type != unix.F_UNLCK && int(lock.Pid) == os.Getpid()
}

// IsAt reports whether path names the file.
func (f *File) IsAt(path string) bool {
	own, ownErr := f.file.Stat()
	named, err := os.Stat(path)
	return ownErr == nil && err == nil && os.SameFile(own, named)
}

// Stat describes the file, even if it has been removed.
func (f *File) Stat() (fs.FileInfo, error) { return f.file.Stat() }

// HasName reports whether the file is known to be in some directory still.
func (f *File) HasName() bool {
	info, err := f.file.Stat()
	return err == nil && info.Sys().(*syscall.Stat_t).Nlink > 0
}

func (f *File) set(kind int16, bytes byteRange) error {
	return f.fcntl(setLock, &unix.Flock_t{Type: kind, Start: bytes.start, Len: bytes.length})
}

// holder returns one of the locks that others have on the bytes. Its type is F_UNLCK if there is none.
func (f *File) holder(bytes byteRange) (unix.Flock_t, error) {
	lock := unix.Flock_t{Type: unix.F_WRLCK, Start: bytes.start, Len: bytes.length}
	err := f.fcntl(getLock, &lock)
	return lock, err
}

func (f *File) fcntl(command int, lock *unix.Flock_t) error {
	if err := unix.FcntlFlock(f.file.Fd(), command, lock); err != nil {
		return &fs.PathError{Op: "lock", Path: f.file.Name(), Err: err}
	}
	return nil
}
