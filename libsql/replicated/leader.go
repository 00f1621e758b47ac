//go:build cgo

package replicated

import (
	"context"
	"errors"
	"fmt"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/libsql/internal/sqlite"
)

var (
	// ErrNotCommitted reports a transaction that no node will ever apply. It
	// is safe to run again; a script's earlier transactions may have committed.
	ErrNotCommitted = errors.New("the transaction was not committed")
	// ErrUnknownOutcome reports a transaction that reached raft and may or may
	// not be committed later, because leadership or the context ended first.
	ErrUnknownOutcome = errors.New("the transaction may or may not be committed")
)

// NotLeaderError reports a statement that only the leader can run. It matches
// [ErrNotCommitted] and [raft.ErrNotLeader].
type NotLeaderError struct {
	// ID and Address name the leader. They are empty if none is known.
	ID      raft.ServerID
	Address raft.ServerAddress
}

func (e *NotLeaderError) Error() string {
	if e.ID == "" {
		return "this node is not the leader, and knows of none"
	}
	return fmt.Sprintf("this node cannot serve as the leader; that is %s at %s", e.ID, e.Address)
}

// Unwrap returns the errors that e matches.
func (e *NotLeaderError) Unwrap() []error { return []error{ErrNotCommitted, raft.ErrNotLeader} }

// SQLite's codes for these errors.
const (
	codeAbort    = 4
	codeReadOnly = 8
	codeIO       = 10
)

func (n *Node) notLeader() error {
	e := new(NotLeaderError)
	e.Address, e.ID = n.Raft().LeaderWithID()
	return sqlite.NewError(codeReadOnly, e)
}

// barrier commits an empty entry, which proves that the node led in the given
// term until after the call began. VerifyLeader would be cheaper, but it can
// count a reply that was sent before the call, to a leader that was paused.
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
	return g.barrier(ctx, term)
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

type replicator struct{ *Node }

func (r replicator) MaxTransaction() int { return r.maxTransaction }

func (r replicator) Term() (uint64, error) {
	term := r.Raft().CurrentTerm()
	if r.Raft().State() != raft.Leader || r.readyTerm.Load() != term {
		return 0, r.notLeader()
	}
	return term, nil
}

func (r replicator) Commit(ctx context.Context, value []byte) (uint64, error) {
	if err := ctx.Err(); err != nil {
		return 0, sqlite.NewError(codeAbort, fmt.Errorf("%w: %w", ErrNotCommitted, err))
	}
	var future raft.ApplyFuture
	answered := make(chan struct{})
	err := r.await(ctx, func() error {
		defer close(answered)
		future = r.Raft().Apply(value, 0)
		return future.Error()
	})
	switch {
	case errors.Is(err, raft.ErrNotLeader) || errors.Is(err, raft.ErrLeadershipTransferInProgress):
		// Raft gives these only for an entry that it did not put in its log.
		return 0, r.notLeader()
	case err != nil:
		r.abandon(answered)
		return 0, sqlite.NewError(codeIO, fmt.Errorf("%w: %w", ErrUnknownOutcome, err))
	}
	if refusal, ok := future.Response().(error); ok {
		return 0, refusal
	}
	return future.Index(), nil
}
