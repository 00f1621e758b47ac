//go:build cgo

package replicated

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"
)

// recheck is the pause between two looks at a round that gets no answer.
const recheck = 10 * time.Millisecond

// rollCall proves that this node led in a term at some moment after a read began.
// It sends heartbeats, and counts only the replies to those that left after that.
// A quorum that is still in the term cannot have elected another leader before,
// so no clock is involved. Raft's VerifyLeader would not do: it can count a reply
// that was sent before the call, to a leader that was paused.
//
// Each voter has one heartbeat out at a time, and the reads that come meanwhile
// share the next.
type rollCall struct {
	node *Node
	via  raft.Transport
	// header is that of this node's requests.
	header raft.RPCHeader

	mu sync.Mutex
	// rounds is those without an outcome, the oldest first.
	rounds []*round
	// calling holds the voters that a goroutine is serving.
	calling map[raft.Server]bool
}

// round is the reads that began before the same heartbeats.
type round struct {
	term uint64
	// absent is the other voters that have yet to answer, and needed how many must.
	absent []raft.Server
	needed int
	// closed says that a heartbeat has left for it, so no read can join.
	closed    bool
	confirmed bool
	done      chan struct{}
}

func (c *rollCall) confirm(ctx context.Context, term uint64) error {
	r := c.join(term)
	ticker := time.NewTicker(recheck)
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

func (c *rollCall) join(term uint64) *round {
	c.mu.Lock()
	defer c.mu.Unlock()
	if n := len(c.rounds); n > 0 && !c.rounds[n-1].closed && c.rounds[n-1].term == term {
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
			r.absent = append(r.absent, server)
		}
	}
	ownVote := voters - len(r.absent)
	r.needed = voters/2 + 1 - ownVote
	c.rounds = append(c.rounds, r)
	for _, voter := range r.absent {
		if !c.calling[voter] {
			c.calling[voter] = true
			go c.call(voter)
		}
	}
	c.settle()
	return r
}

// call sends heartbeats to a voter for as long as a round waits for it.
func (c *rollCall) call(voter raft.Server) {
	for {
		rounds := c.awaiting(voter)
		if len(rounds) == 0 {
			return
		}
		term := rounds[0].term
		var reply raft.AppendEntriesResponse
		err := c.via.AppendEntries(voter.ID, voter.Address, &raft.AppendEntriesRequest{RPCHeader: c.header, Term: term}, &reply)
		if err != nil || !reply.Success || reply.Term != term {
			// Raft's own heartbeats will end the term, if that is the reason.
			time.Sleep(recheck)
			continue
		}
		c.mu.Lock()
		for _, r := range rounds {
			r.absent = slices.DeleteFunc(r.absent, func(server raft.Server) bool { return server == voter })
			r.needed--
		}
		c.settle()
		c.mu.Unlock()
	}
}

// awaiting closes and returns the rounds that a heartbeat to the voter would serve.
// They are of one term. If there are none, the caller is to end.
func (c *rollCall) awaiting(voter raft.Server) (rounds []*round) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.settle()
	for _, r := range c.rounds {
		if slices.Contains(r.absent, voter) && (len(rounds) == 0 || r.term == rounds[0].term) {
			r.closed = true
			rounds = append(rounds, r)
		}
	}
	if len(rounds) == 0 {
		delete(c.calling, voter)
	}
	return rounds
}

// settle ends the rounds that have a quorum, or whose term is over. The caller holds mu.
func (c *rollCall) settle() {
	c.rounds = slices.DeleteFunc(c.rounds, func(r *round) bool {
		if r.needed > 0 && c.node.leads(r.term) {
			return false
		}
		r.confirmed = r.needed <= 0
		close(r.done)
		return true
	})
}
