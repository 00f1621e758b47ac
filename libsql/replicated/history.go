//go:build cgo

package replicated

// A node with another history
//
// Raft trusts that two entries of the same index and term are the same. That fails for a node that
// comes from another cluster, or from a copy of this one. The database refuses a transaction that
// does not continue its own (see history.go in package wal), but by then raft has mixed the two logs
// and counted the node in its quorums. So nodes also compare their histories before raft sees a message.
//
// Each request of a leader or a candidate, and each vote, carries a claim, which names the sender's first and last
// applied transactions, and the end of its log. A message is refused on proof of another history:
//
//   - The first transactions differ.
//   - The logs differ in an entry of the same index and term.
//   - The sender's history has another term at an index that this node has applied.
//   - The current leader's log ends before a transaction that this node has applied.
//
// Earlier releases send no claim and ignore it. Their entries are still compared.
//
// A refusal does not say which side is wrong. A node that has been following another leader, or leading,
// blames the sender and goes on. Any other node must assume that it is the foreign one, and is quarantined:
// it serves nothing, takes no snapshot and is unfit to lead, also after a restart. The quarantine ends
// when the node installs a leader's snapshot, or reaches the same transaction as a leader.

import (
	"bytes"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/libsql/internal/wal"
)

// quarantineKey is the key, in the log's state, of the reason for a quarantine. An empty value means none.
var quarantineKey = []byte(format.OwnKeyPrefix + "other history")

// leaderRequest is what the checks need of a request to append entries or to install a snapshot.
type leaderRequest struct {
	leader leadership
	// claim is nil if the leader runs an earlier release.
	claim *claim
	// index is the last that the request names. It is 0 for a heartbeat.
	index   uint64
	entries []*raft.Log
}

// leadership names a leader by its encoded address and its term.
type leadership struct {
	address string
	term    uint64
}

// historyGuard compares other nodes' histories with this node's, and keeps the quarantine.
type historyGuard struct {
	log    engine.Owned
	db     *wal.Replica
	logger hclog.Logger
	// quarantine is nil, or holds the error for the node's statements.
	quarantine atomic.Pointer[error]
	// hasLed says that this node has sent a leader's request since it last admitted one.
	hasLed atomic.Bool

	// mu guards the rest.
	mu sync.Mutex
	// admitted is the last leader whose request was admitted. agreed is the last one whose claim
	// was found in this node's history, so that its later claims need no read of the log.
	admitted, agreed leadership
	// awaited is a leader's history that ends the quarantine once the database has reached it.
	awaited *wal.History
	// stored says that the log's state has the quarantine.
	stored bool
}

func newHistoryGuard(log engine.Owned, db *wal.Replica, logger hclog.Logger) (*historyGuard, error) {
	g := &historyGuard{log: log, db: db, logger: logger}
	reason, err := log.Get(quarantineKey)
	if err != nil && !errors.Is(err, walstore.ErrNotFound) {
		return nil, err
	}
	if g.stored = len(reason) > 0; g.stored {
		g.quarantine.Store(new(fmt.Errorf("%w: %s", wal.ErrOtherHistory, reason)))
	}
	return g, nil
}

// err returns why the node is quarantined, or nil.
func (g *historyGuard) err() error {
	if err := g.quarantine.Load(); err != nil {
		return *err
	}
	return nil
}

// admitLeader returns why raft must not get a leader's request, or nil.
func (g *historyGuard) admitLeader(r *raft.Raft, request leaderRequest) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	senderLast := request.index
	if request.claim != nil {
		senderLast = request.claim.lastIndex
	}
	if err := refuseBeforeRecovery(r, senderLast, request.leader.term); err != nil {
		return err
	}
	if difference := g.compareLeader(r, request); difference != nil {
		followsAnother := g.admitted.address != "" && g.admitted.address != request.leader.address
		if !followsAnother && !g.hasLed.Load() {
			g.beginQuarantine(difference)
		}
		return errHistoriesDiffer(difference)
	}
	g.admitted = request.leader
	g.hasLed.Store(false)
	ownLast := r.LastIndex()
	switch {
	case ownLast > 0 && recoveredSince(ownLast, senderLast):
		g.beginQuarantine(errors.New("the cluster was recovered without this node, which awaits its snapshot"))
	case g.err() != nil && request.claim != nil && request.index > 0:
		g.awaitAgreement(request.claim.History)
	}
	return nil
}

// admitVoter returns why raft must not get a request for a vote, or a vote. Its claim may be nil.
func (g *historyGuard) admitVoter(other *claim) error {
	if other == nil {
		return nil
	}
	if _, difference := g.compare(g.db.History(), other.History); difference != nil {
		return errHistoriesDiffer(difference)
	}
	return nil
}

func errHistoriesDiffer(difference error) error {
	return fmt.Errorf("the two nodes have databases with different histories, so one must be replaced by an empty node: %w", difference)
}

