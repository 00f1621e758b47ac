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
// option says. [Store.Transport] lets a leader replicate meanwhile. An existing
// log must be migrated first.
package raftadapter

import (
	"errors"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/raftlog"
)

// DefaultGroup is the name of the log that [Open] uses.
const DefaultGroup = "raft"

// ErrKeyNotFound is returned, unwrapped, for a key that was never set. Its text
// is "not found", which is what raft compares.
var ErrKeyNotFound = walstore.ErrNotFound

// Store is one raft group's log and stable state. It is safe for concurrent use.
type Store raftlog.Store

func (s *Store) log() *raftlog.Store { return (*raftlog.Store)(s) }

var (
	_ raft.LogStore          = (*Store)(nil)
	_ raft.StableStore       = (*Store)(nil)
	_ raft.MonotonicLogStore = (*Store)(nil)
)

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
	s, err := raftlog.New(store, DefaultGroup, true)
	if err != nil {
		return nil, errors.Join(err, store.Close())
	}
	return (*Store)(s), nil
}

// New opens or creates one of any number of groups in a store, which stays the
// caller's to close. The groups share its syncs. A group that is already open
// fails with [walstore.ErrLocked].
func New(s *walstore.Store, group string) (*Store, error) {
	log, err := raftlog.New(s, group, false)
	return (*Store)(log), err
}

// Close releases the group, and closes the store if it came from [Open]. Other
// calls then fail with [walstore.ErrClosed].
func (s *Store) Close() error { return s.log().Close() }

// Store returns the underlying store, for its Stats or for further logs.
func (s *Store) Store() *walstore.Store { return s.log().Store() }

// FirstIndex returns the lowest index, or 0 if the log is empty.
func (s *Store) FirstIndex() (uint64, error) { return s.log().FirstIndex() }

// LastIndex returns the highest index, or 0 if the log is empty.
func (s *Store) LastIndex() (uint64, error) { return s.log().LastIndex() }

// GetLog sets every field of log, to bytes that the caller owns. A missing
// entry is [raft.ErrLogNotFound], and a damaged one [walstore.ErrCorrupt].
func (s *Store) GetLog(index uint64, log *raft.Log) error { return s.log().GetLog(index, log) }

// StoreLog stores one entry.
func (s *Store) StoreLog(log *raft.Log) error { return s.log().StoreLog(log) }

// StoreLogs stores entries atomically and durably. Their indexes must increase
// from the last one on. It neither changes nor keeps them. With [Store.Transport],
// a leader's call returns once they are queued and readable.
func (s *Store) StoreLogs(logs []*raft.Log) error { return s.log().StoreLogs(logs) }

// DeleteRange deletes the entries from first to last, inclusive. Bounds beyond
// the log's ends are clamped; a range in its middle is refused.
func (s *Store) DeleteRange(first, last uint64) error { return s.log().DeleteRange(first, last) }

// StageCommitIndex sets the commit index that the next StoreLogs stores
// atomically with its entries.
func (s *Store) StageCommitIndex(index uint64) error { return s.log().StageCommitIndex(index) }

// GetCommitIndex returns the stored commit index, which never exceeds the last
// index, or 0 if there is none.
func (s *Store) GetCommitIndex() (uint64, error) { return s.log().GetCommitIndex() }

// Set durably stores a value, also on a full disk. The limits are
// [walstore.MaxKeySize] and [walstore.MaxValueSize].
func (s *Store) Set(key, value []byte) error { return s.log().Set(key, value) }

// Get returns a copy of a value, or nil and [ErrKeyNotFound]. An empty value
// is nil, as on raft-boltdb.
func (s *Store) Get(key []byte) ([]byte, error) { return s.log().Get(key) }

// Keys returns all keys that were set, sorted.
func (s *Store) Keys() ([][]byte, error) { return s.log().Keys() }

// SetUint64 stores a number as 8 big-endian bytes, as raft-boltdb does.
func (s *Store) SetUint64(key []byte, value uint64) error { return s.log().SetUint64(key, value) }

// GetUint64 returns a number, or 0 and [ErrKeyNotFound].
func (s *Store) GetUint64(key []byte) (uint64, error) { return s.log().GetUint64(key) }

// Snapshots wraps raft's snapshot store. Pass the result to [raft.NewRaft].
//
// It is optional. Without it the store behaves as raft-boltdb does. With it,
// these faults of hashicorp/raft v1.7.3 do not arise:
//
//   - After an install, raft keeps the old log, and may later replicate entries
//     from it that were never committed.
//   - A snapshot that arrives late, or that a restore overtakes while it is
//     being written, sets the node back to before its log.
//   - A deposed leader whose log reaches past the snapshot refuses the entries
//     after it, and is sent the snapshot again and again.
func (s *Store) Snapshots(snapshots raft.SnapshotStore) raft.SnapshotStore {
	return s.log().Snapshots(snapshots)
}

// Transport wraps raft's transport. Pass the result to [raft.NewRaft], together
// with this store as the log. It is optional, and other nodes need not use it.
//
// With it a leader sends entries to its followers while it syncs them, so a commit
// takes one sync time rather than two. Nothing is committed before it is durable on
// a quorum: the wrapper holds back each reply until the leader has those entries too.
//
// A leader whose disk has stalled or failed falls silent, so that another is
// elected. See [walstore.WithStallThreshold].
//
// A read that meets a damaged entry fetches it from a peer that has the wrapper too,
// checks it, stores it and returns it. That waits for at most 30 seconds. The store
// also scrubs its segments in the background. See [walstore.TolerateDamage].
//
// Raft closes the wrapper when it shuts down, and that closes the transport.
func (s *Store) Transport(transport raft.Transport) raft.Transport {
	return s.log().Transport(transport)
}

// IsMonotonic reports whether raft should clear the log after it has installed
// or restored a snapshot. Raft would also clear what it has acknowledged since
// an earlier copy of that snapshot, so the answer is false, as on raft-boltdb.
// Only with [Store.Snapshots] can it be true: when the log ends before the
// snapshot. Raft then empties any [raft.LogCache] too.
func (s *Store) IsMonotonic() bool { return s.log().IsMonotonic() }
