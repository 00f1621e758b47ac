package raftadapter

import (
	"fmt"
	"io"

	"github.com/hashicorp/raft"
)

// Snapshots wraps raft's snapshot store. Pass the result to [raft.NewRaft].
//
// It is optional, and guards against a fault in hashicorp/raft v1.7.3 that
// affects every monotonic log store. When a snapshot reaches a follower a second
// time, late from a partition or a pause, raft deletes the entries that the
// follower has acknowledged since, and then panics. With the wrapper those
// entries stay.
func (s *Store) Snapshots(snapshots raft.SnapshotStore) raft.SnapshotStore {
	return guardedSnapshots{snapshots, s}
}

type guardedSnapshots struct {
	raft.SnapshotStore
	log *Store
}

// Create refuses a snapshot from before the log's start, from which raft could
// never get back to where it is.
func (g guardedSnapshots) Create(version raft.SnapshotVersion, index, term uint64,
	configuration raft.Configuration, configurationIndex uint64, transport raft.Transport,
) (raft.SnapshotSink, error) {
	if first, _ := g.log.FirstIndex(); first > 0 && index < first-1 {
		return nil, fmt.Errorf("snapshot at index %d is out of date: the log starts at %d", index, first)
	}
	return g.SnapshotStore.Create(version, index, term, configuration, configurationIndex, transport)
}

// Open notes the snapshot. Raft opens one that it installs just before it asks
// whether to clear the log.
func (g guardedSnapshots) Open(id string) (*raft.SnapshotMeta, io.ReadCloser, error) {
	meta, r, err := g.SnapshotStore.Open(id)
	if err == nil {
		g.log.restored.Store(&raft.SnapshotMeta{Index: meta.Index, Term: meta.Term})
	}
	return meta, r, err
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
