//go:build cgo

package replicated

import (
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

func (n *Node) notLeader() error {
	e := new(NotLeaderError)
	e.Address, e.ID = n.Raft().LeaderWithID()
	return sqlite.NewError(sqlite.CodeReadOnly, e)
}

func notCommitted(cause error) error {
	if errors.Is(cause, ErrNotCommitted) {
		return cause
	}
	if errors.Is(cause, ErrUnknownOutcome) {
		// Only a part's outcome is unknown. The last entry was never sent, so the transaction's is known.
		cause = raft.ErrLeadershipLost
	}
	return sqlite.NewError(sqlite.CodeAbort, fmt.Errorf("%w: %w", ErrNotCommitted, cause))
}

func unknownOutcome(cause error) error {
	return sqlite.NewError(sqlite.CodeIO, fmt.Errorf("%w: %w", ErrUnknownOutcome, cause))
}
