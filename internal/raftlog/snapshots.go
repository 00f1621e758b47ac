package raftlog

import (
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
)

// Snapshots wraps raft's snapshot store, so that the log learns of each snapshot.
func (s *Store) Snapshots(snapshots raft.SnapshotStore) raft.SnapshotStore {
	s.snapshots.Store(&snapshots)
	s.dropCoveredEnd()
	return guardedSnapshots{snapshots, s}
}

// snapshot is the latest one that a guarded snapshot store knows of.
type snapshot struct {
	index, term uint64
	// stored says that this process stored it, rather than found it at start-up.
	stored bool
	// contradicted says that the log reaches past it on a branch that lost.
	contradicted bool
}

type guardedSnapshots struct {
	raft.SnapshotStore
	log *Store
}

// List notes the newest snapshot at start-up, where raft may never open it.
func (g guardedSnapshots) List() ([]*raft.SnapshotMeta, error) {
	list, err := g.SnapshotStore.List()
	if err == nil && len(list) > 0 {
		g.log.snapshot.CompareAndSwap(nil, &snapshot{index: list[0].Index, term: list[0].Term})
	}
	return list, err
}

func (g guardedSnapshots) Create(version raft.SnapshotVersion, index, term uint64,
	configuration raft.Configuration, configurationIndex uint64, transport raft.Transport,
) (raft.SnapshotSink, error) {
	if err := g.log.behind.before(index); err != nil {
		return nil, err
	}
	if err := g.log.refuseOutdated(index, term); err != nil {
		return nil, err
	}
	before := g.log.snapshot.Load()
	sink, err := g.SnapshotStore.Create(version, index, term, configuration, configurationIndex, transport)
	if err != nil {
		return nil, err
	}
	return &guardedSink{SnapshotSink: sink, log: g.log, index: index, term: term, before: before}, nil
}

// guardedSink judges its snapshot again when it is complete.
type guardedSink struct {
	raft.SnapshotSink
	log         *Store
	index, term uint64
	// before was the latest snapshot when this one began.
	before *snapshot
	// Raft closes a sink again after the state machine has.
	once sync.Once
	err  error
}

func (k *guardedSink) Close() error {
	k.once.Do(func() { k.err = k.finish() })
	return k.err
}

func (k *guardedSink) finish() error {
	s := k.log
	s.closingSnapshot.Lock()
	defer s.closingSnapshot.Unlock()
	refusal := s.refuseOutdated(k.index, k.term)
	if latest := s.snapshot.Load(); latest != k.before && latest.index > k.index {
		refusal = fmt.Errorf("snapshot at index %d was overtaken by one at %d", k.index, latest.index)
	}
	if refusal != nil {
		return errors.Join(refusal, k.Cancel())
	}
	if err := k.SnapshotSink.Close(); err != nil {
		return err
	}
	s.snapshot.Store(&snapshot{index: k.index, term: k.term, stored: true, contradicted: s.contradicts(k.index, k.term)})
	return nil
}

// ReadFrom keeps the sink's own way of copying, if it has one.
func (k *guardedSink) ReadFrom(r io.Reader) (int64, error) { return io.Copy(k.SnapshotSink, r) }

// refuseOutdated refuses a snapshot from before the log's start, from which raft
// could never get back to where it is.
func (s *Store) refuseOutdated(index, term uint64) error {
	start, last, _ := s.bounds()
	if latest := s.snapshot.Load(); last == 0 && latest != nil && latest.stored && term <= latest.term {
		start = latest.index + 1
	}
	if start > 0 && index < start-1 {
		return fmt.Errorf("snapshot at index %d is out of date: the log starts at %d", index, start)
	}
	return nil
}

// contradicts reports whether the log has entries after an index that cannot
// follow an entry of that term there.
func (s *Store) contradicts(index, term uint64) bool {
	next, err := s.log.ReadOwn(index + 1)
	if err != nil {
		return false
	}
	if e, err := s.log.ReadOwn(index); err == nil {
		return e.Term != term
	}
	latest := s.snapshot.Load()
	known := latest != nil && latest.contradicted && latest.index == index
	return known || next.Term < term
}

// readContradicted is GetLog up to the index of a snapshot that the log
// contradicts. Those entries are void. But raft remembers where that log ends,
// so it asks the log, not the snapshot, for the term that the leader's next
// entries follow, and without an answer it never takes them.
//
// The answer is only ever compared. A node whose log contradicts a committed
// entry cannot win an election, so it sends nothing, and the answer ends with
// the next append.
func (latest *snapshot) readContradicted(index uint64, log *raft.Log) error {
	if index < latest.index {
		return raft.ErrLogNotFound
	}
	*log = raft.Log{Index: index, Term: latest.term, Type: raft.LogNoop}
	return nil
}

// finishInstall precedes an append that starts at next. If that is the first
// entry after the latest snapshot, it clears a log that does not lead up to it.
func (s *Store) finishInstall(next uint64) error {
	latest := s.snapshot.Load()
	if latest == nil {
		return nil
	}
	if latest.contradicted {
		defer s.snapshot.CompareAndSwap(latest, &snapshot{index: latest.index, term: latest.term, stored: true})
	}
	if next != latest.index+1 {
		return nil
	}
	e, err := s.log.ReadOwn(latest.index)
	if errors.Is(err, walstore.ErrNotFound) || err == nil && e.Term != latest.term {
		return s.log.DeleteRange(0, latest.index)
	}
	return nil
}

// IsMonotonic reports whether the log ends before a snapshot that was just stored.
// Only then is it safe for raft to clear it.
func (s *Store) IsMonotonic() bool {
	latest := s.snapshot.Load()
	_, last, err := s.bounds()
	return latest != nil && latest.stored && err == nil && last < latest.index
}
