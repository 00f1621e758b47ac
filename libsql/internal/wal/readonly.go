package wal

import (
	"fmt"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
)

// OpenReadOnly is Open for a database that is not written until Promote. It changes
// neither the file nor the log. log is nil if the database has none.
func OpenReadOnly(log engine.Owned, file File) (*Local, error) {
	if log == nil {
		log = emptyLog{}
	}
	return Open(readOnlyLog{log}, readOnlyFile{file}, Options{})
}

// readOnly reports whether the database came from OpenReadOnly and was not promoted.
// The caller holds fileMu.
func (db *DB) readOnly() bool {
	_, is := db.log.(readOnlyLog)
	return is
}

// Promote makes a read-only database writable, and keeps its open snapshots. log and file are
// writable handles on the same contents. No connection may be in a call meanwhile. After an
// error the database must not be used.
func (l *Local) Promote(log engine.Owned, file File, o Options) (err error) {
	l.fileMu.Lock()
	defer l.fileMu.Unlock()
	oldLog, oldState := l.log, l.saved
	_, oldLast, _, err := oldLog.Bounds()
	if err != nil {
		return err
	}
	l.log, l.file, l.zstd, l.spillDir = log, file, o.Zstd, o.SpillDir
	defer func() {
		if err != nil {
			l.log = oldLog
		}
	}()
	_, last, _, err := log.Bounds()
	if err != nil {
		return err
	}
	if err := l.loadState(); err != nil {
		return err
	}
	if l.saved != oldState || last != oldLast {
		return fmt.Errorf("%w: the store changed while it was open for reading", ErrBusy)
	}
	// The table was read-only, and in the old store. Without connections or frames, the next
	// connection loads it.
	l.setTable(nil)
	switch {
	case l.FrameCount() > 0:
		return l.verifyFile()
	case l.InUse():
		return l.prepareFile(false)
	}
	return nil
}

// readOnlyLog and readOnlyFile refuse every change.
type (
	readOnlyLog  struct{ engine.Owned }
	readOnlyFile struct{ File }
)

func (readOnlyLog) Append([]format.Entry, engine.AppendOptions) error { return walstore.ErrReadOnly }
func (readOnlyLog) DeleteRange(_, _ uint64) error                     { return walstore.ErrReadOnly }
func (readOnlyLog) Discard(_, _ uint64) error                         { return walstore.ErrReadOnly }
func (readOnlyLog) Set(_, _ []byte) error                             { return walstore.ErrReadOnly }
func (readOnlyLog) SetScrub(engine.Scrub)                             {}

func (readOnlyFile) Write([]byte, int64, int) error { return walstore.ErrReadOnly }
func (readOnlyFile) Truncate(int64) error           { return walstore.ErrReadOnly }
func (readOnlyFile) Sync() error                    { return walstore.ErrReadOnly }

// emptyLog is a log without entries or state. A read-only database calls no other method on it.
type emptyLog struct{ engine.Owned }

func (emptyLog) Get([]byte) ([]byte, error)                       { return nil, walstore.ErrNotFound }
func (emptyLog) Seek(uint64) (uint64, bool)                       { return 0, false }
func (emptyLog) Bounds() (first, last uint64, ok bool, err error) { return 0, 0, false, nil }
func (emptyLog) Location() (disk.Dir, string)                     { return disk.Dir{}, "" }
