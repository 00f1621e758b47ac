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
	open       func(path string, o *options) (*source, error)
}

func boltLocation(path string) location {
	return location{path: path, file: path, suggestedSuffix: "-walstore", open: openBolt}
}

func walLocation(dir string) location {
	return location{path: dir, file: filepath.Join(dir, foreign.WALMeta), suggestedSuffix: "-walstore", open: openWAL}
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

// requireOutside refuses a destination inside the source's directory, since it would be
// lost when the operator deletes the old log.
func (s location) requireOutside(dst string) error {
	if s.path == "" {
		return nil
	}
	own := staging.Resolve(s.path)
	rel, err := filepath.Rel(own, staging.Resolve(dst))
	if err == nil && rel != "." && filepath.IsLocal(rel) {
		return fmt.Errorf("%w: %s lies inside the source, which is never changed; name a place beside it, such as %s", walstore.ErrInvalid, dst, own+s.suggestedSuffix)
	}
	return nil
}
