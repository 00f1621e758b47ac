package migrate

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/foreign"
	"github.com/walstore/walstore/internal/staging"
)

// location describes a source that is not open yet.
type location struct {
	// path is the log's file or directory, and file the file from which its owner is
	// taken. Both are empty for a store that the caller has opened.
	path, file string
	// suggestedSuffix is appended to path to suggest a destination in an error.
	suggestedSuffix string
	// termAdvice says what to do if the source lacks its current term.
	termAdvice string
	// snapshotBases is the directories in which the node may have its FileSnapshotStore.
	// snapshotAdvice says that no snapshot was found, and what to do.
	snapshotBases  []string
	snapshotAdvice string
	open           func(path string, o *options) (*source, error)
}

func boltLocation(path string) location {
	return location{path: path, file: path, suggestedSuffix: "-walstore", snapshotBases: []string{filepath.Dir(path)}, open: openBolt}
}

func walLocation(dir string) location {
	bases := []string{dir, filepath.Join(dir, "..")}
	return location{path: dir, file: filepath.Join(dir, foreign.WALMeta), suggestedSuffix: "-walstore", snapshotBases: bases, open: openWAL}
}

// locateWithStable finds the log at or in logsPath and, unless stablePath is
// empty, the separate stable store. dst must lie outside the latter too.
func locateWithStable(logsPath, stablePath, dst string) (location, error) {
	if stablePath == "" {
		return locateForeign(logsPath, location{})
	}
	stable, err := locateForeign(stablePath, location{})
	if err != nil {
		return location{}, fmt.Errorf("--stable %s: %w", stablePath, err)
	}
	logs, err := locateForeign(logsPath, stable)
	if err != nil || sameFile(logs.path, stable.path) {
		return logs, err
	}
	return logs.withStableFile(stable), stable.requireOutside(dst)
}

func sameFile(a, b string) bool {
	infoA, errA := os.Stat(a)
	infoB, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(infoA, infoB)
}

// locateForeign finds the one raft-boltdb or raft-wal log at or in path. Among
// several, it passes over the one that is known to be the stable store.
func locateForeign(path string, stable location) (location, error) {
	info, err := os.Stat(path)
	switch {
	case err != nil:
		return location{}, err
	case !info.IsDir() && filepath.Base(path) == foreign.WALMeta:
		return walLocation(filepath.Dir(path)), nil
	case !info.IsDir():
		return boltLocation(path), nil
	}
	if _, err := os.ReadDir(path); err != nil {
		return location{}, err
	}
	found := foreign.FindAll(directio.Default(), path)
	if len(found) > 1 {
		found = slices.DeleteFunc(found, func(log foreign.Log) bool { return sameFile(log.Path, stable.path) })
	}
	switch {
	case len(found) == 0:
		return location{}, fmt.Errorf("%w: no raft-boltdb or raft-wal log is there", walstore.ErrInvalid)
	case len(found) > 1:
		return location{}, fmt.Errorf("%w: both %s and %s are raft logs; name the one with the entries in use, and a separate stable store with --stable", walstore.ErrInvalid, found[0].Path, found[1].Path)
	case found[0].Library == foreign.WAL:
		return walLocation(found[0].Path), nil
	}
	return boltLocation(found[0].Path), nil
}

// withFileSnapshots returns a location that also has the node's FileSnapshotStore, if the
// options ask for that. Unless they name its directory, it is looked for in bases.
func (s location) withFileSnapshots(o *options, bases []string, dst string) (location, error) {
	if o.snapshotMode != snapshotsRequired {
		return s, nil
	}
	s.snapshotAdvice = "no snapshot is beside it; name the directory that the program gave to raft.NewFileSnapshotStore with " + snapshotDirOption
	if o.snapshotDir != "" {
		if _, err := os.ReadDir(o.snapshotDir); err != nil {
			return s, fmt.Errorf("%s: %w", snapshotDirOption, err)
		}
		bases = []string{o.snapshotDir}
		if filepath.Base(o.snapshotDir) == snapshotsDirName {
			bases = []string{filepath.Dir(filepath.Clean(o.snapshotDir))}
		}
		s.snapshotAdvice = "no snapshot is in " + o.snapshotDir + "; name the directory that the program gave to raft.NewFileSnapshotStore"
	}
	found, err := findFileSnapshots(bases)
	if err != nil || found == "" {
		return s, err
	}
	if isWithin(string(found), dst) {
		return s, fmt.Errorf("%w: %s lies among the source's snapshots, which are never changed", walstore.ErrInvalid, dst)
	}
	openLogs := s.open
	s.open = func(path string, o *options) (*source, error) {
		from, err := openLogs(path, o)
		if err == nil {
			from.snapshots, from.snapshotDir = found, string(found)
		}
		return from, err
	}
	return s, nil
}

// isWithin reports whether path is dir, or lies below it.
func isWithin(dir, path string) bool {
	rel, err := filepath.Rel(staging.Resolve(dir), staging.Resolve(path))
	return err == nil && filepath.IsLocal(rel)
}

// requireOutside refuses a destination inside the source's directory, since it would be
// lost when the operator deletes the old log.
func (s location) requireOutside(dst string) error {
	if s.path == "" {
		return nil
	}
	own := staging.Resolve(s.path)
	if isWithin(own, dst) && staging.Resolve(dst) != own {
		return fmt.Errorf("%w: %s lies inside the source, which is never changed; name a place beside it, such as %s", walstore.ErrInvalid, dst, own+s.suggestedSuffix)
	}
	return nil
}
