// Package staging builds a file or directory under a temporary name beside its target, and
// then renames or links it into place.
//
// The target appears whole or not at all, and nothing but an empty directory is ever
// replaced. A failure removes the temporary directory, and a kill leaves it as
// TARGET.partial-*.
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

// Resolve returns the absolute path, with the symbolic links resolved in the part of it
// that exists.
func Resolve(path string) string {
	path, _ = filepath.Abs(path)
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		return resolved
	} else if parent := filepath.Dir(path); parent != path {
		return filepath.Join(Resolve(parent), filepath.Base(path))
	}
	return path
}

// Build calls build to create and sync a file or directory at a temporary path, and then
// moves that to target. target must be missing, or an empty directory, whose owner and
// permissions are kept.
func Build(target string, build func(path string) error) error {
	return BuildFrom("", target, build)
}

// BuildFrom is [Build] for a copy of the file source. If root runs it and target
// is not another user's, the copy goes to the owner of source.
func BuildFrom(source, target string, build func(path string) error) error {
	target = Resolve(target)
	if err := checkTarget(target); err != nil {
		return err
	}
	own, err := chooseOwnership(source, target)
	if err != nil {
		return err
	}
	parent := filepath.Dir(target)
	if err := makeParents(parent, own); err != nil {
		return err
	}
	work, err := os.MkdirTemp(parent, filepath.Base(target)+".partial-")
	if err != nil {
		return fmt.Errorf("%s is built beside its place, so name one in a directory that you can write to: %w", target, err)
	}
	defer os.RemoveAll(work)
	root, err := os.OpenRoot(work)
	if err != nil {
		return err
	}
	defer root.Close()
	if err := own.probe(root); err != nil {
		return err
	}
	const name = "new"
	path := filepath.Join(work, name)
	if err := build(path); err != nil {
		return err
	}
	if err := own.apply(root, name); err != nil {
		return err
	}
	if err := publish(path, target); err != nil {
		return err
	}
	return directio.Default().SyncDir(parent)
}

// checkTarget refuses a target that could not be replaced, before any work is done.
func checkTarget(target string) error {
	instead := filepath.Join(target, "walstore")
	if target == Resolve(".") {
		return fmt.Errorf("%s is the working directory, which cannot be replaced; name a directory in it", target)
	}
	entries, err := os.ReadDir(target)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("%w; run this as the directory's owner", err)
	case err != nil:
		return fmt.Errorf("%s is not a new or empty directory: %w", target, fs.ErrExist)
	case isMountPoint(target):
		return fmt.Errorf("%s is a mount point, which cannot be replaced; name a new directory in it, such as %s: %w", target, instead, fs.ErrExist)
	case len(entries) > 0:
		return fmt.Errorf("%s is not a new or empty directory; name one, such as %s: %w", target, instead, fs.ErrExist)
	}
	return nil
}

// makeParents creates dir and its missing parents, and applies the ownership to those that
// it created.
func makeParents(dir string, own ownership) error {
	var topmost string
	for path := dir; path != filepath.Dir(path); path = filepath.Dir(path) {
		if _, err := os.Lstat(path); !errors.Is(err, fs.ErrNotExist) {
			break
		}
		topmost = path
	}
	if err := files.MkdirAll(directio.Default(), dir); err != nil || topmost == "" || !own.needsChown {
		return err
	}
	root, err := os.OpenRoot(filepath.Dir(topmost))
	if err != nil {
		return err
	}
	defer root.Close()
	return own.apply(root, filepath.Base(topmost))
}

// publish moves path to target. It replaces nothing that has appeared meanwhile.
func publish(path, target string) error {
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	if !info.IsDir() {
		return os.Link(path, target)
	}
	if existing, err := os.Lstat(target); err == nil && existing.IsDir() {
		if err := os.Remove(target); err != nil {
			return err
		}
	}
	return os.Rename(path, target)
}
