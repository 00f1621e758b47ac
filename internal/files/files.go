// Package files has the file operations that are built on a [directio.FS]: reading,
// writing and copying whole files, reading past bad sectors, pinning a directory,
// classifying I/O errors, and allocating huge-page buffers.
//
// It knows nothing of what the files contain, and keeps no state beyond a pinned
// directory. Each function that writes says what it syncs. The optional methods of an FS
// are found by type assertion here, and everything works without them.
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

var (
	// ErrTooLong reports a file that is longer than its reader allows.
	ErrTooLong = errors.New("file is longer than its limit")
	// ErrUnreadable reports a file that has only bad sectors.
	ErrUnreadable = errors.New("file cannot be read: input/output error")
)

const copyStep = 1 << 20

// Read returns the contents of a file of at most limit bytes, with bad sectors
// filled as by [ReadTolerant].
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
	n, bad, err := ReadTolerant(f, buf, 0)
	if err != nil {
		return nil, err
	}
	if len(bad)*directio.PageSize == len(buf) {
		return nil, ErrUnreadable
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

// Write replaces the contents of a file with what r yields, and syncs the file. It is not
// atomic, and the caller syncs the directory.
func Write(fsys directio.FS, path string, r io.Reader) error {
	return write(fsys, path, func(w io.Writer) (int64, error) { return io.Copy(w, r) })
}

func write(fsys directio.FS, path string, fill func(io.Writer) (int64, error)) (err error) {
	f, err := fsys.Open(path, directio.Create|directio.Cached)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	n, err := fill(io.NewOffsetWriter(f, 0))
	if err != nil {
		return err
	}
	if err := f.Truncate(n); err != nil {
		return err
	}
	return f.Sync(false)
}

// Copy copies a file, as Write does, with bad sectors filled as by [ReadTolerant].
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
	return write(fsys, to, func(w io.Writer) (int64, error) { return copyTolerant(w, src, size) })
}

// CopyPages copies whole pages from one open file to another, and syncs dst. src may end
// within the last page, as it can after a failed write.
func CopyPages(dst directio.File, to int64, src directio.File, from, length int64) error {
	slab := directio.NewSlab(int(min(length, copyStep)))
	defer slab.Release()
	for done := int64(0); done < length; done += copyStep {
		pages := slab.Bytes[:min(length-done, copyStep)]
		n, err := src.ReadAt(pages, from+done)
		endsInLastPage := errors.Is(err, io.EOF) && n > len(pages)-directio.PageSize
		if n < len(pages) && !endsInLastPage {
			return err
		}
		clear(pages[n:])
		if _, err := dst.WriteAt(pages, to+done); err != nil {
			return err
		}
	}
	return dst.Sync(false)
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
		// Some systems report another error, such as a lack of permission, even for a
		// directory that exists.
		if _, missing := fsys.List(dir); missing != nil {
			return err
		}
	}
	// Sync even if dir existed: its creator may have been killed before this sync. That
	// cannot be so in a parent that we may not write to.
	err := fsys.SyncDir(parent)
	notWritable := errors.Is(err, fs.ErrPermission) || errors.Is(err, syscall.EROFS)
	cannotSync := errors.Is(err, errors.ErrUnsupported) || errors.Is(err, syscall.EINVAL)
	if notWritable || cannotSync {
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
