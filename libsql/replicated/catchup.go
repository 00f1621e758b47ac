//go:build cgo

package replicated

// How any node learns that it has every acknowledged write
//
// An acknowledged write is in the logs of a quorum, and any two quorums share a node. So the node
// asks the voters where their logs end. The highest index among a quorum's answers is at or after
// every write that was acknowledged before it asked, and the node waits until it has applied that
// index. The entry there may never be committed, so it asks again meanwhile, and keeps the lowest bound.

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/hashicorp/raft"
)

// awaitAcknowledged gives up after so many election timeouts without the answers of a quorum, or
// without applying an entry.
const quorumTimeouts, progressTimeouts = 2, 15

var errNoQuorum = errors.New("this node cannot reach a quorum, and so may lack committed transactions; " +
	"start the other nodes, or use replicated.Recover if they are lost")

// awaitAcknowledged returns nil once the database has every write that was acknowledged before the call.
func (n *Node) awaitAcknowledged(ctx context.Context) error {
	r := n.Raft()
	timeout := r.ReloadableConfig().ElectionTimeout
	bound, applied := uint64(math.MaxUint64), r.AppliedIndex()
	answered, progressed := time.Now(), time.Now()
	for {
		if err := cmp.Or(n.history.err(), n.wal.Err()); err != nil {
			return err
		}
		if len(n.members()) == 0 {
			return errors.New("this node has not received the database yet")
		}
		if index, ok := n.quorumLastIndex(ctx, quorumTimeouts*timeout); ok {
			bound, answered = min(bound, index), time.Now()
		}
		if n.hasApplied(bound) {
			return nil
		}
		if now := r.AppliedIndex(); now != applied {
			applied, progressed = now, time.Now()
		}
		switch {
		case ctx.Err() != nil:
			return ctx.Err()
		case time.Since(answered) >= quorumTimeouts*timeout:
			return errNoQuorum
		case time.Since(progressed) >= progressTimeouts*timeout:
			return fmt.Errorf("this node has applied index %d, and is not catching up with index %d", applied, bound)
		}
		time.Sleep(retryInterval)
	}
}

// quorumLastIndex returns the highest last index among the first quorum of voters to answer.
func (n *Node) quorumLastIndex(ctx context.Context, timeout time.Duration) (highest uint64, ok bool) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	voters := votersAmong(n.members())
	ends := n.askLogEnds(ctx, voters, quorumOf(voters))
	for _, end := range ends {
		highest = max(highest, end.index)
	}
	return highest, len(ends) > 0
}

// hasApplied reports whether the database has every transaction up to an index. Raft's applied
// index alone does not show that, since it includes the entries that are queued for the database.
func (n *Node) hasApplied(index uint64) bool {
	if n.Raft().AppliedIndex() < index {
		return false
	}
	for applied := n.appliedThrough(); index > applied; index-- {
		var entry raft.Log
		if err := n.store.GetLog(index, &entry); err != nil || entry.Type == raft.LogCommand {
			return false
		}
	}
	return n.wal.CannotApply() == nil
}
