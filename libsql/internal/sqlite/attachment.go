//go:build cgo

package sqlite

import (
	"errors"

	"github.com/walstore/walstore/libsql/internal/filelock"
	"github.com/walstore/walstore/libsql/internal/wal"
)

// attachment is one connection's use of a database.
type attachment struct {
	conn *Conn
	db   *database
	// locks is db.locks as it was when the attachment began. If the two differ, the database
	// has been reopened since, and the attachment is out of date.
	locks     *filelock.Table
	lockOwner filelock.Owner
	// lockLevel is the lock that SQLite holds.
	lockLevel int
	readOnly  bool
	// wal is set while the connection is in WAL mode.
	wal *wal.Conn
	// pages is scratch for the pages of one write.
	pages []wal.Page
	// exclusiveMode says that the WAL is in exclusive locking mode. staysExclusive says that it was
	// opened in that mode, and so can never leave it, as with the stock WAL.
	exclusiveMode, staysExclusive bool
}

// lock takes one of SQLite's file locks. In WAL mode SQLite needs only a shared one. It asks for
// more to write the file directly, or for locking_mode=EXCLUSIVE.
func (a *attachment) lock(level int) error {
	switch {
	case level == filelock.Shared:
		if err := a.checkUnchanged(); err != nil {
			return err
		}
	case a.readOnly:
		return errReadOnly()
	case a.db.config.Replica != nil:
		return NewError(CodeReadOnly, errors.New("a replicated database keeps its journal and locking modes"))
	}
	if !a.locks.Lock(&a.lockOwner, level) {
		return wal.ErrBusy
	}
	a.lockLevel = level
	if level == filelock.Exclusive {
		a.db.noteRewritten()
	}
	return nil
}

// reserved reports whether anybody has more than a shared lock. By that SQLite tells a journal
// that is being written from one that a crash left.
func (a *attachment) reserved() (bool, error) {
	if a.readOnly && a.db.detector != nil {
		// We hold only a shared lock, so another process may have reserved the file.
		return a.db.file.reserved()
	}
	return a.locks.IsReserved(), nil
}

// closeWAL ends the connection's use of the WAL. SQLite asks for that when it closes the file, and
// when it changes the journal mode. In the second case it goes on to read and write the file
// itself, so all pages must be sound now, and their hashes may be out of date afterwards.
func (a *attachment) closeWAL() error {
	err := a.wal.Close()
	a.wal = nil
	leavesWALMode := a.lockLevel == filelock.Exclusive && !a.conn.closingFiles
	if err != nil || !leavesWALMode {
		return err
	}
	if err := a.db.currentWAL().VerifyAll(); err != nil {
		return err
	}
	// In exclusive locking mode SQLite already has its lock, and will not ask for it again.
	a.db.noteRewritten()
	return nil
}
