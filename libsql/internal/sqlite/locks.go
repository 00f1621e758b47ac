//go:build cgo

package sqlite

import (
	"errors"
	"sync"

	"github.com/walstore/walstore/libsql/internal/wal"
)

// lockTable holds SQLite's file locks among the connections to one file.
type lockTable struct {
	mu      sync.Mutex
	sharers int
	// holder has more than a shared lock.
	holder    *attachment
	heldLevel int
}

// attachment is one connection's use of a database.
type attachment struct {
	conn *Conn
	db   *database
	// locks are those of the database as it was then open. A database that is
	// opened anew under its readers gets others.
	locks    *lockTable
	readOnly bool
	// wal is set while the connection is in WAL mode.
	wal *wal.Conn
	// pages is scratch for the pages of one write.
	pages []wal.Page
	// shares says that it has at least a shared lock.
	shares bool
	// exclusiveMode says that the WAL is in exclusive locking mode, and
	// staysExclusive that it was opened so. As on the stock WAL, that is for good.
	exclusiveMode, staysExclusive bool
}

func (a *attachment) lock(level int) error {
	switch {
	case level == lockShared:
		if err := a.checkCurrent(); err != nil {
			return err
		}
	case a.readOnly:
		return errReadOnly()
	case a.db.config.Log != nil:
		return NewError(codeReadOnly, errors.New("a replicated database keeps its journal and locking modes"))
	}
	if !a.locks.take(a, level) {
		return wal.ErrBusy
	}
	if level == lockExclusive {
		a.db.mu.Lock()
		defer a.db.mu.Unlock()
		a.db.rewritten = true
	}
	return nil
}

// take follows the rules of SQLite's unix VFS.
func (t *lockTable) take(a *attachment, level int) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	taken := t.holder != nil && t.holder != a
	switch {
	case level == lockShared && taken && t.heldLevel >= lockPending:
		return false
	case level == lockShared:
		if !a.shares {
			a.shares = true
			t.sharers++
		}
		return true
	case taken:
		return false
	case level == lockExclusive && t.sharers > 1:
		// Only one who has reserved the file keeps new readers out while it
		// waits. SQLite does not unlock after another's attempt has failed.
		if t.holder == a {
			t.heldLevel = lockPending
		}
		return false
	}
	t.holder = a
	t.heldLevel = max(t.heldLevel, level)
	return true
}

func (a *attachment) unlock(level int) {
	t := a.locks
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.holder == a {
		t.holder, t.heldLevel = nil, lockNone
	}
	if level == lockNone && a.shares {
		a.shares = false
		t.sharers--
	}
}

// reserved tells a journal that is being written from one that a crash left.
func (a *attachment) reserved() (bool, error) {
	if a.readOnly && a.db.lookout != nil {
		// Our shared lock lets another process begin to write.
		return a.db.file.reserved()
	}
	a.locks.mu.Lock()
	defer a.locks.mu.Unlock()
	return a.locks.holder != nil, nil
}
