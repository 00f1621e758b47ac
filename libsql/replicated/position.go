//go:build cgo

package replicated

import (
	"cmp"
	"context"
	"errors"

	"github.com/walstore/walstore"
)

// Position returns the position at which the next transaction will start, as far as this
// node knows. All that the node has acknowledged or shown to a reader lies before it.
//
// A position means the same on every node of a cluster. So to read your own write on any
// node, call Position on the leader after the write, and pass the result to [Node.WaitFor].
func (n *Node) Position() (uint64, error) {
	if n.ctx.Err() != nil {
		return 0, walstore.ErrClosed
	}
	if err := cmp.Or(n.history.err(), n.wal.Err()); err != nil {
		return 0, err
	}
	return n.wal.Reached(), nil
}

// WaitFor returns nil once every read that begins on this node's [Node.LocalDB] sees all
// transactions before position, which is a result of [Node.Position] on any node.
//
// It fails when ctx ends, with [walstore.ErrClosed] when the node closes, and with the cause
// when the node has failed and cannot get that far. A node that is only cut off keeps waiting.
func (n *Node) WaitFor(ctx context.Context, position uint64) error {
	for n.ctx.Err() == nil {
		reached, changed, err := n.wal.Watch()
		if err = cmp.Or(n.history.err(), err); err != nil || reached >= position {
			return err
		}
		select {
		case <-changed:
		case <-n.ctx.Done():
		case <-n.storeFailed.Done():
			return context.Cause(n.storeFailed)
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return walstore.ErrClosed
}

// isPast reports whether the database is usable and has a transaction after an index. Installing a
// snapshot of that index would hide transactions that WaitFor has promised to readers.
func (n *Node) isPast(index uint64) bool {
	return n.databaseErr() == nil && n.wal.History().Index > index
}

// noteStoreFailure ends n.storeFailed if the store takes no more entries until it is reopened.
func (n *Node) noteStoreFailure() {
	if err := n.Store().Err(); errors.Is(err, walstore.ErrFailed) {
		n.failStore(err)
	}
}
