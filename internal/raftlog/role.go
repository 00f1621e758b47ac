package raftlog

import (
	"sync"

	"github.com/hashicorp/raft"
)

// role is what the transport and the log have shown of this node's place in its
// cluster. It decides whether a batch may be written behind raft's back.
//
// That is safe only while no commit can do without a follower's reply, and every
// such reply passes through the transport. Raft does not say who leads or who
// votes, so both are inferred, and any doubt means a sync.
type role struct {
	mu sync.Mutex
	// term is the latest that this node is known to have reached.
	term uint64
	// otherVoters says that its configuration in that term has two voters or more.
	// Raft asks only voters for votes, and a leader changes its configuration
	// only by storing an entry.
	otherVoters bool
	// leading says that it has sent its own entry of that term through the transport.
	leading bool
	// over says that it will not lead in that term again.
	over bool
}

// enter moves on to a term, and reports whether that is the current one. The caller holds mu.
func (r *role) enter(term uint64) bool {
	if term > r.term {
		r.term, r.otherVoters, r.leading, r.over = term, false, false, false
	}
	return term == r.term
}

// stand notes a request for a vote. One that leaves late must not outdo a
// configuration that was stored since.
func (r *role) stand(term uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if term > r.term {
		r.enter(term)
		r.otherVoters = true
	}
}

// unproven reports whether lead would be news.
func (r *role) unproven(term uint64) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.enter(term) && !r.leading && !r.over
}

// lead notes that the node has sent an entry that it made in that term.
func (r *role) lead(term uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.enter(term) {
		r.leading = true
	}
}

// leads reports whether the node has been seen to lead in that term, and not to stop.
func (r *role) leads(term uint64) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return term == r.term && r.leading && !r.over
}

// follow notes that another node leads in a term.
func (r *role) follow(term uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.enter(term) {
		r.over = true
	}
}

// retire notes that raft has let go of the transport.
func (r *role) retire() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.over = true
}

// replaceable reports whether the node leads in that term, and another could.
func (r *role) replaceable(term uint64) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return term == r.term && r.otherVoters
}

// overlap notes a batch that raft stores. If it may be written behind, overlap
// returns what queue does. So nothing is queued once follow has returned.
func (r *role) overlap(logs []*raft.Log, queue func() bool) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	ordinary := true
	for _, log := range logs {
		current := r.enter(log.Term)
		changesMembers := log.Type != raft.LogCommand && log.Type != raft.LogNoop && log.Type != raft.LogBarrier
		if current && changesMembers {
			r.otherVoters = log.Type == raft.LogConfiguration && votersIn(log.Data) >= 2
		}
		ordinary = ordinary && current && !changesMembers
	}
	return ordinary && r.leading && r.otherVoters && !r.over && queue()
}

// votersIn returns 0 for a configuration that it cannot read.
func votersIn(configuration []byte) (voters int) {
	for _, server := range decodeConfiguration(configuration).Servers {
		if server.Suffrage == raft.Voter {
			voters++
		}
	}
	return voters
}
