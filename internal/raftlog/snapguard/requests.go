package snapguard

import (
	"fmt"
	"slices"

	"github.com/hashicorp/raft"
)

// This file has the guards that need raft's transport too.

// NoteStarted notes that NewRaft has restored its snapshot. It tries them from the newest
// on, and stops at the first that it can restore, so that is the one which was read last.
func (l *Log) NoteStarted() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.restored = l.lastRead
	l.running.Store(true)
}

// NoteStopped notes that raft has shut down, so that no state machine is known any more.
func (l *Log) NoteStopped() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.restored, l.routineInProgress = entryID{}, false
	l.running.Store(false)
	l.openedAtStart.Store(false)
}

// NoteInstall notes a request to install a snapshot. The caller passes raft's answer to the result.
func (l *Log) NoteInstall(request *raft.InstallSnapshotRequest) (answered func(installed bool)) {
	id := entryID{request.LastLogIndex, request.LastLogTerm}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.installing[id]++
	return func(installed bool) {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.installing[id]--
		if l.installing[id] == 0 {
			delete(l.installing, id)
		}
		if installed && l.store.Load() != nil {
			l.restored = id
		}
	}
}

func (l *Log) isInstalling(id entryID) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.installing[id] > 0
}

// OnlyInSnapshot reports whether an entry is the last of a snapshot that the state machine
// has reached, and is not in the log. Raft looks for a request's previous entry only in the log.
func (l *Log) OnlyInSnapshot(index, term uint64) bool {
	id := entryID{index, term}
	if l.store.Load() == nil || index == 0 {
		return false
	}
	if id == l.current().restored {
		return !l.holds(id)
	}
	// Raft runs on a log that starts right after an index only if it has applied that index.
	first, _, _, err := l.Bounds()
	return err == nil && first == index+1 && slices.ContainsFunc(l.list(), func(meta *raft.SnapshotMeta) bool { return idOf(meta) == id })
}

// CheckSend refuses a request that raft has made from a stale log. Its entries may still be
// in a cache above this log, or not be deleted yet.
func (l *Log) CheckSend(request *raft.AppendEntriesRequest) error {
	if request.PrevLogEntry == 0 && len(request.Entries) == 0 {
		return nil
	}
	lastTerm := request.PrevLogTerm
	if n := len(request.Entries); n > 0 {
		lastTerm = request.Entries[n-1].Term
	}
	base := l.current().base
	// An entry of the snapshot's own term comes from the same leader, so it and all before it are in the snapshot.
	inSnapshot := lastTerm == base.term && request.PrevLogEntry+uint64(len(request.Entries)) <= base.index
	if request.PrevLogEntry < base.index && !inSnapshot && !l.holds(base) {
		return fmt.Errorf("the entries up to index %d were replaced by a snapshot, and are not sent", base.index)
	}
	return nil
}
