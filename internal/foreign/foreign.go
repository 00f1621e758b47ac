// Package foreign recognises the files of raft-boltdb and raft-wal without linking either
// library. It serves to find the source of a migration, and to keep a node from starting
// on an empty store beside its real log.
//
// It only reads, and treats a file that it cannot read as not being a log, unless the name
// alone identifies it.
package foreign

import (
	"bytes"
	"encoding/binary"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/walstore/walstore/directio"
)

// WALMeta is the name of raft-wal's metadata file.
const WALMeta = "wal-meta.db"

var (
	walSegment = regexp.MustCompile(`^\d{20}-[0-9a-f]{16}\.wal$`)
	// generalName matches a name such as logs.dat, which has no digit to tie it to one of
	// several nodes.
	generalName = regexp.MustCompile(`(?i)^\D*(raft|log|stable|store|bolt)\D*$`)
)

// The values of [Log.Library].
const (
	Bolt = "raft-boltdb"
	WAL  = "raft-wal"
)

// Log is another library's raft log, and the path to migrate it from.
type Log struct{ Library, Path string }

// FindAll returns the logs at a path, or in the directory there and in the
// subdirectories where applications usually keep one.
func FindAll(fsys directio.FS, dir string) []Log {
	if isRaftBolt(fsys, dir) {
		return []Log{{Bolt, dir}}
	}
	return find(fsys, dir, func(string) bool { return true })
}

// FindBeside returns the logs in the parent of dir that a node which now opens
// dir may have used. Nodes can share a parent, so a bolt file counts only if it
// has a general name such as logs.dat, or is named as dir is.
func FindBeside(fsys directio.FS, dir string) []Log {
	base := filepath.Base(dir)
	return find(fsys, filepath.Dir(dir), func(name string) bool {
		rest, begins := strings.CutPrefix(base, strings.TrimSuffix(name, filepath.Ext(name)))
		namesake := begins && (rest == "" || strings.ContainsAny(rest[:1], "-_."))
		return namesake || generalName.MatchString(name)
	})
}

// find searches dir and the usual subdirectories. It opens only the files whose names
// candidate accepts.
func find(fsys directio.FS, dir string, candidate func(name string) bool) (found []Log) {
	for _, sub := range []string{dir, filepath.Join(dir, "wal"), filepath.Join(dir, "raft"), filepath.Join(dir, "raft", "wal")} {
		names, _ := fsys.List(sub)
		if slices.Contains(names, WALMeta) || slices.ContainsFunc(names, walSegment.MatchString) {
			found = append(found, Log{WAL, sub})
		}
		for _, name := range names {
			if file := filepath.Join(sub, name); name == "raft.db" || candidate(name) && isRaftBolt(fsys, file) {
				found = append(found, Log{Bolt, file})
			}
		}
	}
	return found
}

// isRaftBolt reports whether path is a bolt file whose root page names the two
// buckets of raft-boltdb. An application's own bolt file does not.
func isRaftBolt(fsys directio.FS, path string) bool {
	const boltMagic, maxBoltPage = 0xED0CDAED, 1 << 16
	f, err := fsys.Open(path, directio.Cached)
	if err != nil {
		return false
	}
	defer f.Close()
	order := binary.NativeEndian
	var pageSize int64
	for metaPage := range int64(2) {
		var meta [40]byte
		if _, err := f.ReadAt(meta[:], metaPage*pageSize); err != nil || order.Uint32(meta[16:]) != boltMagic {
			return false
		}
		pageSize = int64(order.Uint32(meta[24:]))
		if pageSize > maxBoltPage {
			return false
		}
		root := make([]byte, pageSize)
		n, _ := f.ReadAt(root, int64(order.Uint64(meta[32:]))*pageSize)
		if bytes.Contains(root[:n], []byte("conf")) && bytes.Contains(root[:n], []byte("logs")) {
			return true
		}
	}
	return false
}
