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
// option says. The one exception is a leader's append with [Store.Transport], which
// is synced while it is replicated, and before it commits. An existing log must be
// migrated first.
package raftadapter

import (
	"context"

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
type Store struct{ group *raftlog.Group }

func wrap(group *raftlog.Group, err error) (*Store, error) {
	if err != nil {
		return nil, err
	}
	return &Store{group}, nil
}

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
	return wrap(raftlog.Open(dir, raftlog.Options{}, opts...))
}

// New opens or creates one of any number of groups in a store, which stays the
// caller's to close. The groups share its syncs. A group that is already open
// fails with [walstore.ErrLocked].
func New(s *walstore.Store, group string) (*Store, error) {
	return wrap(raftlog.New(s, group, raftlog.Options{}))
}

// Close releases the group, and closes the store if it came from [Open]. Other
// calls then fail with [walstore.ErrClosed].
func (s *Store) Close() error { return s.group.Close() }

// Store returns the underlying store, for its Stats or for further logs.
func (s *Store) Store() *walstore.Store { return s.group.Underlying() }

// FirstIndex returns the lowest index, or 0 if the log is empty.
func (s *Store) FirstIndex() (uint64, error) { return s.group.FirstIndex() }

// LastIndex returns the highest index, or 0 if the log is empty.
func (s *Store) LastIndex() (uint64, error) { return s.group.LastIndex() }

// GetLog sets every field of log, to bytes that the caller owns. A missing
// entry is [raft.ErrLogNotFound], and a damaged one [walstore.ErrCorrupt].
func (s *Store) GetLog(index uint64, log *raft.Log) error { return s.group.GetLog(index, log) }

// StoreLog stores one entry.
func (s *Store) StoreLog(log *raft.Log) error { return s.group.StoreLog(log) }

// StoreLogs stores entries atomically and durably. Their indexes must increase
// from the last one on. It neither changes nor keeps them. With [Store.Transport],
// a leader's call returns once they are queued and readable.
func (s *Store) StoreLogs(logs []*raft.Log) error { return s.group.StoreLogs(logs) }

// DeleteRange deletes the entries from first to last, inclusive. Bounds beyond
// the log's ends are clamped; a range in its middle is refused.
func (s *Store) DeleteRange(first, last uint64) error { return s.group.DeleteRange(first, last) }

// StageCommitIndex sets the commit index that the next StoreLogs stores
// atomically with its entries.
func (s *Store) StageCommitIndex(index uint64) error { return s.group.StageCommitIndex(index) }

// GetCommitIndex returns the stored commit index, which never exceeds the last
// index, or 0 if there is none.
func (s *Store) GetCommitIndex() (uint64, error) { return s.group.GetCommitIndex() }

// Set durably stores a value, also on a full disk. The limits are
// [walstore.MaxKeySize] and [walstore.MaxValueSize].
func (s *Store) Set(key, value []byte) error { return s.group.Set(key, value) }

// Get returns a copy of a value, or nil and [ErrKeyNotFound]. An empty value
// is nil, as on raft-boltdb.
func (s *Store) Get(key []byte) ([]byte, error) { return s.group.Get(key) }

// Keys returns all keys that were set, sorted.
func (s *Store) Keys() ([][]byte, error) { return s.group.Keys() }

// SetUint64 stores a number as 8 big-endian bytes, as raft-boltdb does. When raft
// begins to store a new vote, it first clears the previous vote's candidate, so that
// a crash cannot leave the new term beside the old candidate.
func (s *Store) SetUint64(key []byte, value uint64) error { return s.group.SetUint64(key, value) }

// GetUint64 returns a number, or 0 and [ErrKeyNotFound].
func (s *Store) GetUint64(key []byte) (uint64, error) { return s.group.GetUint64(key) }

// SnapshotStore returns a snapshot store for [raft.NewRaft] that keeps this group's
// snapshots in the store's directory: the newest retain of them, or fewer if the next
// might not fit. It has all the guards of [Store.Snapshots].
//
// A snapshot is stored whole or not at all, is verified as it is read, and mends a damaged
// bit or sector by itself. A leader keeps up to 1 GiB of entries for a follower that is
// still installing one.
//
// NewRaft fails, and names the way on, if the log needs a snapshot that the store has lost
// or never had. A node that has used another snapshot store needs [Store.ImportSnapshots]
// first. Releases that know no snapshots refuse a store that has any.
func (s *Store) SnapshotStore(retain int) (raft.SnapshotStore, error) {
	return s.group.SnapshotStore(retain)
}

