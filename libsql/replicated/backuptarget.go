//go:build cgo

package replicated

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/libsql/internal/sqlite"
)

// companionSuffixes name what SQLite and this driver keep beside a database file.
var companionSuffixes = []string{"-wal", "-journal", "-shm", sqlite.StoreSuffix}

// checkTarget refuses the path of a backup if it holds anything but a closed SQLite file. It also
// refuses one that has a journal or a store beside it, which SQLite would later apply to the backup.
func checkTarget(path string) error {
	if path == "" {
		return fmt.Errorf("%w: the path is empty", walstore.ErrInvalid)
	}
	if err := checkTargetName(path); err != nil {
		return err
	}
	for _, suffix := range []string{"-wal", "-journal", sqlite.StoreSuffix} {
		if info, err := os.Stat(path + suffix); err == nil && (info.IsDir() || info.Size() > 0) {
			return fmt.Errorf("%w: %s belongs to another database of that name", walstore.ErrInvalid, path+suffix)
		}
	}
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	case !info.Mode().IsRegular():
		return fmt.Errorf("%w: it is not a regular file", walstore.ErrInvalid)
	case sqlite.IsOpen(info) || sqlite.IsLocked(path):
		return fmt.Errorf("%w: it is an open database", walstore.ErrInvalid)
	case info.Size() > 0 && !isDatabase(path):
		return fmt.Errorf("%w: it exists and is not a SQLite file", walstore.ErrInvalid)
	}
	return nil
}

// checkTargetName refuses a name that a node, a store or a database would take for a file of its
// own, whether or not such a file exists now.
func checkTargetName(path string) error {
	// filepath.Dir would resolve ".." without regard to symbolic links.
	dir, name := filepath.Split(path)
	database := name
	for _, suffix := range companionSuffixes {
		if base, ok := strings.CutSuffix(name, suffix); ok {
			database = base
		}
	}
	isImport, _ := filepath.Match(importPattern, name)
	reserved := database == FileName || isImport || disk.IsOwnName(name)
	if _, err := os.Stat(dir + disk.CurrentName); err == nil && reserved {
		return fmt.Errorf("%w: that name belongs to the node or store in this directory", walstore.ErrInvalid)
	}
	if info, err := os.Stat(dir + database); err == nil && database != name && info.Mode().IsRegular() {
		return fmt.Errorf("%w: that name belongs to the database %s", walstore.ErrInvalid, dir+database)
	}
	return nil
}

func isDatabase(path string) bool {
	const magic = "SQLite format 3\x00"
	file, err := os.Open(path)
	if err != nil {
		return false
	}
	defer file.Close()
	start := make([]byte, len(magic))
	_, err = file.ReadAt(start, 0)
	return err == nil && string(start) == magic
}
