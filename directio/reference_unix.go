//go:build unix

package directio

import (
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"
)

// referenceFS is an osFS that copies the ownership of a reference file to each directory
// that it locks, as chown --reference does. A database's store uses it, to be as
// accessible as the database file.
type referenceFS struct {
	osFS
	ownership ownership
}

// WithOwnershipOf returns an FS that gives each directory that it locks, and all its
// present and later files, the owner, group and permissions of the file at path, as far as
// this user may. Their owner can always read and write them.
func (o osFS) WithOwnershipOf(path string) FS {
	st, err := o.stat(path, 0)
	if err != nil {
		return o
	}
	own := ownership{user: unchanged, group: int(st.Gid), perm: 0o600 | fs.FileMode(st.Mode)&0o066}
	if os.Geteuid() == 0 {
		own.user = int(st.Uid)
	}
	return referenceFS{o, own}
}

func (r referenceFS) Pin(dir string, lock bool, isStoreFile func(name string) bool) (FS, io.Closer, error) {
	d, err := pinDirWith(dir, lock, func(d *dirHandle) (ownership, error) { return r.ownership, d.chownStore(r.ownership, isStoreFile) })
	if err != nil {
		return nil, nil, err
	}
	return osFS{d}, d, nil
}

// chownStore applies the ownership to the directory and its files, if it is empty or holds
// a store. It follows no symbolic or hard link, since the new owner could have created one
// to gain a file elsewhere.
func (d *dirHandle) chownStore(own ownership, isStoreFile func(name string) bool) error {
	o := osFS{d}
	names, err := o.List(d.path)
	if err != nil {
		return err
	}
	isStore := len(names) == 0 || isStoreFile != nil && slices.ContainsFunc(names, isStoreFile)
	if !isStore || !(osFS{}).isSoleLink(d.path, d.dir) {
		return nil
	}
	own.applyExact(d.dir)
	for _, name := range names {
		path := filepath.Join(d.path, name)
		// Opening and closing a linked file, such as a database, would release this
		// process's POSIX locks on it.
		if st, err := o.stat(path, unix.AT_SYMLINK_NOFOLLOW); err != nil || st.Mode&unix.S_IFMT != unix.S_IFREG || st.Nlink != 1 {
			continue
		}
		f, err := o.open(path, unix.O_RDONLY|unix.O_NOFOLLOW, 0)
		if err != nil {
			continue
		}
		if o.isSoleLink(path, f) {
			own.applyExact(f)
		}
		_ = f.Close()
	}
	return nil
}

// applyExact sets the ownership of f when own.perm is not 0.
func (own ownership) applyExact(f *os.File) {
	st, err := fstat(f)
	if err != nil {
		return
	}
	perm := own.perm
	if int(st.Gid) != own.group && f.Chown(unchanged, own.group) != nil {
		// The file keeps a different group, so its group and others may each contain users
		// of either class of the reference file. Grant only what both classes have.
		common := (perm >> 3) & perm & 0o006
		perm = 0o600 | common<<3 | common
	}
	if st.Mode&unix.S_IFMT == unix.S_IFDIR {
		perm |= (perm & 0o444) >> 2
	}
	if fs.FileMode(st.Mode).Perm() != perm {
		_ = f.Chmod(perm)
	}
	if own.user != unchanged && int(st.Uid) != own.user {
		_ = f.Chown(own.user, unchanged)
	}
}
