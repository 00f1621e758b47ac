// Package raftlog is the workings of package raftadapter, which documents them.
// The replicated database builds on it directly, to put its own layer between
// raft and the log.
package raftlog

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
)

// Store is one raft group's log and stable state. It has no exported or embedded
// fields, since raftadapter.Store is defined by it.
type Store struct {
	store *walstore.Store
	owns  bool
	log   engine.Owned

	closed atomic.Bool
	staged atomic.Uint64
	// snapshot is nil unless Snapshots is in use.
	snapshot        atomic.Pointer[snapshot]
	closingSnapshot sync.Mutex

	mu      sync.Mutex
	scratch []format.Entry
}

// New takes ownership of a group's log, and with owns set of the store too.
func New(store *walstore.Store, group string, owns bool) (*Store, error) {
	log, err := (*engine.Store)(store).Own(group, format.Raft)
	if err != nil {
		return nil, err
	}
	return &Store{store: store, owns: owns, log: log}, nil
}

// Decorate puts a layer between raft and the log. It comes before any other use.
func (s *Store) Decorate(wrap func(engine.Owned) engine.Owned) { s.log = wrap(s.log) }

// Close releases the group, and closes the store if it owns that.
func (s *Store) Close() error {
	if s.closed.Swap(true) {
		return nil
	}
	s.log.Release()
	if s.owns {
		return s.store.Close()
	}
	return nil
}

// Store returns the underlying store, for its Stats or for further logs.
func (s *Store) Store() *walstore.Store { return s.store }

// FirstIndex returns the lowest index, or 0 if the log is empty.
func (s *Store) FirstIndex() (uint64, error) {
	first, _, err := s.bounds()
	return first, err
}

// LastIndex returns the highest index, or 0 if the log is empty.
func (s *Store) LastIndex() (uint64, error) {
	_, last, err := s.bounds()
	return last, err
}

func (s *Store) bounds() (first, last uint64, err error) {
	if s.closed.Load() {
		return 0, 0, walstore.ErrClosed
	}
	first, last, _, err = s.log.Bounds()
	return first, last, err
}

// GetLog reads an entry.
func (s *Store) GetLog(index uint64, log *raft.Log) error {
	if s.closed.Load() {
		return walstore.ErrClosed
	}
	if log == nil {
		return fmt.Errorf("%w: nil log", walstore.ErrInvalid)
	}
	if latest := s.snapshot.Load(); latest != nil && latest.contradicted && index <= latest.index {
		return latest.readContradicted(index, log)
	}
	e, err := s.log.Read(index)
	if errors.Is(err, walstore.ErrNotFound) {
		return raft.ErrLogNotFound
	} else if damage, ok := errors.AsType[*walstore.CorruptError](err); ok {
		return damage
	} else if err != nil {
		return err
	}
	*log = raft.Log{Index: e.Index, Term: e.Term, Type: raft.LogType(e.Type), Data: e.Value, Extensions: e.Key, AppendedAt: e.Time}
	return nil
}

// StoreLog stores one entry.
func (s *Store) StoreLog(log *raft.Log) error { return s.StoreLogs([]*raft.Log{log}) }

// StoreLogs stores entries atomically and durably.
func (s *Store) StoreLogs(logs []*raft.Log) error {
	if s.closed.Load() {
		return walstore.ErrClosed
	}
	if len(logs) == 0 {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	defer func() { clear(s.scratch) }()
	s.scratch = s.scratch[:0]
	for i, log := range logs {
		if log == nil {
			return fmt.Errorf("%w: entry %d of the batch is nil", walstore.ErrInvalid, i)
		}
		s.scratch = append(s.scratch, format.Entry{
			Index: log.Index, Term: log.Term, Type: uint8(log.Type), Value: log.Data, Key: log.Extensions, Time: log.AppendedAt,
		})
	}
	if err := s.finishInstall(logs[0].Index); err != nil {
		return err
	}
	staged := s.staged.Load()
	err := s.log.Append(s.scratch, engine.AppendOptions{CommitIndex: staged})
	if err == nil {
		s.staged.CompareAndSwap(staged, 0)
	}
	return err
}

// DeleteRange deletes a prefix, a suffix or all of the entries.
func (s *Store) DeleteRange(first, last uint64) error {
	if s.closed.Load() {
		return walstore.ErrClosed
	}
	return s.log.DeleteRange(first, last)
}

// StageCommitIndex sets the commit index that the next StoreLogs stores.
func (s *Store) StageCommitIndex(index uint64) error {
	if s.closed.Load() {
		return walstore.ErrClosed
	}
	s.staged.Store(index)
	return nil
}

// GetCommitIndex returns the stored commit index.
func (s *Store) GetCommitIndex() (uint64, error) {
	if s.closed.Load() {
		return 0, walstore.ErrClosed
	}
	return s.log.CommitIndex()
}
