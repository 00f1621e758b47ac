// Package files reads, writes and copies whole files through a directio.FS.
package files

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"syscall"

	"github.com/walstore/walstore/directio"
)

// ErrTooLong reports a file that is longer than its reader allows.
var ErrTooLong = errors.New("file is longer than its limit")

const copyStep = 1 << 20

// Read returns the contents of a file of at most limit bytes.
func Read(fsys directio.FS, path string, limit int64) ([]byte, error) {
	f, err := fsys.Open(path, 0)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	size, err := f.Size()
	if err != nil {
		return nil, err
	}
	if size > limit {
		return nil, fmt.Errorf("%s: %w of %d bytes", path, ErrTooLong, limit)
	}
	buf := directio.NewSlab(int(size)).Bytes
	n, err := f.ReadAt(buf, 0)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	return buf[:n], nil
}

// WritePages writes data at a page boundary, padded with zeros to whole pages,
// and syncs it.
func WritePages(f directio.File, data []byte, off int64) error {
	slab := directio.NewSlab(len(data))
	defer slab.Release()
	clear(slab.Bytes[copy(slab.Bytes, data):])
	if _, err := f.WriteAt(slab.Bytes, off); err != nil {
		return err
	}
	return f.Sync(false)
}

// Write makes r the synced contents of a file. It is not atomic, and the
// caller syncs the directory.
func Write(fsys directio.FS, path string, r io.Reader) (err error) {
	f, err := fsys.Open(path, directio.Create|directio.Cached)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	n, err := io.Copy(io.NewOffsetWriter(f, 0), r)
	if err != nil {
		return err
	}
	if err := f.Truncate(n); err != nil {
		return err
	}
	return f.Sync(false)
}

// Copy copies a file, as Write does.
func Copy(fsys directio.FS, from, to string) error {
	src, err := fsys.Open(from, directio.Cached)
	if err != nil {
		return err
	}
	defer src.Close()
	size, err := src.Size()
	if err != nil {
		return err
	}
	return Write(fsys, to, io.NewSectionReader(src, 0, size))
}

// Zero writes zeros over the pages from one offset to another.
func Zero(f directio.File, from, to int64) error {
	slab := directio.NewSlab(int(min(to-from, copyStep)))
	defer slab.Release()
	clear(slab.Bytes)
	for ; from < to; from += copyStep {
		if _, err := f.WriteAt(slab.Bytes[:min(to-from, copyStep)], from); err != nil {
			return err
		}
	}
	return nil
}

// MkdirAll makes dir and its missing parents, durably.
func MkdirAll(fsys directio.FS, dir string) error {
	parent := filepath.Dir(dir)
	if parent == dir {
		return nil
	}
	if err := MkdirAll(fsys, parent); err != nil {
		return err
	}
	if err := fsys.Mkdir(dir); err != nil && !errors.Is(err, fs.ErrExist) {
		// Some systems refuse for another reason before they look for it.
		if _, missing := fsys.List(dir); missing != nil {
			return err
		}
	}
	// Any directory on the way may have been made by a process that was killed
	// before this sync. One in a place that we cannot write to was not.
	err := fsys.SyncDir(parent)
	if errors.Is(err, fs.ErrPermission) || errors.Is(err, errors.ErrUnsupported) || errors.Is(err, syscall.EINVAL) || errors.Is(err, syscall.EROFS) {
		return nil
	}
	return err
}

// Remove deletes a file if it exists.
func Remove(fsys directio.FS, path string) error {
	if err := fsys.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
