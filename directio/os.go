//go:build unix || windows

package directio

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
)

// Default returns the platform's file system.
func Default() FS { return osFS{} }

type osFS struct{}

type osFile struct {
	f      *os.File
	direct bool
	// syncWrites stands in for O_DSYNC where that is missing or too weak.
	syncWrites bool
}

func (osFS) Open(path string, flag Flag) (File, error) {
	f, err := openFile(path, flag)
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

func (osFS) List(dir string) ([]string, error) {
	entries, err := os.ReadDir(dir)
	names := make([]string, len(entries))
	for i, e := range entries {
		names[i] = e.Name()
	}
	return names, err
}

func (osFS) Mkdir(dir string) error       { return classify(os.Mkdir(dir, 0o700)) }
func (osFS) Rename(from, to string) error { return classify(rename(from, to)) }
func (osFS) Remove(path string) error     { return classify(os.Remove(path)) }

func (f *osFile) ReadAt(p []byte, off int64) (int, error) {
	n, err := f.f.ReadAt(p, off)
	if err != nil && f.direct && n%PageSize != 0 {
		// The file ends inside a page, and the retry for the rest was refused
		// as unaligned.
		err = io.EOF
	}
	return n, err
}

func (f *osFile) WriteAt(p []byte, off int64) (int, error) {
	n, err := f.f.WriteAt(p, off)
	if err == nil && f.syncWrites {
		return n, f.Sync(false)
	}
	if err != nil && !f.direct {
		f.dropCache()
	}
	return n, classify(err)
}

func (f *osFile) Truncate(size int64) error { return classify(f.f.Truncate(size)) }
func (f *osFile) Direct() bool              { return f.direct }
func (f *osFile) Close() error              { return f.f.Close() }

func (f *osFile) Size() (int64, error) {
	info, err := f.f.Stat()
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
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
