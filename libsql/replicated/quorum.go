//go:build cgo

package replicated

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"
)

// retryInterval is the pause before a failed heartbeat is sent again, and between two checks that
// the node still leads while a round gets no answer.
const retryInterval = 10 * time.Millisecond

// quorumCheck proves that this node was still the leader in a term after a read began.
//
// It sends heartbeats of its own, and counts only the replies to those that were sent after the read
// began. A voter that accepts one has not moved to a later term. If a quorum does, no other leader
// had been elected when the read began. No clock is involved. Raft's VerifyLeader is not enough: it
// can count a reply that a follower sent before the call, to a leader that was then paused.
//
// Each voter has at most one heartbeat in flight. The reads that arrive meanwhile form the next round.
type quorumCheck struct {
	node *Node
	via  raft.Transport
	// header is the header of this node's requests.
	header raft.RPCHeader

	mu sync.Mutex
	// rounds holds the rounds that have no outcome yet, the oldest first.
	rounds []*round
	// polling holds the voters for which a goroutine runs poll.
	polling map[raft.Server]bool
}

// round is a group of reads that the same heartbeats confirm.
type round struct {
	term uint64
	// unanswered holds the other voters that have yet to answer, and needed is how many more must.
	unanswered []raft.Server
	needed     int
	// started says that a heartbeat has been sent for the round, so no further read may join it.
	started   bool
	confirmed bool
	done      chan struct{}
}

// confirm returns nil once a quorum has confirmed that this node leads in term.
func (c *quorumCheck) confirm(ctx context.Context, term uint64) error {
	r := c.join(term)
	ticker := time.NewTicker(retryInterval)
	defer ticker.Stop()
	for c.node.leads(term) {
		select {
		case <-r.done:
			// The node's own vote counts only if it too is still in the term.
			if r.confirmed && c.node.leads(term) {
				return nil
			}
			return c.node.notLeader()
		case <-ctx.Done():
			return ctx.Err()
		case <-ticker.C:
		}
	}
	return c.node.notLeader()
}

// join returns a round for which no heartbeat has been sent yet.
func (c *quorumCheck) join(term uint64) *round {
	c.mu.Lock()
	defer c.mu.Unlock()
	if n := len(c.rounds); n > 0 && !c.rounds[n-1].started && c.rounds[n-1].term == term {
		return c.rounds[n-1]
	}
	r := &round{term: term, done: make(chan struct{})}
	voters := 0
	for _, server := range c.node.members() {
		if server.Suffrage != raft.Voter {
			continue
		}
		voters++
		if server.ID != c.node.id {
			r.unanswered = append(r.unanswered, server)
		}
	}
	ownVote := voters - len(r.unanswered)
	r.needed = voters/2 + 1 - ownVote
	c.rounds = append(c.rounds, r)
	for _, voter := range r.unanswered {
		if !c.polling[voter] {
			c.polling[voter] = true
			go c.poll(voter)
		}
	}
	c.finishRounds()
	return r
}

// poll sends heartbeats to a voter for as long as some round needs its answer.
func (c *quorumCheck) poll(voter raft.Server) {
	for {
		rounds := c.startRounds(voter)
		if len(rounds) == 0 {
			return
		}
		term := rounds[0].term
		var reply raft.AppendEntriesResponse
		err := c.via.AppendEntries(voter.ID, voter.Address, &raft.AppendEntriesRequest{RPCHeader: c.header, Term: term}, &reply)
		if err != nil || !reply.Success || reply.Term != term {
			// If the voter is in a later term, raft's own heartbeats find that out and depose us.
			time.Sleep(retryInterval)
			continue
		}
		c.mu.Lock()
		for _, r := range rounds {
			r.unanswered = slices.DeleteFunc(r.unanswered, func(server raft.Server) bool { return server == voter })
			r.needed--
		}
		c.finishRounds()
		c.mu.Unlock()
	}
}

// startRounds returns the rounds that the next heartbeat to a voter will count for, which are all of
// one term, and marks them as started. If there are none, the caller must stop polling.
func (c *quorumCheck) startRounds(voter raft.Server) (rounds []*round) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.finishRounds()
	for _, r := range c.rounds {
		if slices.Contains(r.unanswered, voter) && (len(rounds) == 0 || r.term == rounds[0].term) {
			r.started = true
			rounds = append(rounds, r)
		}
	}
	if len(rounds) == 0 {
		delete(c.polling, voter)
	}
	return rounds
}

// finishRounds ends the rounds that have a quorum, or whose term is over. The caller holds mu.
func (c *quorumCheck) finishRounds() {
	c.rounds = slices.DeleteFunc(c.rounds, func(r *round) bool {
		if r.needed > 0 && c.node.leads(r.term) {
			return false
		}
		r.confirmed = r.needed <= 0
		close(r.done)
		return true
	})
}
