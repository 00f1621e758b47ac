//go:build unix

package directio

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

var noSpaceErrors = [...]error{unix.ENOSPC, unix.EDQUOT, unix.EFBIG}

func rename(from, to string) error { return os.Rename(from, to) }

func openFile(path string, flag Flag) (*os.File, error) {
	mode := unix.O_RDONLY
	if flag&(Write|Create) != 0 {
		mode = unix.O_RDWR
	}
	if flag&Create != 0 {
		mode |= unix.O_CREAT
	}
	if flag&Synced != 0 {
		mode |= syncedOpenFlag
	}
	// O_NONBLOCK keeps a stray FIFO from hanging the open. It means nothing
	// for a regular file.
	return os.OpenFile(path, mode|unix.O_NONBLOCK, 0o600)
}

// call runs a system call on the descriptor, which Close cannot take away
// meanwhile.
func (f *osFile) call(op string, fn func(fd int) error) error {
	raw, err := f.f.SyscallConn()
	if err != nil {
		return err
	}
	var failed error
	if err := raw.Control(func(fd uintptr) {
		for failed = fn(int(fd)); errors.Is(failed, unix.EINTR); {
			failed = fn(int(fd))
		}
	}); err != nil {
		return err
	}
	return f.wrap(op, failed)
}

func (f *osFile) wrap(op string, err error) error {
	if err == nil {
		return nil
	}
	return classify(&fs.PathError{Op: op, Path: f.f.Name(), Err: err})
}

func (osFS) SyncDir(dir string) error {
	d, err := os.Open(dir)
	if err != nil {
		return err
	}
	return classify(errors.Join(d.Sync(), d.Close()))
}

// Lock locks the directory itself, which leaves no lock file for an operator
// to delete under a running process. NFS cannot do that and gets a file.
func (osFS) Lock(dir string) (io.Closer, error) {
	l, err := flock(dir, os.O_RDONLY)
	if err != nil && !errors.Is(err, ErrLocked) {
		return flock(filepath.Join(dir, "LOCK"), os.O_RDWR|os.O_CREATE)
	}
	return l, err
}

type unixLock struct{ file osFile }

func flock(path string, mode int) (io.Closer, error) {
	f, err := os.OpenFile(path, mode, 0o600)
	if err != nil {
		return nil, err
	}
	l := &unixLock{osFile{f: f}}
	err = l.file.call("flock", func(fd int) error { return unix.Flock(fd, unix.LOCK_EX|unix.LOCK_NB) })
	if err == nil {
		return l, nil
	}
	_ = f.Close()
	if errors.Is(err, unix.EWOULDBLOCK) {
		return nil, ErrLocked
	}
	return nil, err
}

// Close unlocks first, because a child between fork and exec shares the
// descriptor and would keep the lock alive.
func (l *unixLock) Close() error {
	err := l.file.call("flock", func(fd int) error { return unix.Flock(fd, unix.LOCK_UN) })
	return errors.Join(err, l.file.Close())
}
