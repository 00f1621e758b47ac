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

// likeFS is an osFS whose locked directories take after a file.
type likeFS struct {
	osFS
	heir heir
}

// Like returns an FS that gives a directory that it locks, and all its present
// and later files, the owner, the group and the permissions of the file at path,
// as far as this user can. Their owner may always read and write.
func (o osFS) Like(path string) FS {
	st, err := o.stat(path, 0)
	if err != nil {
		return o
	}
	h := heir{user: unchanged, group: int(st.Gid), perm: 0o600 | fs.FileMode(st.Mode)&0o066}
	if os.Geteuid() == 0 {
		h.user = int(st.Uid)
	}
	return likeFS{o, h}
}

func (l likeFS) Hold(dir string, lock bool, model func(name string) bool) (FS, io.Closer, error) {
	d, err := holdFor(dir, lock, func(d *heldDir) (heir, error) { return l.heir, d.handOverAll(l.heir, model) })
	if err != nil {
		return nil, nil, err
	}
	return osFS{d}, d, nil
}

// handOverAll gives away a directory that is new or a store's, with its files.
// The heir may have made any link there, so it gets nothing that one leads to.
func (d *heldDir) handOverAll(h heir, model func(name string) bool) error {
	o := osFS{d}
	names, err := o.List(d.path)
	if err != nil {
		return err
	}
	isStore := len(names) == 0 || model != nil && slices.ContainsFunc(names, model)
	if !isStore || !(osFS{}).isOnlyName(d.path, d.dir) {
		return nil
	}
	h.impose(d.dir)
	for _, name := range names {
		path := filepath.Join(d.path, name)
		// To close a file would drop this process's record locks on it.
		if st, err := o.stat(path, unix.AT_SYMLINK_NOFOLLOW); err != nil || st.Mode&unix.S_IFMT != unix.S_IFREG || st.Nlink != 1 {
			continue
		}
		f, err := o.open(path, unix.O_RDONLY|unix.O_NOFOLLOW, 0)
		if err != nil {
			continue
		}
		if o.isOnlyName(path, f) {
			h.impose(f)
		}
		_ = f.Close()
	}
	return nil
}

// impose is give for an heir with permissions of its own.
func (h heir) impose(f *os.File) {
	st, err := fstat(f)
	if err != nil {
		return
	}
	perm := h.perm
	if int(st.Gid) != h.group && f.Chown(unchanged, h.group) != nil {
		// Under another group, either class may hold users of both.
		common := (perm >> 3) & perm & 0o006
		perm = 0o600 | common<<3 | common
	}
	if st.Mode&unix.S_IFMT == unix.S_IFDIR {
		perm |= (perm & 0o444) >> 2
	}
	if fs.FileMode(st.Mode).Perm() != perm {
		_ = f.Chmod(perm)
	}
	if h.user != unchanged && int(st.Uid) != h.user {
		_ = f.Chown(h.user, unchanged)
	}
}
