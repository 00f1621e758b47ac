package disk

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"syscall"

	"github.com/hashicorp/go-hclog"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/files"
	"github.com/walstore/walstore/internal/format"
)

// The root package documents these.
var (
	ErrFailed = errors.New("store refuses writes until it is reopened")
	ErrClosed = errors.New("store is closed")
)

// Dir is a store's directory: its file system, its absolute path, and a logger for
// warnings.
type Dir struct {
	FS     directio.FS
	Path   string
	Logger hclog.Logger
}

// NewDir makes the path absolute. It does no I/O.
func NewDir(fsys directio.FS, path string, logger hclog.Logger) (Dir, error) {
	if path == "" {
		return Dir{}, fmt.Errorf("%w: empty path", format.ErrInvalid)
	}
	// The process may change its working directory while the store is open.
	if abs, err := filepath.Abs(path); err == nil {
		path = abs
	}
	return Dir{fsys, filepath.Clean(path), logger}, nil
}

// Pin returns a Dir that refers to the directory that is at the path now, even if that
// is moved, until the closer is closed. With lock set it also excludes other writers.
func (d Dir) Pin(lock bool) (pinned Dir, closer io.Closer, err error) {
	d.FS, closer, err = files.PinDir(d.FS, d.Path, lock)
	return d, closer, err
}

// File returns the path of a file in the directory.
func (d Dir) File(name string) string { return filepath.Join(d.Path, name) }

// SegmentPath returns the path of a segment's file.
func (d Dir) SegmentPath(seq uint64) string { return d.File(SegmentName(seq)) }

// Remove deletes a file if it is there.
func (d Dir) Remove(name string) error { return files.Remove(d.FS, d.File(name)) }

// Corrupt describes damage to a file.
func (d Dir) Corrupt(name string, offset int64, reason string) *format.Damage {
	return &format.Damage{File: d.File(name), Offset: offset, Reason: reason}
}

// ReadFile reads a file that must exist. One that is missing, unreadable or longer than
// limit is reported as damage.
func (d Dir) ReadFile(name string, limit int64) ([]byte, error) {
	data, err := files.Read(d.FS, d.File(name), limit)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, d.Corrupt(name, 0, "file is missing")
	case errors.Is(err, files.ErrUnreadable):
		return nil, d.Corrupt(name, 0, err.Error())
	case errors.Is(err, files.ErrTooLong):
		return nil, d.Corrupt(name, limit, "file is too long")
	}
	return data, err
}

// Sync syncs the directory. If the sync itself fails, the error matches ErrFailed. Unlike
// pages, directory entries cannot be written again, so a second sync would not prove that
// they are durable.
func (d Dir) Sync() error {
	switch err := d.FS.SyncDir(d.Path); {
	case err == nil || files.IsResourceShortage(err):
		return err
	case errors.Is(err, syscall.EINVAL) || errors.Is(err, errors.ErrUnsupported):
		return fmt.Errorf("the file system cannot sync a directory, so a power cut could lose the store's files; use another: %w", err)
	default:
		return fmt.Errorf("%w: %w", ErrFailed, err)
	}
}
