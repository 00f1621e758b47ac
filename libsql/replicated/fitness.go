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
// There is one exception. Raft denies its vote to a candidate with a shorter log, so an unfit node that has
// the longest log of a bare quorum would block every election. If other candidates have failed for a
// while, it therefore stands after all. As leader it sends them its entries, and hands over at once.
// A quarantined node never does, since its entries are not the cluster's.
//
// The only voter of a cluster elects itself without any message. It stays the leader, and the
// statements that need what it lacks fail. But a quarantined node may just believe that it is the only
// voter, as it was before it was added. So its stores also refuse its vote for itself, and the entries
// that it makes as a leader. Raft steps down when it cannot store those.

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/raftlog"
)

// stalledElectionTimeouts is for how many election timeouts other candidates must have failed before
// an unfit node stands.
const stalledElectionTimeouts = 10

// unfitToLead returns why this node must not lead now, or nil. It is called for raft's messages,
// so it must neither block nor do I/O.
func (n *Node) unfitToLead() error { return cmp.Or(n.databaseErr(), n.unfitByDamage()) }

// databaseErr returns why the node's database as a whole cannot be used now, or nil.
func (n *Node) databaseErr() error {
	return cmp.Or(n.history.err(), n.wal.CannotApply(), n.wal.FileErr())
}

// noteCandidate is called for each request for a vote or a pre-vote.
func (n *Node) noteCandidate() {
	if !n.knowsLeader() {
		n.firstCandidacy.CompareAndSwap(nil, new(time.Now()))
	}
}

func (n *Node) knowsLeader() bool {
	address, _ := n.Raft().LeaderWithID()
	return address != ""
}

// electionStalled reports whether other nodes have long stood for election without a result.
func (n *Node) electionStalled() bool {
	since := n.firstCandidacy.Load()
	return since != nil && time.Since(*since) >= stalledElectionTimeouts*n.Raft().ReloadableConfig().ElectionTimeout
}

// checkCandidacy returns why this node must not stand for election, or nil.
func (n *Node) checkCandidacy() error {
	isLastResort := n.electionStalled() && n.history.err() == nil
	if err := n.unfitToLead(); err != nil && !isLastResort {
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
	// This node goes on voting, so the successor's quorum includes it.
	n.transferLeadership(quorumOf(votersAmong(n.members())) - 1)
	if n.leads(term) {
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
