package archive

// The store of a SQL database is only its WAL: the changes since the last checkpoint, which apply
// to nothing but the database file as it was then. A restore point lacks that file.
//
// So a store that holds nothing else is not pushed, and a point that an earlier release made of
// one is neither called sound nor restored. A store that also has other logs is worth a push for
// their sake. Its points name the databases that they cannot bring back.

import (
	"errors"
	"fmt"

	"github.com/walstore/walstore/internal/engine"
)

// ErrWALOnly reports a store, or a restore point of one, that holds nothing but the WAL of a SQL
// database. That does not open without the database file. [Archive.StartDatabase] archives both.
var ErrWALOnly = errors.New("the store is only the WAL of a SQL database, and does not open without the database file")

// WithWALOnly lets Push, Verify and Restore accept what they would refuse with [ErrWALOnly]. It is
// for those who have a copy of the database file from the same moment.
func WithWALOnly() Option { return func(o *options) { o.walOnly = true } }

// checkDatabases sets m.DatabaseLogs. If there are any, it refuses the point or warns of them.
func (a *Archive) checkDatabases(m *manifest) error {
	names, others, err := engine.DatabaseLogs(m.Store, m.Checkpoint)
	m.DatabaseLogs = names
	switch {
	case err != nil || len(names) == 0:
		return err
	case others == 0 && !a.walOnly:
		return fmt.Errorf("log %q: %w; back up the database with Archive.StartDatabase, or, if you have a copy of its file "+
			"from the same moment, allow this with --wal-only (WithWALOnly)", names[0], ErrWALOnly)
	}
	a.logger.Warn("the restore point has the WAL of a SQL database and not its file; back up the database with Archive.StartDatabase", "logs", names)
	return nil
}
