// Package staging builds a file or directory beside its final place, so that it
// appears there whole or not at all.
package staging

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/files"
)

// Resolve returns the absolute path without links, as far as it exists.
func Resolve(path string) string {
	path, _ = filepath.Abs(path)
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		return resolved
	} else if parent := filepath.Dir(path); parent != path {
		return filepath.Join(Resolve(parent), filepath.Base(path))
	}
	return path
}

// Build has build make a synced file or directory at a temporary path, and then
// moves that to target, which must be missing or an empty directory.
func Build(target string, build func(path string) error) error {
	if target = Resolve(target); target == Resolve(".") {
		return fmt.Errorf("%s is the working directory, which cannot be replaced; name a directory in it", target)
	}
	if entries, err := os.ReadDir(target); len(entries) > 0 || err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%s is not a new or empty directory: %w", target, fs.ErrExist)
	}
	disk, parent := directio.Default(), filepath.Dir(target)
	if err := files.MkdirAll(disk, parent); err != nil {
		return err
	}
	work, err := os.MkdirTemp(parent, filepath.Base(target)+".partial-")
	if err != nil {
		return fmt.Errorf("%s is built beside its place, so name one in a directory that you can write to: %w", target, err)
	}
	defer os.RemoveAll(work)
	path := filepath.Join(work, "new")
	if err := build(path); err != nil {
		return err
	}
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	// Neither way replaces anything that has appeared meanwhile.
	if !info.IsDir() {
		err = os.Link(path, target)
	} else if existing, statErr := os.Lstat(target); statErr == nil && existing.IsDir() {
		err = errors.Join(os.Remove(target), os.Rename(path, target))
	} else {
		err = os.Rename(path, target)
	}
	if err != nil {
		return err
	}
	return disk.SyncDir(parent)
}
