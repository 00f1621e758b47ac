package directio

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/windows"
)

// heldDir is an open directory. Windows lets nobody move or remove it, or a
// directory above it, so its path without links keeps leading to it.
type heldDir struct {
	path, final string
	dir         *os.File
	// lock is a file that is shared with nobody, or nil.
	lock *os.File
}

func hold(path string, lock bool, _ func(string) bool) (*heldDir, error) {
	const share = shareAll &^ windows.FILE_SHARE_DELETE
	dir, err := createFile(path, windows.GENERIC_READ, share, windows.OPEN_EXISTING, windows.FILE_FLAG_BACKUP_SEMANTICS)
	if err != nil {
		return nil, err
	}
	d := &heldDir{path: path, final: finalPath(dir), dir: dir}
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
	return nil, classify(err)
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

func (d *heldDir) Close() error {
	if d.lock == nil {
		return d.dir.Close()
	}
	return errors.Join(d.lock.Close(), d.dir.Close())
}

// InPlace reports whether the directory's path still leads to it.
func (d *heldDir) InPlace() (bool, error) { return leadsTo(d.path, d.dir) }

// KeepLock reports whether the lock still holds. Its file cannot be deleted.
func (d *heldDir) KeepLock() bool { return true }

// FreeSpace returns the bytes that this user can still write in the directory.
func (d *heldDir) FreeSpace(string) (int64, error) { return osFS{d}.FreeSpace(d.path) }

func (o osFS) resolve(path string) string {
	if name, ok := o.inside(path); ok {
		return filepath.Join(o.held.final, name)
	}
	return path
}

// Names reports whether path leads to f.
func (o osFS) Names(path string, f File) (bool, error) {
	file, ok := f.(*osFile)
	if !ok {
		return false, errors.ErrUnsupported
	}
	return leadsTo(o.resolve(path), file.f)
}

func leadsTo(path string, f *os.File) (bool, error) {
	// os.Stat would leave the file's identity for SameFile to fetch, which
	// takes a failure for a difference.
	named, err := createFile(path, 0, shareAll, windows.OPEN_EXISTING, windows.FILE_FLAG_BACKUP_SEMANTICS)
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
