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
// election timeout. It returns when this node knows the new leader, or after two election timeouts.
func (n *Node) handOver() {
	r := n.Raft()
	if r.State() != raft.Leader {
		return
	}
	config := r.ReloadableConfig()
	ctx, cancel := context.WithTimeout(n.ctx, 2*config.ElectionTimeout)
	defer cancel()
	for _, successor := range n.successors(ctx, config.HeartbeatTimeout/2) {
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

// successors returns voters that have just answered and that are a quorum without this node, those
// with the longest log first. It returns none if the cluster could not go on without this node.
// Raft's own choice can be a node that is down.
func (n *Node) successors(ctx context.Context, timeout time.Duration) []raft.Server {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	voters := slices.DeleteFunc(slices.Clone(n.members()), func(server raft.Server) bool { return !isVoter(server) })
	quorum := len(voters)/2 + 1
	others := slices.DeleteFunc(voters, func(server raft.Server) bool { return server.ID == n.id })
	type answer struct {
		server    raft.Server
		lastIndex uint64
		err       error
	}
	answers := make(chan answer, len(others))
	for _, server := range others {
		go func() {
			lastIndex, err := n.lastIndexOf(server)
			answers <- answer{server, lastIndex, err}
		}()
	}
	var alive []raft.Server
	lastIndex := make(map[raft.ServerID]uint64)
	for unanswered := len(others); len(alive) < quorum; unanswered-- {
		if len(alive)+unanswered < quorum {
			return nil
		}
		select {
		case <-ctx.Done():
			return nil
		case a := <-answers:
			if a.err == nil {
				alive = append(alive, a.server)
				lastIndex[a.server.ID] = a.lastIndex
			}
		}
	}
	slices.SortStableFunc(alive, func(a, b raft.Server) int { return cmp.Compare(lastIndex[b.ID], lastIndex[a.ID]) })
	return alive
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
