//go:build unix || windows

package directio

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
)

// Default returns the platform's file system.
func Default() FS { return osFS{} }

// osFS is the operating system's FS. Users implement FS too, so it can gain no method.
// Package internal/files finds the further methods of osFS by type assertion.
type osFS struct {
	// pinned is the directory that Pin opened, or nil. Paths in it are resolved relative
	// to that handle.
	pinned *dirHandle
}

type osFile struct {
	f      *os.File
	direct atomic.Bool
	// syncWrites stands in for O_DSYNC where that is missing or too weak.
	syncWrites bool
}

// Pin opens dir, and with lock set also locks it, until the closer is closed. The returned
// FS resolves the paths at or under dir in that directory, even after it has been moved.
// Its new files get the owner and the group access of the existing files that isStoreFile
// accepts.
func (osFS) Pin(dir string, lock bool, isStoreFile func(name string) bool) (FS, io.Closer, error) {
	d, err := pinDir(dir, lock, isStoreFile)
	if err != nil {
		return nil, nil, err
	}
	return osFS{d}, d, nil
}

func (o osFS) Lock(dir string) (io.Closer, error) {
	_, lock, err := o.Pin(dir, true, nil)
	return lock, err
}

// relativeName returns path relative to the pinned directory, and whether it lies there.
func (o osFS) relativeName(path string) (name string, ok bool) {
	if o.pinned == nil {
		return "", false
	}
	name, err := filepath.Rel(o.pinned.path, path)
	outside := err != nil || name == ".." || strings.HasPrefix(name, ".."+string(filepath.Separator))
	return name, !outside
}

func (o osFS) Open(path string, flag Flag) (File, error) {
	f, err := o.openFile(path, flag)
	if err != nil {
		return nil, wrapNoSpace(err)
	}
	info, err := f.Stat()
	if err == nil && !info.Mode().IsRegular() {
		err = &fs.PathError{Op: "open", Path: path, Err: errors.New("not a regular file")}
	}
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	file := &osFile{f: f, syncWrites: flag&Synced != 0 && syncedOpenFlag == 0}
	file.configureCaching(flag)
	return file, nil
}

func (f *osFile) ReadAt(p []byte, off int64) (int, error) {
	direct := f.Direct()
	n, err := f.f.ReadAt(p, off)
	if err == nil || !direct {
		return n, err
	}
	if n%PageSize != 0 {
		// The file ends inside a page, and the retry for the rest was refused
		// as unaligned.
		return n, io.EOF
	}
	if n == 0 && f.fallBackToBuffered(err, p, off) {
		return f.f.ReadAt(p, off)
	}
	return n, err
}

func (f *osFile) WriteAt(p []byte, off int64) (int, error) {
	direct := f.Direct()
	n, err := f.f.WriteAt(p, off)
	if err != nil && direct && n == 0 && f.fallBackToBuffered(err, p, off) {
		n, err = f.f.WriteAt(p, off)
	}
	if err == nil && f.syncWrites {
		return n, f.Sync(false)
	}
	if err != nil && !f.Direct() {
		f.dropCache()
	}
	return n, wrapNoSpace(err)
}

func (f *osFile) Truncate(size int64) error { return wrapNoSpace(f.f.Truncate(size)) }
func (f *osFile) Direct() bool              { return f.direct.Load() }
func (f *osFile) Close() error              { return f.f.Close() }

func (f *osFile) Size() (int64, error) {
	info, err := f.f.Stat()
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}

// SameFile reports whether path resolves to the open file f.
func (o osFS) SameFile(path string, f File) (bool, error) {
	file, ok := f.(*osFile)
	if !ok {
		return false, errors.ErrUnsupported
	}
	return o.resolvesTo(path, file.f)
}

// Replaced reports whether the file was opened under this base name, and its path now
// resolves to another file or to none.
func (f *osFile) Replaced(base string) bool {
	if filepath.Base(f.f.Name()) != base {
		return false
	}
	same, err := osFS{}.resolvesTo(f.f.Name(), f.f)
	return err == nil && !same
}

// wrapNoSpace makes the platform's out-of-space errors match ErrNoSpace.
func wrapNoSpace(err error) error {
	if err == nil {
		return nil
	}
	for _, full := range noSpaceErrors {
		if errors.Is(err, full) {
			return fmt.Errorf("%w: %w", ErrNoSpace, err)
		}
	}
	return err
}
