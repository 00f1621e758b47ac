//go:build cgo

package replicated

// Snapshots and compaction
//
// raftlog.Group.SnapshotWhenDue watches the bytes of the log. It calls takeSnapshot, and trims the
// entries that trail before the snapshot. The database can hold up both.
//
//   - No snapshot can be taken while only some entries of a transaction have been applied.
//     takeSnapshot waits for the last one, and then asks raft at once, before more arrive.
//   - Trimming must keep the entries that the database file lacks, and a checkpoint cannot copy
//     those that are newer than an open reader. So each trim that falls short asks for another
//     checkpoint, and the next trim gets further. That needs no new write and no new snapshot,
//     for which the volume may have no room by then.

import (
	"errors"
	"fmt"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
)

const (
	// retainedSnapshots is how many snapshots the store keeps if the program has no snapshot store.
	retainedSnapshots = 2
	// stalledTransaction is how long a snapshot waits for the next entry of a transaction.
	stalledTransaction = time.Second
)

var errMidTransaction = errors.New("a large transaction is being committed; the snapshot will follow it")

// snapshotStore returns what raft is to use, given the program's snapshot store or nil.
// A node whose latest snapshot is in the other of the two places is refused, here or by NewRaft.
func (n *Node) snapshotStore(given raft.SnapshotStore) (raft.SnapshotStore, error) {
	if given != nil {
		return n.store.Snapshots(given), nil
	}
	own, err := n.store.SnapshotStore(retainedSnapshots)
	if err != nil {
		return nil, err
	}
	// This fails if the log needs a snapshot that the store lacks.
	list, err := own.List()
	if err != nil {
		return nil, err
	}
	last, err := n.store.LastIndex()
	if err != nil {
		return nil, err
	}
	// An installed snapshot need leave no trace in the log. The database shows it.
	ahead := n.wal.Position()-1 > max(last, newestIndex(list))
	if ahead || n.wal.Restoring() && len(list) == 0 {
		return nil, fmt.Errorf("%w: the database has data that is neither in the log nor in a snapshot of the store; if this node has "+
			"used another snapshot store, bring its snapshots along with Store.ImportSnapshots, and otherwise replace the node", walstore.ErrInvalid)
	}
	return own, nil
}

// newestIndex returns the index of the first snapshot of a list, or 0.
func newestIndex(list []*raft.SnapshotMeta) uint64 {
	if len(list) == 0 {
		return 0
	}
	return list[0].Index
}

// takeSnapshot has raft take a snapshot between two transactions.
func (n *Node) takeSnapshot() error {
	r := n.Raft()
	for {
		if err := n.awaitTransactionEnd(); err != nil {
			return err
		}
		n.snapshotDeferred.Store(false)
		err := n.await(n.ctx, func() error { return r.Snapshot().Error() })
		if err == nil || !n.snapshotDeferred.Load() {
			return err
		}
	}
}

// awaitTransactionEnd returns nil once the node has applied no transaction only in part. It gives up
// when the entries stop coming, as on a full volume, since SnapshotWhenDue trims nothing meanwhile.
// maintain then takes the snapshot after the transaction.
func (n *Node) awaitTransactionEnd() error {
	ended := n.wal.BetweenTransactions()
	for {
		applied := n.Raft().AppliedIndex()
		select {
		case <-ended:
			return nil
		case <-n.ctx.Done():
			return raft.ErrRaftShutdown
		case <-time.After(stalledTransaction):
		}
		if n.Raft().AppliedIndex() == applied {
			n.snapshotDeferred.Store(true)
			return errMidTransaction
		}
	}
}
