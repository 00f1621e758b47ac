package directio

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/windows"
)

// dirHandle is an open directory. Windows lets nobody move or remove it, or a directory
// above it. So final, its path with all links resolved, stays valid.
type dirHandle struct {
	path, final string
	dir         *os.File
	// lock is the lock file, opened without sharing, or nil.
	lock *os.File
}

func pinDir(path string, lock bool, _ func(string) bool) (*dirHandle, error) {
	const share = shareAll &^ windows.FILE_SHARE_DELETE
	dir, err := createFile(path, windows.GENERIC_READ, share, windows.OPEN_EXISTING, windows.FILE_FLAG_BACKUP_SEMANTICS)
	if err != nil {
		return nil, err
	}
	d := &dirHandle{path: path, final: finalPath(dir), dir: dir}
	if !lock {
		return d, nil
	}
	d.lock, err = createFile(filepath.Join(d.final, "LOCK"), windows.GENERIC_WRITE, 0, windows.OPEN_ALWAYS, windows.FILE_ATTRIBUTE_NORMAL)
	if err == nil {
		return d, nil
	}
	_ = dir.Close()
	if errors.Is(err, windows.ERROR_SHARING_VIOLATION) {
		return nil, ErrLocked
	}
	return nil, wrapNoSpace(err)
}

// finalPath returns f's path without links, or as it was opened where the
// volume cannot tell.
func finalPath(f *os.File) string {
	buf := make([]uint16, windows.MAX_LONG_PATH)
	n, err := windows.GetFinalPathNameByHandle(windows.Handle(f.Fd()), &buf[0], uint32(len(buf)), 0)
	if err != nil || int(n) >= len(buf) {
		return f.Name()
	}
	return windows.UTF16ToString(buf[:n])
}

func (d *dirHandle) Close() error {
	if d.lock == nil {
		return d.dir.Close()
	}
	return errors.Join(d.lock.Close(), d.dir.Close())
}

// AtOriginalPath reports whether the directory is still at the path where it was opened.
func (d *dirHandle) AtOriginalPath() (bool, error) { return osFS{}.resolvesTo(d.path, d.dir) }

// RefreshLock reports that the lock is still held, since its file cannot be deleted.
func (d *dirHandle) RefreshLock() bool { return true }

// FreeSpace returns the bytes that this user can still write in the directory.
func (d *dirHandle) FreeSpace(string) (int64, error) { return osFS{d}.FreeSpace(d.path) }

func (o osFS) resolve(path string) string {
	if name, ok := o.relativeName(path); ok {
		return filepath.Join(o.pinned.final, name)
	}
	return path
}

func (o osFS) resolvesTo(path string, f *os.File) (bool, error) {
	// After os.Stat, os.SameFile would fetch the file's id itself, and report a failure to
	// do so as a different file. So the file is opened here.
	named, err := createFile(o.resolve(path), 0, shareAll, windows.OPEN_EXISTING, windows.FILE_FLAG_BACKUP_SEMANTICS)
	// An unreachable share matches ErrNotExist too, and may come back.
	if errors.Is(err, fs.ErrNotExist) && !errors.Is(err, windows.ERROR_BAD_NETPATH) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	defer named.Close()
	a, errNamed := named.Stat()
	b, errOpen := f.Stat()
	if err := errors.Join(errNamed, errOpen); err != nil {
		return false, err
	}
	return os.SameFile(a, b), nil
}
