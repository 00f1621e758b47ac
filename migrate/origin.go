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

// origin is a source that is not open yet.
type origin struct {
	// path is the log's own file or directory, and file the one file whose owner
	// stands for it. Both are empty for a store that the caller has opened.
	path, file string
	// beside, added to path, makes a destination to suggest.
	beside string
	// termAdvice says what to do if the source lacks its current term.
	termAdvice string
	open       func(path string, o *options) (*source, error)
}

func boltOrigin(path string) origin {
	return origin{path: path, file: path, beside: "-walstore", open: openBolt}
}

func walOrigin(dir string) origin {
	return origin{path: dir, file: filepath.Join(dir, foreign.WALMeta), beside: "-walstore", open: openWAL}
}

// locateWithStable finds the log at or in logsPath and, unless stablePath is
// empty, the separate stable store. dst must lie outside the latter too.
func locateWithStable(logsPath, stablePath, dst string) (origin, error) {
	if stablePath == "" {
		return locateForeign(logsPath, origin{})
	}
	stable, err := locateForeign(stablePath, origin{})
	if err != nil {
		return origin{}, fmt.Errorf("--stable %s: %w", stablePath, err)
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
func locateForeign(path string, stable origin) (origin, error) {
	info, err := os.Stat(path)
	switch {
	case err != nil:
		return origin{}, err
	case !info.IsDir() && filepath.Base(path) == foreign.WALMeta:
		return walOrigin(filepath.Dir(path)), nil
	case !info.IsDir():
		return boltOrigin(path), nil
	}
	if _, err := os.ReadDir(path); err != nil {
		return origin{}, err
	}
	found := foreign.FindAll(directio.Default(), path)
	if len(found) > 1 {
		found = slices.DeleteFunc(found, func(log foreign.Log) bool { return sameFile(log.Path, stable.path) })
	}
	switch {
	case len(found) == 0:
		return origin{}, fmt.Errorf("%w: no raft-boltdb or raft-wal log is there", walstore.ErrInvalid)
	case len(found) > 1:
		return origin{}, fmt.Errorf("%w: both %s and %s are raft logs; name the one with the entries in use, and a separate stable store with --stable", walstore.ErrInvalid, found[0].Path, found[1].Path)
	case found[0].Library == foreign.WAL:
		return walOrigin(found[0].Path), nil
	}
	return boltOrigin(found[0].Path), nil
}

// requireOutside refuses a destination among the source's own files, where it
// would be deleted with them.
func (s origin) requireOutside(dst string) error {
	if s.path == "" {
		return nil
	}
	own := staging.Resolve(s.path)
	rel, err := filepath.Rel(own, staging.Resolve(dst))
	if err == nil && rel != "." && filepath.IsLocal(rel) {
		return fmt.Errorf("%w: %s lies inside the source, which is never changed; name a place beside it, such as %s", walstore.ErrInvalid, dst, own+s.beside)
	}
	return nil
}
