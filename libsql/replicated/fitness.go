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
// statements that need what it lacks fail.

import (
	"fmt"
	"slices"

	"github.com/hashicorp/raft"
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

func isVoter(server raft.Server) bool { return server.Suffrage == raft.Voter }
