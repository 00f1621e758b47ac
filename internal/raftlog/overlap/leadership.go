package overlap

import (
	"maps"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/raftlog/logstore"
)

// leadership infers from appends and messages whether this node leads, and who else
// votes. Raft tells a store neither.
type leadership struct {
	mu sync.Mutex
	// appendedTerm is that of the last entry appended. closedTerm is the latest term whose
	// entries were followed by another term's: no leader of that term or before may use this log.
	appendedTerm, closedTerm uint64
	// term is the latest that this node is known to have reached. All below concerns that term.
	term uint64
	// voters are known from two sources. A candidate asks just the other voters for their
	// votes, and a leader changes its configuration only by storing an entry, which sets
	// reconfigured.
	voters       voters
	reconfigured bool
	// leading says that the node has sent its own entry of that term through a Sender,
	// and ended that it will not lead in that term again.
	leading, ended bool
	followers      map[raft.ServerID]progress
}

// voters are those of one term. count includes this node, and ids may or may not. The gate
// shares ids, so a change makes a new map.
type voters struct {
	term  uint64
	ids   map[raft.ServerID]bool
	count int
}

// progress is how a follower keeps up with this leader.
type progress struct {
	// sent and stored are the last index that it was sent, and the last that it has acknowledged.
	sent, stored uint64
	// roundTrip is how long that acknowledgement took, which includes the follower's sync.
	roundTrip time.Duration
}

// enter moves on to a term, and reports whether that is the latest one. The caller holds mu.
func (l *leadership) enter(term uint64) bool {
	if term > l.term {
		l.term, l.voters = term, voters{term: term, count: 1}
		l.reconfigured, l.leading, l.ended = false, false, false
		l.followers = make(map[raft.ServerID]progress)
	}
	return term == l.term && term > 0
}

// noteVoteRequest notes that this node asks another for its vote. A request that leaves
// late must not override a configuration that was stored since.
func (l *leadership) noteVoteRequest(term uint64, voter raft.ServerID) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.enter(term) && !l.reconfigured {
		ids := map[raft.ServerID]bool{voter: true}
		maps.Copy(ids, l.voters.ids)
		l.voters = voters{term, ids, len(ids) + 1}
	}
}

// noteOtherLeader notes that another node leads in a term.
func (l *leadership) noteOtherLeader(term uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.enter(term) {
		l.ended = true
	}
}

// end notes that the node will not lead in its latest term again.
func (l *leadership) end() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.ended = true
}

// logChangedSince reports whether a later leader has appended to the log after a term's.
func (l *leadership) logChangedSince(term uint64) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return term <= l.closedTerm
}

// superseded reports whether a later term has begun.
func (l *leadership) superseded(term uint64) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return term < l.term
}

// noteSent notes that entries through an index leave for a follower. It reports whether
// this node has yet to be seen leading in that term.
func (l *leadership) noteSent(term uint64, follower raft.ServerID, index uint64) (notYetSeen bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.enter(term) {
		return false
	}
	p := l.followers[follower]
	p.sent = index
	l.followers[follower] = p
	return !l.leading && !l.ended
}

// noteLeading notes that the node has sent an entry that it made in that term.
func (l *leadership) noteLeading(term uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.enter(term) {
		l.leading = true
	}
}

// noteStored notes that a follower has acknowledged the entries through an index.
func (l *leadership) noteStored(term uint64, follower raft.ServerID, index uint64, roundTrip time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.enter(term) {
		l.followers[follower] = progress{sent: l.followers[follower].sent, stored: index, roundTrip: roundTrip}
	}
}

// quorumOfOthers reports whether the other voters that meet a condition could elect a leader without this node.
func (l *leadership) quorumOfOthers(self raft.ServerID, meets func(progress) bool) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	count := 0
	for voter := range l.voters.ids {
		if voter != self && meets(l.followers[voter]) {
			count++
		}
	}
	return count > l.voters.count/2
}

// noteAppend notes a batch that raft stores. If it may be queued, noteAppend returns what
// enqueue does. That runs under the lock, so nothing is queued once noteOtherLeader has returned.
func (l *leadership) noteAppend(entries []format.Entry, enqueue func(voters) bool) (queued bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	ordinary := true
	for i := range entries {
		e, kind := &entries[i], raft.LogType(entries[i].Type)
		if e.Term != l.appendedTerm {
			l.closedTerm, l.appendedTerm = max(l.closedTerm, l.appendedTerm), e.Term
		}
		current := l.enter(e.Term)
		changesMembers := kind != raft.LogCommand && kind != raft.LogNoop && kind != raft.LogBarrier
		if current && changesMembers {
			l.reconfigure(e)
		}
		ordinary = ordinary && current && !changesMembers
	}
	leads := l.leading && !l.ended
	return ordinary && leads && l.voters.count >= 2 && enqueue(l.voters)
}

// reconfigure takes the voters from an entry. One that it cannot read has none. The caller holds mu.
func (l *leadership) reconfigure(e *format.Entry) {
	ids := make(map[raft.ServerID]bool)
	if raft.LogType(e.Type) == raft.LogConfiguration {
		for _, server := range logstore.DecodeConfiguration(e.Value).Servers {
			if server.Suffrage == raft.Voter {
				ids[server.ID] = true
			}
		}
	}
	l.voters, l.reconfigured = voters{l.term, ids, len(ids)}, true
}
