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

// These are the optional methods of [directio.Default], its locks and its files, which
// document them. An FS of a user's may lack any of them.
type (
	pinner interface {
		Pin(dir string, lock bool, isStoreFile func(name string) bool) (directio.FS, io.Closer, error)
	}
	ownershipCopier interface {
		WithOwnershipOf(path string) directio.FS
	}
	fileComparer interface {
		SameFile(path string, f directio.File) (bool, error)
	}
	spaceReporter interface {
		FreeSpace(dir string) (int64, error)
	}
	dirHandle interface {
		spaceReporter
		AtOriginalPath() (bool, error)
		RefreshLock() bool
	}
	replaceable interface {
		Replaced(base string) bool
	}
)

// PinDir pins a directory, and with lock set takes its exclusive lock, until the closer is
// closed. Pinning keeps a store whose directory is moved or replaced from writing into
// whatever is at the old path. Without lock it creates nothing.
//
// What the returned FS does depends on fsys:
//
//   - With the operating system's FS, it resolves every path at or under dir in the pinned
//     directory, wherever that is moved.
//   - A wrapper around that FS takes only paths. If the directory is locked and has left
//     its path, every call fails with [ErrGone].
//   - Any other FS is returned as it is.
func PinDir(fsys directio.FS, dir string, lock bool) (directio.FS, io.Closer, error) {
	var closer io.Closer = nopCloser{}
	var err error
	h, followsMoves := fsys.(pinner)
	if followsMoves {
		fsys, closer, err = h.Pin(dir, lock, isStoreFile)
	} else if lock {
		closer, err = fsys.Lock(dir)
	}
	if err != nil {
		return nil, nil, err
	}
	if handle, ok := closer.(dirHandle); ok {
		fsys = &pinnedFS{FS: fsys, dir: dir, handle: handle, followsMoves: followsMoves}
	}
	return fsys, closer, nil
}

// WithOwnershipOf returns an FS that gives a store the owner, group and permissions of the file at
// path. It returns fsys itself if that cannot do so.
func WithOwnershipOf(fsys directio.FS, path string) directio.FS {
	if l, ok := fsys.(ownershipCopier); ok {
		return l.WithOwnershipOf(path)
	}
	return fsys
}

// isStoreFile selects the files from which a store's owner is derived. An unrelated file
// in the directory must not give its owner access.
func isStoreFile(name string) bool { return name == "CURRENT" || strings.HasSuffix(name, ".seg") }

type nopCloser struct{}

func (nopCloser) Close() error { return nil }

// pinnedFS is an FS with a pinned directory.
type pinnedFS struct {
	directio.FS
	dir    string
	handle dirHandle
	// followsMoves says that FS finds the directory after it has been moved.
	followsMoves bool
}

// checkPath fails if FS would no longer resolve paths in the pinned directory.
func (p *pinnedFS) checkPath() error {
	if p.followsMoves {
		return nil
	}
	unmoved, err := p.handle.AtOriginalPath()
	if err == nil && !unmoved {
		return goneError(p.dir)
	}
	return err
}

func (p *pinnedFS) Open(path string, flag directio.Flag) (directio.File, error) {
	if err := p.checkPath(); err != nil {
		return nil, err
	}
	return p.FS.Open(path, flag)
}

func (p *pinnedFS) List(dir string) ([]string, error) {
	if err := p.checkPath(); err != nil {
		return nil, err
	}
	return p.FS.List(dir)
}

func (p *pinnedFS) Mkdir(dir string) error {
	if err := p.checkPath(); err != nil {
		return err
	}
	return p.FS.Mkdir(dir)
}

func (p *pinnedFS) Rename(from, to string) error {
	if err := p.checkPath(); err != nil {
		return err
	}
	return p.FS.Rename(from, to)
}

func (p *pinnedFS) Remove(path string) error {
	if err := p.checkPath(); err != nil {
		return err
	}
	return p.FS.Remove(path)
}

func (p *pinnedFS) SyncDir(dir string) error {
	if err := p.checkPath(); err != nil {
		return err
	}
	return p.FS.SyncDir(dir)
}

func (p *pinnedFS) FreeSpace(dir string) (int64, error) {
	if s, ok := p.FS.(spaceReporter); ok {
		return s.FreeSpace(dir)
	}
	return p.handle.FreeSpace(dir)
}

func goneError(path string) error { return fmt.Errorf("%s: %w", path, ErrGone) }

// CheckPresent returns nil if the open file f is still the one named path, and an error that
// matches [ErrGone] if it or its directory was removed or replaced. Any other error means
// that the check itself failed.
//
// On an FS from [PinDir] it also recreates a deleted lock file, and returns [ErrGone] if
// another process has done so first.
func CheckPresent(fsys directio.FS, path string, f directio.File) error {
	p, ok := fsys.(*pinnedFS)
	if !ok {
		return checkSameFile(fsys, path, f)
	}
	if err := p.checkPath(); err != nil {
		return err
	}
	if err := checkSameFile(p.FS, path, f); err != nil {
		return err
	}
	if !p.handle.RefreshLock() {
		return goneError("the lock file of " + p.dir)
	}
	return nil
}

func checkSameFile(fsys directio.FS, path string, f directio.File) error {
	same, err := false, errors.ErrUnsupported
	if n, ok := fsys.(fileComparer); ok {
		same, err = n.SameFile(path, f)
	}
	if errors.Is(err, errors.ErrUnsupported) {
		same, err = isListed(fsys, path, f)
	}
	if err == nil && !same {
		return goneError(path)
	}
	return err
}

// isListed is the check for an FS that cannot compare files: it looks for the name in the
// directory.
func isListed(fsys directio.FS, path string, f directio.File) (bool, error) {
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

// FreeSpace returns the bytes that this user can still write on dir's volume. ok is false if
// the FS has no FreeSpace method, or that fails.
func FreeSpace(fsys directio.FS, dir string) (free int64, ok bool) {
	s, ok := fsys.(spaceReporter)
	if !ok {
		return 0, false
	}
	free, err := s.FreeSpace(dir)
	if err != nil {
		return 0, false
	}
	return free, true
}
