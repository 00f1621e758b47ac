// Package walstore is a write-ahead log of 4 KiB direct-I/O chunks.
//
// A [Store] is a directory with one writing process. It holds any number of
// named logs, which share its files and its syncs. A [Log] has entries under
// increasing indexes and a small key-value state. An append is atomic, and
// durable when it returns. Every read is checked against a checksum, and damage
// is reported as [ErrCorrupt], never returned as data or skipped.
//
// Package raftadapter makes a log the storage of hashicorp/raft, and package
// libsql makes one the WAL of a SQL database.
//
// All methods are safe for concurrent use.
package walstore

import (
	"context"
	"fmt"

	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
)

// Store is an open store: a directory of logs that share their files and their syncs.
// [Open] returns one, and it must be closed.
type Store struct {
	storeHandle
	engine *engine.Store
}

// storeHandle lets this module's other packages ask the engine for access to a Store.
type storeHandle = engine.Handle

// Open opens the store in dir, and creates both if need be. It recovers from a crash by
// itself. If the metadata or the latest commits lack anything that was acknowledged, it
// fails with [ErrCorrupt] and changes nothing. Damage to older entries is found when
// they are read, or by [VerifyAll].
func Open(dir string, opts ...Option) (*Store, error) {
	s, err := open(dir, opts)
	if err != nil {
		return nil, fmt.Errorf("open store %s: %w", dir, err)
	}
	return &Store{s.Handle(), s}, nil
}

func open(path string, opts []Option) (*engine.Store, error) {
	o, err := newOptions(opts)
	if err != nil {
		return nil, err
	}
	dir, err := disk.NewDir(o.fs, path, o.logger)
	if err != nil {
		return nil, err
	}
	if err := dir.EnsureOpenable(!o.config.ReadOnly && !o.mustExist, o.createCheck); err != nil {
		return nil, err
	}
	return engine.Open(dir, o.config, o.repair)
}

// Close writes and syncs all that is queued, and releases the directory. Later calls on
// the store and its logs fail with [ErrClosed]. A second Close returns nil.
func (s *Store) Close() error { return s.engine.Close() }

// Sync returns once all that was appended or enqueued before is durable. It
// fails while any log has lost enqueued entries; see [Log.Resume].
func (s *Store) Sync(ctx context.Context) error { return s.engine.Sync(ctx) }

// Err returns the latest failure to write, in the foreground or the background, or nil
// if there has been none since Open. It stays set after the cause has gone; see
// [Store.CheckWritable].
func (s *Store) Err() error { return s.engine.Err() }

// CheckWritable reports whether the store can write now, for a readiness probe. It
// fails with [ErrNoSpace], [ErrFailed], [ErrReadOnly], [ErrClosed] or the disk's own
// error. It also fails if a write has stalled, and so waits no longer than
// [WithStallThreshold]. Once the trouble has ended it returns nil again, whether or
// not anything was appended meanwhile.
//
// A call costs about one small commit. It stores nothing and keeps no disk space.
func (s *Store) CheckWritable(ctx context.Context) error { return s.engine.CheckWritable(ctx) }

// Refresh brings a [ReadOnly] store up to date with the writing process. Such a
// store otherwise shows the logs as they were, except that [Log.Follow] and a
// read of a segment that the writer has freed refresh it too. It may see a
// commit a moment before the writer's sync returns. On a writable store,
// Refresh does nothing.
func (s *Store) Refresh() error { return public(s.engine.Refresh()) }

// OpenLog returns the log of that name, and creates it if there is none. A name
// is any 1 to [MaxNameSize] bytes, and never becomes part of a path.
func (s *Store) OpenLog(name string) (*Log, error) {
	return wrapLog(s.engine.OpenLog(name, format.Plain))
}

// Log returns the log of that name, or [ErrNotFound].
func (s *Store) Log(name string) (*Log, error) {
	return wrapLog(s.engine.Log(name))
}

// Logs describes every log, in the order of their names.
func (s *Store) Logs() []LogInfo {
	logs := s.engine.Logs()
	infos := make([]LogInfo, len(logs))
	for i, l := range logs {
		infos[i] = infoOf(l)
	}
	return infos
}

// DropLog deletes a log with its entries and state. It fails with [ErrLocked]
// while a raft adapter or a database has the log open.
func (s *Store) DropLog(name string) error { return s.engine.DropLog(name) }
