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

// osFS has more methods than FS, which the store finds by assertion.
type osFS struct {
	// held is the directory that Hold tied this FS to, or nil.
	held *heldDir
}

type osFile struct {
	f      *os.File
	direct atomic.Bool
	// syncWrites stands in for O_DSYNC where that is missing or too weak.
	syncWrites bool
}

// Hold returns an FS that resolves the paths at or under dir in the directory
// that is there now, until the closer is closed. New files get the owner and
// the group's access of the existing ones whose names model accepts.
func (osFS) Hold(dir string, lock bool, model func(name string) bool) (FS, io.Closer, error) {
	d, err := hold(dir, lock, model)
	if err != nil {
		return nil, nil, err
	}
	return osFS{d}, d, nil
}

func (o osFS) Lock(dir string) (io.Closer, error) {
	_, lock, err := o.Hold(dir, true, nil)
	return lock, err
}

// inside returns a path as seen from the held directory, if it lies there.
func (o osFS) inside(path string) (name string, ok bool) {
	if o.held == nil {
		return "", false
	}
	name, err := filepath.Rel(o.held.path, path)
	outside := err != nil || name == ".." || strings.HasPrefix(name, ".."+string(filepath.Separator))
	return name, !outside
}

func (o osFS) Open(path string, flag Flag) (File, error) {
	f, err := o.openFile(path, flag)
	if err != nil {
		return nil, classify(err)
	}
	info, err := f.Stat()
	if err == nil && !info.Mode().IsRegular() {
		err = &fs.PathError{Op: "open", Path: path, Err: errors.New("not a regular file")}
	}
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	file := &osFile{f: f, syncWrites: flag&Synced != 0 && syncedOpenFlag == 0}
	file.tune(flag)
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
	if n == 0 && f.fallBack(err, p, off) {
		return f.f.ReadAt(p, off)
	}
	return n, err
}

func (f *osFile) WriteAt(p []byte, off int64) (int, error) {
	direct := f.Direct()
	n, err := f.f.WriteAt(p, off)
	if err != nil && direct && n == 0 && f.fallBack(err, p, off) {
		n, err = f.f.WriteAt(p, off)
	}
	if err == nil && f.syncWrites {
		return n, f.Sync(false)
	}
	if err != nil && !f.Direct() {
		f.dropCache()
	}
	return n, classify(err)
}

func (f *osFile) Truncate(size int64) error { return classify(f.f.Truncate(size)) }
func (f *osFile) Direct() bool              { return f.direct.Load() }
func (f *osFile) Close() error              { return f.f.Close() }

func (f *osFile) Size() (int64, error) {
	info, err := f.f.Stat()
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}

// Replaced reports that the file was opened under this base name, and that its
// path now leads to another file.
func (f *osFile) Replaced(base string) bool {
	if filepath.Base(f.f.Name()) != base {
		return false
	}
	same, err := leadsTo(f.f.Name(), f.f)
	return err == nil && !same
}

// classify makes the platform's out-of-space errors match ErrNoSpace.
func classify(err error) error {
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
