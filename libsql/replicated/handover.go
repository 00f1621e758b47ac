//go:build cgo

package replicated

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/hashicorp/raft"
)

// handOver passes the leadership on before the node closes, so that the others need not wait for an
// election timeout. It does not try if the cluster could not go on without this node.
func (n *Node) handOver() {
	if n.Raft().State() == raft.Leader {
		n.transferLeadership(quorumOf(votersAmong(n.members())))
	}
}

// transferLeadership offers the leadership to the first count other voters that answer, and does nothing if
// fewer do. It returns when this node knows the new leader, or after two election timeouts.
func (n *Node) transferLeadership(count int) {
	r := n.Raft()
	config := r.ReloadableConfig()
	ctx, cancel := context.WithTimeout(n.ctx, 2*config.ElectionTimeout)
	defer cancel()
	for _, end := range n.successors(ctx, count, config.HeartbeatTimeout/2) {
		successor := end.server
		err := n.await(ctx, r.LeadershipTransferToServer(successor.ID, successor.Address).Error)
		underWay := err == nil || errors.Is(err, raft.ErrLeadershipTransferInProgress) || r.State() != raft.Leader
		if underWay {
			n.awaitOtherLeader(ctx)
			return
		}
		n.logger.Warn("cannot hand over the leadership", "to", successor.ID, "error", err)
		if ctx.Err() != nil {
			return
		}
		// Raft refuses another transfer for a moment after it has answered.
		time.Sleep(retryInterval)
	}
}

// successors returns count other voters that answer within a timeout, those with the longest log
// first, or else none. Raft's own choice can be a node that is down.
func (n *Node) successors(ctx context.Context, count int, timeout time.Duration) []logEnd {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	ends := n.askLogEnds(ctx, votersAmong(n.others()), count)
	slices.SortStableFunc(ends, func(a, b logEnd) int { return cmp.Compare(b.index, a.index) })
	return ends
}

// awaitOtherLeader returns once another node leads, or ctx ends. Until then this node's vote may be needed.
func (n *Node) awaitOtherLeader(ctx context.Context) {
	for ctx.Err() == nil {
		if _, id := n.Raft().LeaderWithID(); id != "" && id != n.id {
			return
		}
		time.Sleep(retryInterval)
	}
}
