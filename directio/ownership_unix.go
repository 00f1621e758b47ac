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

// ownership is the owner, group and permissions for the new files of a store. Without it,
// files that root or an operator creates in a repair would lock out the service that owns
// the store.
type ownership struct {
	user, group int
	// shared says that the group may read and write.
	shared bool
	// perm, unless it is 0, is the exact permissions of every file, and overrides shared.
	perm fs.FileMode
}

// defaultOwnership leaves new files as the operating system creates them.
var defaultOwnership = ownership{user: unchanged, group: unchanged}

// findOwnership derives the ownership from the files that isStoreFile accepts. It chooses
// a user only if we are root, since nobody else can change an owner. Among several it
// prefers the directory's owner, and otherwise takes the last.
func (d *dirHandle) findOwnership(isStoreFile func(name string) bool) (ownership, error) {
	own := defaultOwnership
	if isStoreFile == nil {
		return own, nil
	}
	dir, err := fstat(d.dir)
	if err != nil {
		return own, err
	}
	names, err := osFS{d}.List(d.path)
	root := os.Geteuid() == 0
	for _, name := range names {
		if !isStoreFile(name) {
			continue
		}
		st, err := osFS{d}.stat(filepath.Join(d.path, name), unix.AT_SYMLINK_NOFOLLOW)
		if err != nil || st.Mode&unix.S_IFMT != unix.S_IFREG {
			continue
		}
		if root && st.Uid != 0 && own.user != int(dir.Uid) {
			own.user = int(st.Uid)
			if !own.shared {
				own.group = int(st.Gid)
			}
		}
		if st.Mode&0o060 == 0o060 {
			own.group, own.shared = int(st.Gid), true
		}
	}
	return own, err
}

// apply sets the ownership of f, with sharedPerm if the group has access. It ignores
// errors, since this process can use the file either way.
func (own ownership) apply(f *os.File, sharedPerm fs.FileMode) {
	if own.perm != 0 {
		own.applyExact(f)
		return
	}
	if f.Chown(unchanged, own.group) == nil && own.shared {
		_ = f.Chmod(sharedPerm)
	}
	if own.user != unchanged {
		_ = f.Chown(own.user, unchanged)
	}
}

func (o osFS) setsOwnership(path string) bool {
	_, inside := o.relativeName(path)
	return inside && o.pinned.ownership != defaultOwnership
}

// chownNewFile applies the ownership to an empty file of this user's: one that was created
// just now, or just before a crash. It skips a file that is reached by a link, which could
// lie outside the store.
func (o osFS) chownNewFile(f *os.File) {
	if !o.setsOwnership(f.Name()) {
		return
	}
	st, err := fstat(f)
	if err == nil && st.Size == 0 && int(st.Uid) == os.Geteuid() && o.isSoleLink(f.Name(), f) {
		o.pinned.ownership.apply(f, 0o660)
	}
}

// isSoleLink reports whether path names f without a symbolic link, and f has no other hard
// link.
func (o osFS) isSoleLink(path string, f *os.File) bool {
	open, errOpen := fstat(f)
	named, errNamed := o.stat(path, unix.AT_SYMLINK_NOFOLLOW)
	if errOpen != nil || errNamed != nil || !sameFile(&open, &named) {
		return false
	}
	return open.Nlink == 1 || open.Mode&unix.S_IFMT == unix.S_IFDIR
}

func (o osFS) chownNewDir(path string) {
	if !o.setsOwnership(path) {
		return
	}
	if d, err := o.open(path, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW, 0); err == nil {
		o.pinned.ownership.apply(d, 0o770)
		_ = d.Close()
	}
}
