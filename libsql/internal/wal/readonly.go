package wal

import (
	"fmt"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
)

// OpenReadOnly is Open for a database that nobody writes to until Promote. It
// changes neither the file nor the log, which is nil if there is none.
func OpenReadOnly(log engine.Owned, file File) (*DB, error) {
	if log == nil {
		log = noLog{}
	}
	return Open(frozenLog{log}, frozenFile{file}, Options{})
}

// readOnly is called with checkpointing held.
func (db *DB) readOnly() bool {
	_, frozen := db.log.(frozenLog)
	return frozen
}

// Promote makes a read-only database writable, and keeps its snapshots. The log
// and the file must hold what they did. No connection may be in a call meanwhile.
// After a failure the database is of no more use.
func (db *DB) Promote(log engine.Owned, file File, o Options) (err error) {
	db.checkpointing.Lock()
	defer db.checkpointing.Unlock()
	frozen, seen := db.log, db.saved
	_, seenLast, _, err := frozen.Bounds()
	if err != nil {
		return err
	}
	db.log, db.file, db.Options = log, file, o
	defer func() {
		if err != nil {
			db.log = frozen
		}
	}()
	_, last, _, err := log.Bounds()
	if err != nil {
		return err
	}
	if err := db.loadState(); err != nil {
		return err
	}
	if db.saved != seen || last != seenLast {
		return fmt.Errorf("%w: the store changed while it was open for reading", ErrBusy)
	}
	if db.InUse() && db.Pending() == 0 {
		// The first connection could not record the file, and no later one will.
		return db.adoptFile(false)
	}
	return nil
}

// frozenLog and frozenFile refuse every change.
type (
	frozenLog  struct{ engine.Owned }
	frozenFile struct{ File }
)

func (frozenLog) Append([]format.Entry, engine.AppendOptions) error { return walstore.ErrReadOnly }
func (frozenLog) DeleteRange(_, _ uint64) error                     { return walstore.ErrReadOnly }
func (frozenLog) Discard(_, _ uint64) error                         { return walstore.ErrReadOnly }
func (frozenLog) Set(_, _ []byte) error                             { return walstore.ErrReadOnly }

func (frozenFile) Write([]byte, int64, int) error { return walstore.ErrReadOnly }
func (frozenFile) Truncate(int64) error           { return walstore.ErrReadOnly }
func (frozenFile) Sync() error                    { return walstore.ErrReadOnly }

// noLog is a log without entries or state, so nothing else is asked of it.
type noLog struct{ engine.Owned }

func (noLog) Get([]byte) ([]byte, error)                       { return nil, walstore.ErrNotFound }
func (noLog) Seek(uint64) (uint64, bool)                       { return 0, false }
func (noLog) Bounds() (first, last uint64, ok bool, err error) { return 0, 0, false, nil }
