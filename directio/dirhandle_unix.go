//go:build unix

package directio

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// dirHandle is an open directory and, if it was locked, its lock.
type dirHandle struct {
	// path is where the directory was when it was opened.
	path string
	dir  *os.File
	// ownership applies to the files that are created here.
	ownership ownership
	lock      dirLock
}

func pinDir(path string, lock bool, isStoreFile func(name string) bool) (*dirHandle, error) {
	return pinDirWith(path, lock, func(d *dirHandle) (ownership, error) { return d.findOwnership(isStoreFile) })
}

// pinDirWith opens a directory. If it is to be locked, findOwnership is called before the
// lock file is created.
func pinDirWith(path string, lock bool, findOwnership func(*dirHandle) (ownership, error)) (*dirHandle, error) {
	dir, err := osFS{}.openDir(path)
	if err != nil {
		return nil, err
	}
	d := &dirHandle{path: path, dir: dir, ownership: defaultOwnership}
	if !lock {
		return d, nil
	}
	if err := d.takeLock(findOwnership); err != nil {
		_ = d.Close()
		return nil, err
	}
	return d, nil
}

func (d *dirHandle) Close() error { return errors.Join(d.releaseLock(), d.dir.Close()) }

// AtOriginalPath reports whether the directory is still at the path where it was opened.
func (d *dirHandle) AtOriginalPath() (bool, error) { return osFS{}.resolvesTo(d.path, d.dir) }

// FreeSpace returns the bytes that this user can still write in the directory.
func (d *dirHandle) FreeSpace(string) (int64, error) { return freeSpace(d.dir) }

// resolvesTo compares the inode at path with that of f. Checking the link count of f would
// miss a deletion on NFS and FUSE, which keep an open file under a hidden name. f is
// examined on every call, because some file systems change inode numbers.
func (o osFS) resolvesTo(path string, f *os.File) (bool, error) {
	named, err := o.stat(path, 0)
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENOTDIR) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	open, err := fstat(f)
	if errors.Is(err, unix.ENOENT) {
		return false, nil // FUSE's answer for a deleted file
	}
	return err == nil && sameFile(&named, &open), err
}

func sameFile(a, b *unix.Stat_t) bool { return a.Dev == b.Dev && a.Ino == b.Ino }
