package migrate

// The way back writes up to three things: the bolt file, a separate stable file, and a
// FileSnapshotStore. None appears before all are verified. The bolt file is last, so that
// a kill never leaves entries without their term or their snapshot.

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/staging"
)

func (c *copier) toBolt(dst string) error {
	if err := requireMissing(dst); err != nil {
		return err
	}
	targets := []string{dst}
	split := c.stableFile != "" && staging.Resolve(c.stableFile) != staging.Resolve(dst)
	if split {
		if err := errors.Join(requireMissing(c.stableFile), c.location.requireOutside(c.stableFile)); err != nil {
			return err
		}
		targets = append(targets, c.stableFile)
	}
	if err := c.openSource(); err != nil {
		return err
	}
	if c.snapshots != nil {
		c.result.SnapshotDir = filepath.Join(cmp.Or(c.snapshotDir, filepath.Dir(dst)), snapshotsDirName)
		if err := c.checkSnapshotTarget(c.result.SnapshotDir, targets); err != nil {
			return err
		}
		targets = append(targets, c.result.SnapshotDir)
	}
	return c.buildAll(targets, nil, func(paths []string) error {
		open := func() (target, error) { return createBolt(paths[0], c.options) }
		if split {
			open = func() (target, error) { return createSplitBolt(paths[0], paths[1], c.options) }
		}
		if err := c.copyAndVerify(open); err != nil || c.snapshots == nil {
			return err
		}
		dir := paths[len(paths)-1]
		if err := writeFileSnapshots(c.snapshots, dir); err != nil {
			return err
		}
		return c.verifySnapshots(fileSnapshots(dir))
	})
}

func requireMissing(path string) error {
	if _, err := os.Lstat(path); err == nil {
		return fmt.Errorf("%s: %w", path, os.ErrExist)
	}
	return nil
}

// checkSnapshotTarget refuses a directory that has snapshots already. They could be
// another group's, and raft would start from whichever is the newest.
func (c *copier) checkSnapshotTarget(dir string, boltFiles []string) error {
	if entries, _ := os.ReadDir(dir); len(entries) > 0 {
		return fmt.Errorf("the store's snapshots would go to %s, which is not empty; move that away, or name another place with %s: %w", dir, snapshotDirOption, os.ErrExist)
	}
	for _, file := range boltFiles {
		if isWithin(dir, file) {
			return fmt.Errorf("%w: %s lies in the place of the snapshots, %s", walstore.ErrInvalid, file, dir)
		}
	}
	if isWithin(c.location.path, dir) {
		return fmt.Errorf("%w: the snapshots would go to %s, inside the source, which is never changed; name another place with %s", walstore.ErrInvalid, dir, snapshotDirOption)
	}
	return nil
}

// buildAll calls build with a temporary path for each target, appended to staged. It then
// publishes the targets, the last one first. After a failure it removes them again.
func (c *copier) buildAll(targets, staged []string, build func(paths []string) error) error {
	if len(targets) == 0 {
		return build(staged)
	}
	restPublished := false
	err := staging.BuildFrom(c.location.file, targets[0], func(path string) error {
		err := c.buildAll(targets[1:], append(staged, path), build)
		restPublished = err == nil
		return err
	})
	// If only the last sync has failed, the first target is there and needs the others.
	onlySyncFailed := requireMissing(targets[0]) != nil && !errors.Is(err, os.ErrExist)
	if err != nil && restPublished && !onlySyncFailed {
		for _, published := range targets[1:] {
			err = errors.Join(err, os.RemoveAll(staging.Resolve(published)))
		}
	}
	return err
}
