//go:build cgo

package replicated

// A node that is unfit to lead
//
// Raft elects a node by its log alone, and knows nothing of its database. So while unfitToLead
// returns an error, the node keeps itself out of the leadership, by refusing messages only.
//
//   - Its requests for votes and pre-votes are not sent, and it refuses a leader's TimeoutNow.
//     It still votes and stores entries, so it counts towards the quorum.
//   - If it leads already, it hands over. If that fails, it sends nothing more in that term.
//     Its lease then runs out, and the others hold an election.
//
// The only voter of a cluster elects itself without any message. It stays the leader, and the
// statements that need what it lacks fail. But a quarantined node may just believe that it is the only
// voter, as it was before it was added. So its stores also refuse its vote for itself, and the entries
// that it makes as a leader. Raft steps down when it cannot store those.

import (
	"fmt"
	"slices"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/raftlog"
)

// unfitToLead returns why this node must not lead now, or nil. It is called for raft's messages,
// so it must neither block nor do I/O.
func (n *Node) unfitToLead() error {
	if err := n.history.err(); err != nil {
		return err
	}
	if err := n.wal.CannotApply(); err != nil {
		return err
	}
	if err := n.wal.FileErr(); err != nil {
		return err
	}
	return n.unfitByDamage()
}

// checkCandidacy returns why this node must not stand for election, or nil.
func (n *Node) checkCandidacy() error {
	if err := n.unfitToLead(); err != nil {
		return fmt.Errorf("node %s does not stand for election: %w", n.id, err)
	}
	return nil
}

// resign gives up the leadership of a node that is unfit for it.
func (n *Node) resign() {
	r := n.Raft()
	term := r.CurrentTerm()
	if !slices.ContainsFunc(n.others(), isVoter) {
		if n.history.err() != nil {
			_ = n.barrier(n.ctx, term)
		}
		return
	}
	n.logger.Warn("giving up the leadership", "reason", n.unfitToLead())
	if n.await(n.ctx, r.LeadershipTransfer().Error) != nil {
		n.resignedTerm.Store(term)
	}
}

// checkLeadership returns why this node must not send a leader's request of a term, or nil.
func (n *Node) checkLeadership(term uint64) error {
	if term == 0 || term != n.resignedTerm.Load() {
		return nil
	}
	if err := n.unfitToLead(); err != nil {
		return fmt.Errorf("node %s has given up the leadership: %w", n.id, err)
	}
	return nil
}

// refuseQuarantinedAs returns an error if the node is quarantined and raft is in a state.
func (n *Node) refuseQuarantinedAs(state raft.RaftState) error {
	err := n.history.err()
	if r := n.Raft(); err == nil || r == nil || r.State() != state {
		return nil
	}
	return err
}

// votingStore is raft's stable store. It keeps a quarantined node from voting for itself.
type votingStore struct {
	raft.StableStore
	n *Node
}

func (s votingStore) SetUint64(key []byte, value uint64) error {
	if err := s.n.refuseQuarantinedAs(raft.Candidate); err != nil && string(key) != raftlog.CurrentTermKey {
		return err
	}
	return s.StableStore.SetUint64(key, value)
}

func isVoter(server raft.Server) bool { return server.Suffrage == raft.Voter }
