//go:build unix

package directio

import (
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// unchanged is the id that chown leaves alone.
const unchanged = -1

// heir says who gets new files, so that what root or a member of the group makes
// in a store stays open to the store's user.
type heir struct {
	user, group int
	// shared says that the group may read and write.
	shared bool
	// perm, unless it is 0, is the permissions of every file.
	perm fs.FileMode
}

var noHeir = heir{user: unchanged, group: unchanged}

// findHeir looks at the files whose names model accepts. Only root can give a
// file away. Among several owners it prefers the directory's, and then the last.
func (d *heldDir) findHeir(model func(name string) bool) (heir, error) {
	h := noHeir
	if model == nil {
		return h, nil
	}
	dir, err := fstat(d.dir)
	if err != nil {
		return h, err
	}
	names, err := osFS{d}.List(d.path)
	root := os.Geteuid() == 0
	for _, name := range names {
		if !model(name) {
			continue
		}
		st, err := osFS{d}.stat(filepath.Join(d.path, name), unix.AT_SYMLINK_NOFOLLOW)
		if err != nil || st.Mode&unix.S_IFMT != unix.S_IFREG {
			continue
		}
		if root && st.Uid != 0 && h.user != int(dir.Uid) {
			h.user = int(st.Uid)
			if !h.shared {
				h.group = int(st.Gid)
			}
		}
		if st.Mode&0o060 == 0o060 {
			h.group, h.shared = int(st.Gid), true
		}
	}
	return h, err
}

// give does what it can: a file that we may not give away is still ours to use.
func (h heir) give(f *os.File, sharedPerm fs.FileMode) {
	if h.perm != 0 {
		h.impose(f)
		return
	}
	if f.Chown(unchanged, h.group) == nil && h.shared {
		_ = f.Chmod(sharedPerm)
	}
	if h.user != unchanged {
		_ = f.Chown(h.user, unchanged)
	}
}

func (o osFS) hasHeir(path string) bool {
	_, inside := o.inside(path)
	return inside && o.held.heir != noHeir
}

// handOverFile gives away a file that we made, now or just before a crash, but
// never one that a link leads to.
func (o osFS) handOverFile(f *os.File) {
	if !o.hasHeir(f.Name()) {
		return
	}
	st, err := fstat(f)
	if err == nil && st.Size == 0 && int(st.Uid) == os.Geteuid() && o.isOnlyName(f.Name(), f) {
		o.held.heir.give(f, 0o660)
	}
}

// isOnlyName reports whether path names f itself, and no hard link does too.
func (o osFS) isOnlyName(path string, f *os.File) bool {
	open, errOpen := fstat(f)
	named, errNamed := o.stat(path, unix.AT_SYMLINK_NOFOLLOW)
	if errOpen != nil || errNamed != nil || !sameFile(&open, &named) {
		return false
	}
	return open.Nlink == 1 || open.Mode&unix.S_IFMT == unix.S_IFDIR
}

func (o osFS) handOverDir(path string) {
	if !o.hasHeir(path) {
		return
	}
	if d, err := o.open(path, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW, 0); err == nil {
		o.held.heir.give(d, 0o770)
		_ = d.Close()
	}
}
