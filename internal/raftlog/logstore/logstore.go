// Package logstore presents a log as hashicorp/raft's LogStore and StableStore. It
// translates entries and errors, and knows nothing of other nodes or of snapshots.
//
// Its invariants:
//
//   - GetLog returns an entry that was stored, or an error.
//   - A vote is stored whole or not at all.
package logstore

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

// Store is one raft group's log and stable state. Package raftadapter documents its methods.
type Store struct {
	log    engine.Owned
	closed atomic.Bool
	// stagedCommit is the commit index that the next StoreLogs stores, or 0.
	stagedCommit atomic.Uint64
	// A vote is stored in two writes. awaitingCandidate says that its term was stored and its
	// candidate not yet, and candidateCameFirst that a candidate was stored without a term before it.
	candidateCameFirst, awaitingCandidate atomic.Bool

	// mu serialises StoreLogs, and guards its buffer.
	mu    sync.Mutex
	batch []format.Entry
}

// New returns the store for a log, which stays the caller's to release.
func New(log engine.Owned) *Store { return &Store{log: log} }

// MarkClosed makes all further calls fail, and reports whether it is the first to do so.
func (s *Store) MarkClosed() bool { return !s.closed.Swap(true) }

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
	e, err := s.log.Read(index)
	if err != nil {
		return readError(err)
	}
	*log = raft.Log{Index: e.Index, Term: e.Term, Type: raft.LogType(e.Type), Data: e.Value, Extensions: e.Key, AppendedAt: e.Time}
	return nil
}

// readError returns an error as raft and the application expect it.
func readError(err error) error {
	if errors.Is(err, walstore.ErrNotFound) {
		return raft.ErrLogNotFound
	}
	if damage, ok := errors.AsType[*walstore.CorruptError](err); ok {
		return damage
	}
	return err
}

// StoreLog stores one entry.
func (s *Store) StoreLog(log *raft.Log) error { return s.StoreLogs([]*raft.Log{log}) }

// StoreLogs stores entries atomically.
func (s *Store) StoreLogs(logs []*raft.Log) error {
	if s.closed.Load() {
		return walstore.ErrClosed
	}
	if len(logs) == 0 {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	defer func() { clear(s.batch) }()
	s.batch = s.batch[:0]
	for i, log := range logs {
		if log == nil {
			return fmt.Errorf("%w: entry %d of the batch is nil", walstore.ErrInvalid, i)
		}
		s.batch = append(s.batch, format.Entry{
			Index: log.Index, Term: log.Term, Type: uint8(log.Type), Value: log.Data, Key: log.Extensions, Time: log.AppendedAt,
		})
	}
	commitIndex := s.stagedCommit.Load()
	if err := s.log.Append(s.batch, engine.AppendOptions{CommitIndex: commitIndex}); err != nil {
		return err
	}
	s.stagedCommit.CompareAndSwap(commitIndex, 0)
	return nil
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
	s.stagedCommit.Store(index)
	return nil
}

// GetCommitIndex returns the stored commit index.
func (s *Store) GetCommitIndex() (uint64, error) {
	if s.closed.Load() {
		return 0, walstore.ErrClosed
	}
	return s.log.CommitIndex()
}

// DecodeConfiguration returns the servers of a configuration entry, or none if its bytes are bad.
func DecodeConfiguration(data []byte) (c raft.Configuration) {
	// Raft's decoder panics on bad bytes.
	defer func() { _ = recover() }()
	return raft.DecodeConfiguration(data)
}

// TermAt returns the term of a log's entry at an index, also of a damaged one, or 0 if there is none.
func TermAt(log engine.Owned, index uint64) uint64 {
	e, err := log.ReadWithoutHealing(index)
	if damage, ok := format.AsDamage(err); ok {
		return damage.Term
	} else if err != nil {
		return 0
	}
	return e.Term
}
