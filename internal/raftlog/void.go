package raftlog

import (
	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/engine"
)

// A deposed leader's last entries may be on no other node. If one is damaged, no copy
// exists and none is needed: raft deletes it as soon as it hears from the new leader.
// But NewRaft reads it first. So once a leader has shown that the entry can never be
// committed, GetLog answers for it with the term and no data. The log is not changed.

// committed names an entry that is known to be committed. The zero value names none.
type committed engine.Wanted

// voids reports whether no log can have both this entry and the other. Terms never
// fall along a log.
func (c committed) voids(other engine.Wanted) bool {
	sameIndex := c.Index == other.Index && c.Term != other.Term
	laterTermBefore := c.Index < other.Index && c.Term > other.Term
	return c.Index > 0 && (sameIndex || laterTermBefore)
}

// committedThrough returns the last entry up to an index that this node has committed as leader.
func (s *Store) committedThrough(index uint64) committed {
	e, err := s.log.ReadOwn(min(index, s.ledThrough.Load()))
	if err != nil {
		return committed{}
	}
	return committed{e.Index, e.Term}
}

// readVoid reports whether a damaged entry is known to be void, and if so fills log.
func (s *Store) readVoid(entry engine.Wanted, log *raft.Log) bool {
	proof := s.voiding.Load()
	if proof == nil || !proof.voids(entry) {
		return false
	}
	*log = raft.Log{Index: entry.Index, Term: entry.Term, Type: raft.LogNoop}
	return true
}
