//go:build cgo

package replicated

import (
	"context"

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

// gate makes reads linearizable. A leader that has applied all earlier terms
// has applied every acknowledged write, so any snapshot that it takes is the
// latest, provided that it is then found to be leader still in that term.
type gate struct {
	*Node
	strict bool
}

func (g gate) Enter(ctx context.Context) (uint64, error) {
	if settled := g.abandoned.Load(); g.strict && settled != nil {
		if err := g.settle(ctx, *settled); err != nil {
			return 0, err
		}
	}
	r := g.Raft()
	term := r.CurrentTerm()
	var err error
	if r.State() != raft.Leader {
		err = g.notLeader()
	} else if g.readyTerm.Load() != term {
		if !g.strict {
			// A local read must not hang on a leader that is cut off.
			var cancel context.CancelFunc
			ctx, cancel = context.WithTimeout(ctx, r.ReloadableConfig().HeartbeatTimeout)
			defer cancel()
		}
		if err = g.barrier(ctx, term); err == nil {
			g.readyTerm.Store(term)
		}
	}
	if !g.strict {
		return term, nil
	}
	return term, err
}

func (g gate) Confirm(ctx context.Context, term uint64, writer bool) error {
	if !g.strict && !writer {
		return nil
	}
	return g.rollCall.confirm(ctx, term)
}

// abandon notes a commit whose caller has stopped waiting for it. Statements
// wait in its place, so that a read can tell whether it took effect.
func (n *Node) abandon(answered <-chan struct{}) {
	settled := make(chan struct{})
	earlier := n.abandoned.Swap(&settled)
	go func() {
		defer close(settled)
		if n.settle(context.Background(), answered) == nil && earlier != nil {
			<-*earlier
		}
	}()
}

func (n *Node) settle(ctx context.Context, settled <-chan struct{}) error {
	select {
	case <-settled:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-n.closed:
		return n.notLeader()
	}
}

// leads reports whether raft takes this node for the leader in a term.
func (n *Node) leads(term uint64) bool {
	return n.Raft().State() == raft.Leader && n.Raft().CurrentTerm() == term
}
