package raftadapter

import (
	"errors"
	"fmt"
	"io"

	"github.com/hashicorp/raft"
)

// Snapshots wraps raft's snapshot store. Pass the result to [raft.NewRaft].
//
// It is optional, and guards against faults in hashicorp/raft v1.7.3:
//
//   - When a snapshot reaches a follower a second time, late from a partition or
//     a pause, raft deletes the entries that a monotonic store has acknowledged
//     since, and then panics.
//   - When a follower is killed while it installs a snapshot, raft keeps the old
//     log, and may later replicate entries from it that were never committed.
//   - When the reply to the first entries after a snapshot is lost, raft refuses
//     them the second time, and the leader sends the snapshot again.
func (s *Store) Snapshots(snapshots raft.SnapshotStore) raft.SnapshotStore {
	return guardedSnapshots{snapshots, s}
}

type guardedSnapshots struct {
	raft.SnapshotStore
	log *Store
}

// outdated refuses a snapshot from before the log's start, from which raft could
// never get back to where it is.
func (g guardedSnapshots) outdated(index uint64) error {
	if first, _ := g.log.FirstIndex(); first > 0 && index < first-1 {
		return fmt.Errorf("snapshot at index %d is out of date: the log starts at %d", index, first)
	}
	return nil
}

func (g guardedSnapshots) Create(version raft.SnapshotVersion, index, term uint64,
	configuration raft.Configuration, configurationIndex uint64, transport raft.Transport,
) (raft.SnapshotSink, error) {
	if err := g.outdated(index); err != nil {
		return nil, err
	}
	return g.SnapshotStore.Create(version, index, term, configuration, configurationIndex, transport)
}

// Open notes the snapshot. Raft opens one that it installs just before it asks
// whether to clear the log.
func (g guardedSnapshots) Open(id string) (*raft.SnapshotMeta, io.ReadCloser, error) {
	meta, r, err := g.SnapshotStore.Open(id)
	if err != nil {
		return nil, nil, err
	}
	// The log may have been compacted while the snapshot was arriving.
	if err := g.outdated(meta.Index); err != nil {
		return nil, nil, errors.Join(err, r.Close())
	}
	g.log.restored.Store(&raft.SnapshotMeta{Index: meta.Index, Term: meta.Term})
	return meta, r, nil
}

// finishInstall clears a log that ends before the restored snapshot, when the
// entries after that snapshot arrive.
func (s *Store) finishInstall(next uint64) error {
	snapshot := s.restored.Load()
	if snapshot == nil || next != snapshot.Index+1 {
		return nil
	}
	first, last, err := s.bounds()
	if err != nil || last == 0 || last >= snapshot.Index {
		return err
	}
	return s.log.DeleteRange(first, last)
}

// standIn answers for a missing entry if it is the restored snapshot's last and
// the log starts right after it. Raft then only compares its term. It cannot be
// replicated, since that takes the term of the entry before it.
func (s *Store) standIn(index uint64, log *raft.Log) error {
	snapshot := s.restored.Load()
	if first, _ := s.FirstIndex(); snapshot == nil || index != snapshot.Index || index <= 1 || first != index+1 {
		return raft.ErrLogNotFound
	}
	*log = raft.Log{Index: index, Term: snapshot.Term, Type: raft.LogNoop}
	return nil
}

// IsMonotonic returns true, so that raft clears the log after it installs a
// snapshot. A forward gap is accepted all the same: a crash between those two
// steps leaves one.
//
// Only with [Store.Snapshots] can it return false: when the log goes on from the
// installed snapshot, raft must keep what follows.
func (s *Store) IsMonotonic() bool {
	snapshot := s.restored.Load()
	first, last, err := s.bounds()
	if snapshot == nil || err != nil || last <= snapshot.Index {
		return true
	}
	e, err := s.log.Read(snapshot.Index)
	continues := first > snapshot.Index || err == nil && e.Term == snapshot.Term
	return !continues
}
