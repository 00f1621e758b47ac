//go:build cgo

package replicated

import (
	"context"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
)

func (n *Node) checkpoints() {
	for {
		select {
		case <-n.closed:
			return
		case <-n.checkpointDue:
		}
		if err := n.wal.CheckpointNow(); err != nil {
			n.logger.Error("checkpoint failed", "error", err)
		}
	}
}

// await waits for a future, or for ctx or the node to end. Raft can leave a
// future unanswered when it shuts down.
func (n *Node) await(ctx context.Context, submit func() error) error {
	done := make(chan error, 1)
	go func() { done <- submit() }()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	case <-n.closed:
		return raft.ErrRaftShutdown
	}
}

// tend does what no statement asks for.
func (n *Node) tend() {
	r := n.Raft()
	ticker := time.NewTicker(r.ReloadableConfig().HeartbeatTimeout / 4)
	defer ticker.Stop()
	ctx, cancel := n.untilClosed(context.Background())
	defer cancel()
	for {
		select {
		case <-n.closed:
			return
		case <-ticker.C:
		}
		if err := n.versions.refresh(); err != nil {
			n.logger.Warn("cannot store the members' versions", "error", err)
		}
		if !n.wal.MidTransaction() && n.snapshotOwed.Swap(false) {
			// Raft's next attempt is minutes away, and could meet another such transaction.
			n.users.Go(func() { _ = n.await(ctx, func() error { return r.Snapshot().Error() }) })
		}
		// What fails here is tried again.
		switch {
		case r.State() != raft.Leader:
		case n.wal.Broken() != nil:
			_ = n.await(ctx, r.LeadershipTransfer().Error)
		case n.wal.MidTransaction():
			_ = n.cancelParts(ctx)
		}
	}
}

// cancelParts ends a transaction that was left in the middle, which would keep every
// node from taking a snapshot until the next commit.
func (n *Node) cancelParts(ctx context.Context) error {
	if _, err := (gate{n, true}).Enter(ctx); err != nil {
		return err
	}
	value := n.wal.Cancellation()
	if value == nil {
		return nil
	}
	return n.await(ctx, func() error { return n.Raft().Apply(value, 0).Error() })
}

// enter adds a user of the database, unless the node is closed.
func (n *Node) enter() error {
	n.joining.Lock()
	defer n.joining.Unlock()
	select {
	case <-n.closed:
		return walstore.ErrClosed
	default:
		n.users.Add(1)
		return nil
	}
}

// untilClosed returns a context that also ends with the node.
func (n *Node) untilClosed(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	go func() {
		select {
		case <-n.closed:
			cancel()
		case <-ctx.Done():
		}
	}()
	return ctx, cancel
}
