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

// Build has build make a synced file or directory at a temporary path, and then
// moves that to target, which must be missing or an empty directory.
func Build(target string, build func(path string) error) error {
	target, err := filepath.Abs(target)
	if err != nil {
		return err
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
		return err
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
