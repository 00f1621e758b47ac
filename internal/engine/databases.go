package engine

import (
	"fmt"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/format"
)

// DatabaseFileKey is the key under which a SQL database records its file in the state of its log.
const DatabaseFileKey = "libsql/file"

// DatabaseLogs returns the names of the logs in a [Snapshot]'s checkpoint that are the WAL of a SQL
// database, local or replicated, and the number of other logs.
func DatabaseLogs(store uint64, checkpoint []byte) (names []string, others int, err error) {
	cat, err := catalog.DecodeCheckpoint(store, checkpoint)
	if err != nil {
		return nil, 0, fmt.Errorf("%w: checkpoint: %w", format.ErrCorrupt, err)
	}
	for _, l := range cat.SortedLogs() {
		_, recordsFile := l.Value([]byte(DatabaseFileKey))
		if l.Kind == format.Database || l.Kind == format.Raft && recordsFile {
			names = append(names, l.Name)
		} else {
			others++
		}
	}
	return names, others, nil
}
