package raftlog

import (
	"errors"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
)

// A damaged entry that the node's own snapshot includes needs no copy. The log is
// compacted past it instead. Only with Snapshots is that known.

// snapshotCovers reports whether a snapshot that can be read includes an index.
// Raft falls back to an older one if it cannot, and then needs the entries between.
func (s *Store) snapshotCovers(index uint64) bool {
	for _, meta := range s.listSnapshots() {
		if index > meta.Index {
			continue
		}
		if _, data, err := (*s.snapshots.Load()).Open(meta.ID); err == nil {
			return data.Close() == nil
		}
	}
	return false
}

// listSnapshots returns the newest first.
func (s *Store) listSnapshots() []*raft.SnapshotMeta {
	store := s.snapshots.Load()
	if store == nil {
		return nil
	}
	list, _ := (*store).List()
	return list
}

// dropThrough compacts the log up to a damaged entry, and reports whether that is gone.
func (s *Store) dropThrough(index uint64) bool {
	if s.DeleteRange(0, index) != nil {
		return false
	}
	_, err := s.log.ReadOwn(index)
	return errors.Is(err, walstore.ErrNotFound)
}

// dropCoveredEnd empties a log whose last entry is damaged and in the snapshot.
// NewRaft reads that entry, and would not accept that it has just been deleted.
func (s *Store) dropCoveredEnd() {
	s.inboxChange.Lock()
	healing := s.asker != nil
	s.inboxChange.Unlock()
	_, last, err := s.bounds()
	if !healing || err != nil || last == 0 {
		return
	}
	if _, err := s.log.ReadOwn(last); errors.Is(err, walstore.ErrCorrupt) && s.snapshotCovers(last) {
		// This heals it, or else deletes it.
		_, _ = s.log.Read(last)
	}
}

// vouchForSnapshot checks a request that follows on the snapshot's last entry, if the
// log goes on after that entry without having it. Raft would look only in the log, and
// refuse the request for ever. A request without a previous entry is taken unchecked.
func (s *Store) vouchForSnapshot(request *raft.AppendEntriesRequest) *raft.AppendEntriesRequest {
	latest := s.snapshot.Load()
	if latest == nil || latest.contradicted || request.PrevLogEntry != latest.index || request.PrevLogTerm != latest.term {
		return request
	}
	if first, _, err := s.bounds(); err != nil || first != latest.index+1 {
		return request
	}
	checked := *request
	checked.PrevLogEntry, checked.PrevLogTerm = 0, 0
	return &checked
}
