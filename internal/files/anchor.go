package files

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"github.com/walstore/walstore/directio"
)

// ErrGone reports that a store's directory or file is no longer the one that it
// opened.
var ErrGone = errors.New("removed or replaced while in use")

// These are the optional methods of the operating system's FS, locks and files.
type (
	holder interface {
		Hold(dir string, lock bool, model func(name string) bool) (directio.FS, io.Closer, error)
	}
	liker interface {
		Like(path string) directio.FS
	}
	namer interface {
		Names(path string, f directio.File) (bool, error)
	}
	spacer interface {
		FreeSpace(dir string) (int64, error)
	}
	heldDir interface {
		spacer
		InPlace() (bool, error)
		KeepLock() bool
	}
	replaceable interface {
		Replaced(base string) bool
	}
)

// Anchor takes hold of a directory, and with lock set of its exclusive lock,
// until the closer is closed. Without lock it creates nothing.
//
// On the operating system's FS, the FS that it returns resolves every path at or
// under dir in that very directory, wherever it is moved. A wrapper around that
// FS can only be given paths, so there a locked directory that has left its path
// makes every call fail with [ErrGone]. Any other FS is returned as it is.
func Anchor(fsys directio.FS, dir string, lock bool) (directio.FS, io.Closer, error) {
	var closer io.Closer = unheld{}
	var err error
	h, follows := fsys.(holder)
	if follows {
		fsys, closer, err = h.Hold(dir, lock, showsOwner)
	} else if lock {
		closer, err = fsys.Lock(dir)
	}
	if err != nil {
		return nil, nil, err
	}
	if held, ok := closer.(heldDir); ok {
		fsys = &anchored{FS: fsys, dir: dir, held: held, follows: follows}
	}
	return fsys, closer, nil
}

// Like returns an FS on which a store gets the owner, the group and the
// permissions of the file at path, where the FS has those.
func Like(fsys directio.FS, path string) directio.FS {
	if l, ok := fsys.(liker); ok {
		return l.Like(path)
	}
	return fsys
}

// showsOwner picks the files that tell whose store this is. A stray file must
// not.
func showsOwner(name string) bool { return name == "CURRENT" || strings.HasSuffix(name, ".seg") }

type unheld struct{}

func (unheld) Close() error { return nil }

// anchored is an FS with a held directory.
type anchored struct {
	directio.FS
	dir  string
	held heldDir
	// follows says that FS finds the directory wherever it is.
	follows bool
}

// check fails if paths no longer lead to the held directory.
func (a *anchored) check() error {
	if a.follows {
		return nil
	}
	inPlace, err := a.held.InPlace()
	if err == nil && !inPlace {
		return gone(a.dir)
	}
	return err
}

func (a *anchored) Open(path string, flag directio.Flag) (directio.File, error) {
	if err := a.check(); err != nil {
		return nil, err
	}
	return a.FS.Open(path, flag)
}

func (a *anchored) List(dir string) ([]string, error) {
	if err := a.check(); err != nil {
		return nil, err
	}
	return a.FS.List(dir)
}

func (a *anchored) Mkdir(dir string) error {
	if err := a.check(); err != nil {
		return err
	}
	return a.FS.Mkdir(dir)
}

func (a *anchored) Rename(from, to string) error {
	if err := a.check(); err != nil {
		return err
	}
	return a.FS.Rename(from, to)
}

func (a *anchored) Remove(path string) error {
	if err := a.check(); err != nil {
		return err
	}
	return a.FS.Remove(path)
}

func (a *anchored) SyncDir(dir string) error {
	if err := a.check(); err != nil {
		return err
	}
	return a.FS.SyncDir(dir)
}

func (a *anchored) FreeSpace(dir string) (int64, error) {
	if s, ok := a.FS.(spacer); ok {
		return s.FreeSpace(dir)
	}
	return a.held.FreeSpace(dir)
}

func gone(path string) error { return fmt.Errorf("%s: %w", path, ErrGone) }

// Present returns nil if the open file f is still the one named path, and an
// error that matches [ErrGone] if it or its directory was removed or replaced.
// Any other error says only that there is no telling now.
//
// On an FS from [Anchor] it also puts a deleted lock file back, and reports
// [ErrGone] if another opener was quicker.
func Present(fsys directio.FS, path string, f directio.File) error {
	a, ok := fsys.(*anchored)
	if !ok {
		return named(fsys, path, f)
	}
	if err := a.check(); err != nil {
		return err
	}
	if err := named(a.FS, path, f); err != nil {
		return err
	}
	if !a.held.KeepLock() {
		return gone("the lock file of " + a.dir)
	}
	return nil
}

func named(fsys directio.FS, path string, f directio.File) error {
	same, err := false, errors.ErrUnsupported
	if n, ok := fsys.(namer); ok {
		same, err = n.Names(path, f)
	}
	if errors.Is(err, errors.ErrUnsupported) {
		same, err = listed(fsys, path, f)
	}
	if err == nil && !same {
		return gone(path)
	}
	return err
}

func listed(fsys directio.FS, path string, f directio.File) (bool, error) {
	base := filepath.Base(path)
	if r, ok := f.(replaceable); ok && r.Replaced(base) {
		return false, nil
	}
	names, err := fsys.List(filepath.Dir(path))
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	return slices.Contains(names, base), err
}

// Space returns the bytes that this user can still write on dir's volume, if
// the FS can tell by a method FreeSpace(dir string) (int64, error).
func Space(fsys directio.FS, dir string) (free int64, ok bool) {
	s, ok := fsys.(spacer)
	if !ok {
		return 0, false
	}
	free, err := s.FreeSpace(dir)
	if err != nil {
		return 0, false
	}
	return free, true
}
