// Package raftadapter makes a walstore log the LogStore and StableStore of
// hashicorp/raft. Where a program has
//
//	store, err := raftboltdb.NewBoltStore(path)
//
// it can use
//
//	store, err := raftadapter.Open(dir)
//
// Every write is synced before it returns, whatever the store's durability
// option says. An existing log must be migrated first.
package raftadapter

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/inner"
)

// DefaultGroup is the name of the log that [Open] uses.
const DefaultGroup = "raft"

// ErrKeyNotFound is returned, unwrapped, for a key that was never set. Its text
// is "not found", which is what raft compares.
var ErrKeyNotFound = walstore.ErrNotFound

// Store is one raft group's log and stable state. It is safe for concurrent use.
type Store struct {
	store *walstore.Store
	owns  bool
	log   inner.Log

	closed atomic.Bool
	staged atomic.Uint64
	// snapshot is nil unless Snapshots is in use.
	snapshot        atomic.Pointer[snapshot]
	closingSnapshot sync.Mutex

	mu      sync.Mutex
	scratch []format.Entry
}

var (
	_ raft.LogStore          = (*Store)(nil)
	_ raft.StableStore       = (*Store)(nil)
	_ raft.MonotonicLogStore = (*Store)(nil)
)

func init() {
	inner.WrapRaftLog = func(adapter io.Closer, wrap func(inner.Log) inner.Log) {
		s := adapter.(*Store)
		s.log = wrap(s.log)
	}
}

// Open opens or creates a store in dir for one raft group. Close closes it.
//
// It refuses to create one beside a raft-boltdb or raft-wal log, or above another
// raft store, unless it is given [walstore.WithCreateCheck](nil).
func Open(dir string, opts ...walstore.Option) (*Store, error) {
	opts = append([]walstore.Option{walstore.WithCreateCheck(refuseMisplaced)}, opts...)
	store, err := walstore.Open(dir, opts...)
	if err != nil {
		return nil, err
	}
	s, err := New(store, DefaultGroup)
	if err != nil {
		return nil, errors.Join(err, store.Close())
	}
	s.owns = true
	return s, nil
}

// New opens or creates one of any number of groups in a store, which stays the
// caller's to close. The groups share its syncs. A group that is already open
// fails with [walstore.ErrLocked].
func New(s *walstore.Store, group string) (*Store, error) {
	log, err := inner.OpenLog(s, group, format.Raft)
	if err != nil {
		return nil, err
	}
	return &Store{store: s, log: log}, nil
}

// Close releases the group, and closes the store if it came from [Open]. Other
// calls then fail with [walstore.ErrClosed].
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

// GetLog sets every field of log, to bytes that the caller owns. A missing
// entry is [raft.ErrLogNotFound], and a damaged one [walstore.ErrCorrupt].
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
	} else if err != nil {
		return err
	}
	*log = raft.Log{Index: e.Index, Term: e.Term, Type: raft.LogType(e.Type), Data: e.Value, Extensions: e.Key, AppendedAt: e.Time}
	return nil
}

// StoreLog stores one entry.
func (s *Store) StoreLog(log *raft.Log) error { return s.StoreLogs([]*raft.Log{log}) }

// StoreLogs stores entries atomically and durably. Their indexes must increase
// from the last one on. It neither changes nor keeps them.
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
	err := s.log.Append(s.scratch, inner.AppendOptions{CommitIndex: staged})
	if err == nil {
		s.staged.CompareAndSwap(staged, 0)
	}
	return err
}

// DeleteRange deletes the entries from first to last, inclusive. Bounds beyond
// the log's ends are clamped; a range in its middle is refused.
func (s *Store) DeleteRange(first, last uint64) error {
	if s.closed.Load() {
		return walstore.ErrClosed
	}
	return s.log.DeleteRange(first, last)
}

// StageCommitIndex sets the commit index that the next StoreLogs stores
// atomically with its entries.
func (s *Store) StageCommitIndex(index uint64) error {
	if s.closed.Load() {
		return walstore.ErrClosed
	}
	s.staged.Store(index)
	return nil
}

// GetCommitIndex returns the stored commit index, which never exceeds the last
// index, or 0 if there is none.
func (s *Store) GetCommitIndex() (uint64, error) {
	if s.closed.Load() {
		return 0, walstore.ErrClosed
	}
	return s.log.CommitIndex()
}

// Set durably stores a value, also on a full disk. The limits are
// [walstore.MaxKeySize] and [walstore.MaxValueSize].
func (s *Store) Set(key, value []byte) error {
	if s.closed.Load() {
		return walstore.ErrClosed
	}
	return s.log.Set(key, value)
}

// Get returns a copy of a value, or nil and [ErrKeyNotFound]. An empty value
// is nil, as on raft-boltdb.
func (s *Store) Get(key []byte) ([]byte, error) {
	if s.closed.Load() {
		return nil, walstore.ErrClosed
	}
	value, err := s.log.Get(key)
	return nilIfEmpty(value), err
}

func nilIfEmpty(b []byte) []byte {
	if len(b) == 0 {
		return nil
	}
	return b
}

// Keys returns all keys that were set, sorted.
func (s *Store) Keys() ([][]byte, error) {
	if s.closed.Load() {
		return nil, walstore.ErrClosed
	}
	keys, err := s.log.Keys()
	return slices.DeleteFunc(keys, func(key []byte) bool { return bytes.HasPrefix(key, format.LittleEndianKey(nil)) }), err
}

// SetUint64 stores a number as 8 big-endian bytes, as raft-boltdb does.
func (s *Store) SetUint64(key []byte, value uint64) error {
	if err := s.Set(key, binary.BigEndian.AppendUint64(nil, value)); err != nil {
		return err
	}
	if migrated, _ := s.log.Get(format.LittleEndianKey(key)); len(migrated) > 0 {
		return s.log.Set(format.LittleEndianKey(key), nil)
	}
	return nil
}

// GetUint64 returns a number, or 0 and [ErrKeyNotFound].
func (s *Store) GetUint64(key []byte) (uint64, error) {
	value, err := s.Get(key)
	if err != nil {
		return 0, err
	}
	if len(value) != 8 {
		return 0, fmt.Errorf("%w: key %q holds %d bytes, not a number", walstore.ErrInvalid, key, len(value))
	}
	if migrated, _ := s.log.Get(format.LittleEndianKey(key)); bytes.Equal(migrated, value) {
		return binary.LittleEndian.Uint64(value), nil
	}
	return binary.BigEndian.Uint64(value), nil
}