// compareLeader returns the proof that a leader has another history, or nil. The caller holds mu.
func (g *historyGuard) compareLeader(r *raft.Raft, request leaderRequest) error {
	own := g.db.History()
	// The term is read after the history. A leader of that term or a later one has all that was applied.
	// A quarantined node's own term proves nothing, since it grows with each election that it cannot win.
	isCurrent := request.leader.term >= r.CurrentTerm() || g.err() != nil
	if theirs := request.claim; theirs != nil && request.leader != g.agreed {
		agree, difference := g.compare(own, theirs.History)
		if difference != nil {
			return difference
		}
		// After the first request, a delayed one may be older than what this node has applied.
		if isCurrent && request.leader != g.admitted && own.Index > theirs.lastIndex {
			return fmt.Errorf("entry %d was applied, and the leader's log ends at %d", own.Index, theirs.lastIndex)
		}
		if agree {
			g.agreed = request.leader
		}
	}
	ownLast := r.LastIndex()
	for _, entry := range request.entries {
		if entry.Index > ownLast {
			break
		}
		stored, err := g.log.ReadWithoutHealing(entry.Index)
		if err != nil {
			continue
		}
		// Nodes may have bootstrapped the same servers in different orders, so only commands are compared.
		hasCommand := entry.Type == raft.LogCommand || raft.LogType(stored.Type) == raft.LogCommand
		if stored.Term == entry.Term && hasCommand && !bytes.Equal(stored.Value, entry.Data) {
			return errEntriesDiffer(entry.Index)
		}
		if stored.Term != entry.Term && isCurrent && g.leadsUpTo(entry.Index, own) {
			return errEntriesDiffer(entry.Index)
		}
	}
	return nil
}

// compare looks for the last transaction of another node's history in this node's database and log.
// It returns true if that is there, an error if it cannot be, and neither if that is unknown.
func (g *historyGuard) compare(own, other wal.History) (agree bool, difference error) {
	if own.Origin != 0 && other.Origin != 0 && own.Origin != other.Origin {
		return false, errors.New("they began with different transactions")
	}
	if other.Term == 0 {
		return false, nil
	}
	if own.Index == other.Index && own.Term != 0 {
		agree = own.Term == other.Term && own.Sum == other.Sum
	} else {
		stored, err := g.log.ReadWithoutHealing(other.Index)
		if err != nil || stored.Term != other.Term && !g.leadsUpTo(other.Index, own) {
			return false, nil
		}
		agree = stored.Term == other.Term && other.EndsWith(stored.Value)
	}
	if !agree {
		return false, errEntriesDiffer(other.Index)
	}
	return true, nil
}

// leadsUpTo reports whether the log's entry at an index is part of the database's history. An entry from
// before an installed snapshot may never have been committed. Package snapguard deletes such entries before
// the log continues, so it is enough that the log also has the database's last transaction.
func (g *historyGuard) leadsUpTo(index uint64, own wal.History) bool {
	return index <= own.Index && own.Term != 0 && g.logHolds(own.Index, own.Term)
}

func (g *historyGuard) logHolds(index, term uint64) bool {
	stored, err := g.log.ReadWithoutHealing(index)
	return err == nil && stored.Term == term
}

func errEntriesDiffer(index uint64) error {
	return fmt.Errorf("their entries at index %d differ", index)
}

// awaitAgreement works towards the end of a quarantine. It remembers a leader's last transaction that is
// at or after this node's own. Once a later call finds that the database has applied that same
// transaction, the histories agree, and the quarantine ends. The caller holds mu.
func (g *historyGuard) awaitAgreement(claimed wal.History) {
	own := g.db.History()
	if g.awaited == nil && claimed.Index >= own.Index {
		g.awaited = &claimed
	}
	if g.awaited == nil || own.Index < g.awaited.Index {
		return
	}
	agree, _ := g.compare(own, *g.awaited)
	g.awaited = nil
	if agree && g.db.CannotApply() == nil {
		g.endQuarantine()
	}
}

// noteRefusedEntry begins a quarantine because the database has refused a committed entry.
func (g *historyGuard) noteRefusedEntry(index uint64) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.beginQuarantine(fmt.Errorf("entry %d does not continue the database", index))
}

// noteReplaced ends any quarantine, because the database now is the cluster's.
func (g *historyGuard) noteReplaced() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.endQuarantine()
}

// beginQuarantine and endQuarantine are called with mu held. After a failed write, the next call tries again.
func (g *historyGuard) beginQuarantine(reason error) {
	g.awaited = nil
	if g.err() == nil {
		g.quarantine.Store(new(fmt.Errorf("%w: %w", wal.ErrOtherHistory, reason)))
		g.logger.Error("this node stops serving", "error", g.err())
		g.db.WakeWatchers()
	}
	if !g.stored {
		g.stored = g.log.Set(quarantineKey, []byte(reason.Error())) == nil
	}
}

func (g *historyGuard) endQuarantine() {
	if g.stored {
		g.stored = g.log.Set(quarantineKey, []byte{}) != nil
	}
	if !g.stored && g.quarantine.Swap(nil) != nil {
		g.logger.Info("this node has its cluster's database, and serves again")
	}
}

// recallChecksum lets a database that an earlier release has written find its checksum in the log.
func (n *Node) recallChecksum() error {
	list, err := n.snapshots.List()
	if err != nil {
		return err
	}
	n.wal.RecallChecksum(func(index, term uint64) bool {
		if len(list) == 0 {
			return true
		}
		newest := list[0]
		followsSnapshot := index > newest.Index && term >= newest.Term
		leadsUpToSnapshot := index <= newest.Index && n.history.logHolds(newest.Index, newest.Term)
		return followsSnapshot || leadsUpToSnapshot
	})
	return nil
}
