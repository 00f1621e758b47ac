//go:build cgo

package replicated

import (
	"context"
	"errors"

	"github.com/hashicorp/raft"
)

// barrier returns nil once the node, as leader in that term, has applied all earlier entries.
func (n *Node) barrier(ctx context.Context, term uint64) error {
	r := n.Raft()
	err := n.await(ctx, func() error { return r.Barrier(0).Error() })
	if ctx.Err() != nil && err != nil {
		return ctx.Err()
	} else if err != nil || r.CurrentTerm() != term {
		return n.notLeader()
	}
	return nil
}

// leaderCheck implements sqlite.LeaderCheck. A read is linearizable if its snapshot has every write
// that was acknowledged before the read began. That takes three steps.
//
//  1. Before makes sure that the node leads and has applied all entries of earlier terms, by one
//     raft barrier in each term. Writes of its own term are acknowledged only after it applied them.
//  2. SQLite takes the snapshot.
//  3. Confirm proves that the node still led in that term after step 2, so no later leader can have
//     acknowledged a write before the read began. See quorumCheck.
//
// Without linearizable, as for LocalDB, only transactions that take the write lock are confirmed.
// Step 1 is still tried, since a write needs it, but its failure is left for the write to report.
type leaderCheck struct {
	*Node
	linearizable bool
}

func (c leaderCheck) Before(ctx context.Context) (uint64, error) {
	if err := c.history.err(); err != nil {
		return 0, err
	}
	if done := c.abandoned.Load(); c.linearizable && done != nil {
		if err := c.awaitClosed(ctx, *done); err != nil {
			return 0, err
		}
	}
	r := c.Raft()
	term := r.CurrentTerm()
	var err error
	if r.State() != raft.Leader {
		err = c.notLeader()
	} else if c.readyTerm.Load() != term {
		if !c.linearizable {
			// A local read must not hang on a leader that is cut off.
			var cancel context.CancelFunc
			ctx, cancel = context.WithTimeout(ctx, r.ReloadableConfig().HeartbeatTimeout)
			defer cancel()
		}
		if err = c.barrier(ctx, term); err == nil {
			c.readyTerm.Store(term)
		}
	}
	if !c.linearizable {
		return term, nil
	}
	return term, err
}

func (c leaderCheck) Confirm(ctx context.Context, term uint64, isWriter bool) error {
	if !c.linearizable && !isWriter {
		return nil
	}
	return c.quorum.confirm(ctx, term)
}

// MayOnlyRead lets LocalDB begin a transaction on a follower. Its first write then fails instead.
func (c leaderCheck) MayOnlyRead(err error) bool {
	return !c.linearizable && errors.Is(err, raft.ErrNotLeader)
}

// trackAbandoned notes a commit whose caller has stopped waiting and got ErrUnknownOutcome. Later
// linearizable statements wait for raft's answer to it, so that a read shows whether it took effect.
func (n *Node) trackAbandoned(answered <-chan struct{}) {
	done := make(chan struct{})
	earlier := n.abandoned.Swap(&done)
	go func() {
		defer close(done)
		if n.awaitClosed(context.Background(), answered) == nil && earlier != nil {
			<-*earlier
		}
	}()
}

// awaitClosed returns nil once done is closed, unless ctx ends or the node closes first.
func (n *Node) awaitClosed(ctx context.Context, done <-chan struct{}) error {
	select {
	case <-done:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-n.ctx.Done():
		return n.notLeader()
	}
}

// leads reports whether this node believes that it is the leader in a term.
func (n *Node) leads(term uint64) bool {
	return n.Raft().State() == raft.Leader && n.Raft().CurrentTerm() == term
}
