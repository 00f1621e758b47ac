//go:build cgo

package replicated

import (
	"context"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
)

func (n *Node) requestCheckpoint() {
	select {
	case n.checkpointDue <- struct{}{}:
	default:
	}
}

// checkpointLoop makes a checkpoint after each requestCheckpoint.
func (n *Node) checkpointLoop() {
	for {
		select {
		case <-n.ctx.Done():
			return
		case <-n.checkpointDue:
		}
		if err := n.wal.CheckpointNow(); err != nil {
			n.logger.Error("checkpoint failed", "error", err)
		}
	}
}

// await runs a call that waits for a raft future, and gives up when ctx ends or the node closes.
// Raft can leave a future unanswered when it shuts down.
func (n *Node) await(ctx context.Context, submit func() error) error {
	done := make(chan error, 1)
	go func() { done <- submit() }()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	case <-n.ctx.Done():
		return raft.ErrRaftShutdown
	}
}

// maintain runs the periodic work: it tracks the members' versions, takes a deferred raft snapshot,
// gives up the leadership if the node is unfit for it, and aborts a partial transaction.
func (n *Node) maintain() {
	r := n.Raft()
	ticker := time.NewTicker(r.ReloadableConfig().HeartbeatTimeout / 4)
	defer ticker.Stop()
	for {
		select {
		case <-n.ctx.Done():
			return
		case <-ticker.C:
		}
		n.noteStoreFailure()
		if n.knowsLeader() {
			n.firstCandidacy.Store(nil)
		}
		if err := n.versions.refresh(); err != nil {
			n.logger.Warn("cannot store the members' versions", "error", err)
		}
		if !n.wal.MidTransaction() && n.snapshotDeferred.Swap(false) {
			// Raft's own next attempt is minutes away, and could again fall inside a transaction.
			// Raft logs a failure.
			n.users.Go(func() { _ = n.takeSnapshot() })
		}
		// After an error, the next tick tries again.
		switch {
		case r.State() != raft.Leader:
		case n.unfitToLead() != nil:
			n.resign()
		case n.wal.MidTransaction():
			_ = n.abortPartial(n.ctx)
		}
	}
}

// abortPartial drops the parts of a transaction whose writer has given up or lost its leadership.
// Until the next commit they would keep every node from taking a raft snapshot.
func (n *Node) abortPartial(ctx context.Context) error {
	if _, err := (leaderCheck{n, true}).Before(ctx); err != nil {
		return err
	}
	value := n.wal.AbortEntry()
	if value == nil {
		return nil
	}
	return n.await(ctx, func() error { return n.Raft().Apply(value, 0).Error() })
}

// use runs a call that needs the database. Close ends the call's context, and waits for it.
func (n *Node) use(ctx context.Context, call func(context.Context) error) error {
	n.closeMu.Lock()
	if n.ctx.Err() != nil {
		n.closeMu.Unlock()
		return walstore.ErrClosed
	}
	n.users.Add(1)
	n.closeMu.Unlock()
	defer n.users.Done()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stop := context.AfterFunc(n.ctx, cancel)
	defer stop()
	return call(ctx)
}
