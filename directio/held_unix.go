//go:build unix

package directio

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// heldDir is an open directory, and perhaps its lock.
type heldDir struct {
	// path is where the directory was when it was opened.
	path string
	dir  *os.File
	// heir is who gets the files that are made here.
	heir heir
	lock dirLock
}

func hold(path string, lock bool, model func(name string) bool) (*heldDir, error) {
	return holdFor(path, lock, func(d *heldDir) (heir, error) { return d.findHeir(model) })
}

// holdFor calls findHeir before it makes any file.
func holdFor(path string, lock bool, findHeir func(*heldDir) (heir, error)) (*heldDir, error) {
	dir, err := osFS{}.openDir(path)
	if err != nil {
		return nil, err
	}
	d := &heldDir{path: path, dir: dir, heir: noHeir}
	if !lock {
		return d, nil
	}
	if err := d.takeLock(findHeir); err != nil {
		_ = d.Close()
		return nil, err
	}
	return d, nil
}

func (d *heldDir) Close() error { return errors.Join(d.releaseLock(), d.dir.Close()) }

// InPlace reports whether the directory's path still leads to it.
func (d *heldDir) InPlace() (bool, error) { return leadsTo(d.path, d.dir) }

// FreeSpace returns the bytes that this user can still write in the directory.
func (d *heldDir) FreeSpace(string) (int64, error) { return freeSpace(d.dir) }

// Names reports whether path leads to f.
func (o osFS) Names(path string, f File) (bool, error) {
	file, ok := f.(*osFile)
	if !ok {
		return false, errors.ErrUnsupported
	}
	return o.leadsTo(path, file.f)
}

func leadsTo(path string, f *os.File) (bool, error) { return osFS{}.leadsTo(path, f) }

// leadsTo looks the name up. A count of links would not do: NFS and FUSE keep a
// deleted file that is open under another name. And it asks f anew, because some
// file systems renumber their files.
func (o osFS) leadsTo(path string, f *os.File) (bool, error) {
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
