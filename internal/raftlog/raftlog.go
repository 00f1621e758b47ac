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
	store  *walstore.Store
	owns   bool
	log    engine.Owned
	config engine.Config

	closed atomic.Bool
	staged atomic.Uint64
	// snapshot is nil unless Snapshots is in use.
	snapshot        atomic.Pointer[snapshot]
	closingSnapshot sync.Mutex

	// snapshots is the store that Snapshots wraps, or nil.
	snapshots atomic.Pointer[raft.SnapshotStore]

	// isNew is nil unless Extend was called.
	isNew func(*raft.Log) bool

	// These are idle unless raft has a Transport.
	behind      writeBehind
	role        role
	peers       peers
	searchedLog atomic.Bool
	// ledThrough is the commit index that this node last sent as leader, and voiding
	// is a leader's entry that contradicts a damaged one here.
	ledThrough atomic.Uint64
	voiding    atomic.Pointer[committed]
	// inboxChange is held to change inbox, and guards asker.
	inboxChange sync.Mutex
	inbox       atomic.Pointer[inbox]
	asker       *asker

	// mu is held by StoreLogs. next is the index after the last that it stored.
	mu      sync.Mutex
	next    uint64
	scratch []format.Entry
}

// New takes ownership of a group's log, and with owns set of the store too.
func New(store *walstore.Store, group string, owns bool) (*Store, error) {
	log, err := (*engine.Store)(store).Own(group, format.Raft)
	if err != nil {
		return nil, err
	}
	s := &Store{store: store, owns: owns, log: log, config: (*engine.Store)(store).Config()}
	s.behind.write = s.write
	s.behind.room = (*engine.Store)(store).Room
	s.behind.limit = s.config.QueueSize
	return s, nil
}

// Decorate puts a layer between raft and the log. It comes before any other use.
func (s *Store) Decorate(wrap func(engine.Owned) engine.Owned) { s.log = wrap(s.log) }

// Close releases the group, and closes the store if it owns that.
func (s *Store) Close() error {
	if s.closed.Swap(true) {
		return nil
	}
	s.disconnect(nil)
	err := s.behind.close()
	s.log.Release()
	if s.owns {
		return errors.Join(err, s.store.Close())
	}
	return err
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
	// Entries pass from the queue to the log, so this order misses none.
	firstQueued, lastQueued, queued := s.behind.bounds()
	first, last, stored, err := s.log.Bounds()
	if queued && !stored {
		first = firstQueued
	}
	return first, max(last, lastQueued), err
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
	if s.behind.some.Load() {
		if e, queued := s.behind.read(index); queued {
			fill(log, &e)
			return nil
		}
	}
	e, err := s.log.Read(index)
	if err != nil {
		if damage, ok := format.AsDamage(err); ok && s.readVoid(engine.Wanted{Index: index, Term: damage.Term}, log) {
			return nil
		}
		return readError(err)
	}
	if raft.LogType(e.Type) == raft.LogConfiguration && s.inbox.Load() != nil {
		s.peers.configure(index, decodeConfiguration(e.Value), false)
	}
	fill(log, &e)
	return nil
}

func fill(log *raft.Log, e *format.Entry) {
	*log = raft.Log{Index: e.Index, Term: e.Term, Type: raft.LogType(e.Type), Data: e.Value, Extensions: e.Key, AppendedAt: e.Time}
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

// StoreLogs stores entries atomically, and durably unless a transport vouches for them.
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
	staged := s.staged.Load()
	queued := s.role.overlap(logs, func() bool { return s.acceptable(s.scratch) && s.behind.add(s.scratch, staged) })
	if !queued {
		if err := s.storeNow(s.scratch, staged); err != nil {
			return err
		}
	}
	s.next = logs[len(logs)-1].Index + 1
	s.staged.CompareAndSwap(staged, 0)
	for _, log := range logs {
		if log.Type == raft.LogConfiguration {
			s.peers.configure(log.Index, decodeConfiguration(log.Data), true)
		}
	}
	s.savePeers()
	return nil
}

// acceptable reports whether entries continue the log, and nothing but the disk
// could refuse them. Only such may be queued, since they cannot be taken back.
func (s *Store) acceptable(entries []format.Entry) bool {
	for i := range entries {
		e := &entries[i]
		tooLarge := len(e.Key)+len(e.Value) > s.config.MaxEntrySize || len(e.Key) > format.MaxValueSize
		if tooLarge || s.next == 0 || e.Index != s.next+uint64(i) {
			return false
		}
	}
	return true
}

// storeNow returns once the entries, and all that were queued before, are durable.
func (s *Store) storeNow(entries []format.Entry, commitIndex uint64) error {
	if err := s.behind.drain(); err != nil {
		return err
	}
	if err := s.finishInstall(entries[0].Index); err != nil {
		return err
	}
	return s.write(entries, commitIndex)
}

func (s *Store) write(entries []format.Entry, commitIndex uint64) error {
	return s.log.Append(entries, engine.AppendOptions{CommitIndex: commitIndex})
}

// DeleteRange deletes a prefix, a suffix or all of the entries.
func (s *Store) DeleteRange(first, last uint64) error {
	if s.closed.Load() {
		return walstore.ErrClosed
	}
	if err := s.behind.before(last); err != nil {
		return err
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