// ImportSnapshots copies the snapshots of another store, such as a [raft.FileSnapshotStore],
// for [Store.SnapshotStore]. Call it before [raft.NewRaft]. It leaves the other store as it
// is, and skips the snapshots that are no newer than its own, so it may run at every start.
// It fails if the newest cannot be copied, and leaves out an older one that cannot.
func (s *Store) ImportSnapshots(from raft.SnapshotStore) error { return s.group.ImportSnapshots(from) }

// SnapshotWhenDue keeps the log from outgrowing its disk. It has the node take a snapshot
// whenever [Store.SnapshotDue] would say so, and compacts trailing entries beyond half that
// budget, whatever TrailingLogs says. It returns when the node has shut down or the store
// is closed, so run it as
//
//	go store.SnapshotWhenDue(node)
//
// The node must use [Store.SnapshotStore] or [Store.Snapshots].
func (s *Store) SnapshotWhenDue(node *raft.Raft) {
	s.group.SnapshotWhenDue(node, func() error { return node.Snapshot().Error() })
}

// SnapshotDue is for a program that decides itself when to take a snapshot. The channel has
// a value, renewed at least each second, while one is due, and is closed with the store.
//
// A snapshot is due when the newest is damaged, or when the entries after it exceed a
// budget. That is 256 MiB or the snapshot's size, whichever is more, and less where the
// volume is short of room.
func (s *Store) SnapshotDue() <-chan struct{} { return s.group.SnapshotDue() }

// Snapshots wraps a snapshot store of the program's own. Pass the result to [raft.NewRaft]. A state
// machine still gets the sinks and readers of the inner store, which the result's
// method Unwrap() raft.SnapshotStore returns.
//
// It is optional. Without it the store treats snapshots as raft-boltdb does. It
// guards against these faults of hashicorp/raft v1.7.3:
//
//   - After an install, raft keeps the old log, and may later replicate entries
//     from it that were never committed.
//   - A snapshot that arrives late sets the node back to before its log.
//   - A routine snapshot that ends after a Restore is taken for the newer one. The
//     guard has the Restore wait for it, for up to 30 seconds.
//   - A node that cannot read its newest snapshot starts from an older one, even
//     if the entries between are gone.
//
// Together with [Store.Transport] it also lets a deposed leader catch up after one
// install, and keeps a late snapshot from bringing back an old configuration.
func (s *Store) Snapshots(snapshots raft.SnapshotStore) raft.SnapshotStore {
	return s.group.Snapshots(snapshots)
}

// Transport wraps raft's transport. Pass the result to [raft.NewRaft], together
// with this store as the log. It is optional, and other nodes need not use it.
//
// With it a leader sends entries to its followers while it syncs them, so a commit
// takes one sync time rather than two. Nothing is committed before it is durable on
// a quorum: the wrapper holds back each reply until the leader has those entries too.
//
// A leader whose disk has failed, or has stalled while the others are faster, stops
// sending, so that another is elected. See [walstore.WithStallThreshold].
//
// A read that meets a damaged entry fetches it from a peer that has the wrapper too,
// checks it, stores it and returns it. That waits for at most 30 seconds. The store
// also scrubs its segments in the background. See [walstore.TolerateDamage].
//
// It guards against two faults of hashicorp/raft v1.7.3: a follower that commits
// entries which the leader's request did not check, and a deposed leader that stores
// a command under its successor's term.
//
// Raft closes the wrapper when it shuts down, and that closes the transport. The
// result's method Unwrap() raft.Transport returns the inner transport, which is the
// one to pass to [raft.InmemTransport.Connect].
func (s *Store) Transport(transport raft.Transport) raft.Transport {
	return s.group.Transport(transport)
}

// Heal reads the whole log, and replaces each damaged entry by a peer's copy. Call it
// after [Store.Transport] and any [Store.Snapshots], and before [raft.NewRaft], which
// panics if an entry cannot be healed. Heal returns that as [walstore.ErrCorrupt], with
// each peer's reason. It waits up to 30 seconds for peers that do not answer, and may be
// called again.
//
// Meanwhile this node answers its peers, so nodes that are all damaged heal each other.
// For that the program must already serve its transport.
func (s *Store) Heal(ctx context.Context) error { return s.group.Heal(ctx) }

// IsMonotonic reports whether raft should clear the log after it has installed
// or restored a snapshot. Raft would also clear what it has acknowledged since
// an earlier copy of that snapshot, so the answer is false, as on raft-boltdb.
// Only with [Store.Snapshots] can it be true: when the log neither has the
// snapshot's last entry nor goes beyond it. Raft then empties any [raft.LogCache] too.
func (s *Store) IsMonotonic() bool { return s.group.IsMonotonic() }
