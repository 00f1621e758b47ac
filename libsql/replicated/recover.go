//go:build cgo

package replicated

// Recovery from a lost quorum
//
// Recover applies the survivor's log in memory, and stores the result as a raft snapshot that has the
// new members. That snapshot becoming durable is the one step that changes the node's cluster. Before it,
// the node is an old member with all its data. After it, Open restores the snapshot and raft ignores the
// old log, so the remaining steps only free space.
//
// Old members may come back, and may have entries and terms that the survivor never saw. So the
// snapshot's index and term leap far beyond any that the old cluster can reach. Raft then ranks the
// recovered log above every old one, and sends the snapshot to an old member that is added again. The
// index also shows, in every release's messages, on which side of a recovery their sender is. A node
// refuses those from before its own, so even a quorum of old members cannot depose or overwrite it.

import (
	"errors"
	"fmt"
	"slices"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/raftlog"
	"github.com/walstore/walstore/libsql/internal/wal"
)

// recoveryIndexGap and recoveryTermGap are what a recovery adds to the last index and to the term.
const recoveryIndexGap, recoveryTermGap = 1 << 40, 1 << 24

var (
	errBeforeRecovery = errors.New("the cluster was recovered without the sender; add it again, or replace it by an empty node")
	errRecoveryFailed = errors.New("the recovery has failed")
)

// Recover makes a new cluster out of one stopped node, after a quorum has been lost for good.
// The arguments are those that [Open] is given for that node, and members must include it as
// a voter. Afterwards, open the node as usual. Other members start with empty directories.
//
// The database gets every whole transaction in the node's log, also one that was never
// acknowledged. It lacks those that reached only other nodes, so choose the survivor with the
// longest log. If Recover fails or is interrupted, nothing is lost, and it can be run again.
func Recover(dir string, config *raft.Config, snapshots raft.SnapshotStore, members raft.Configuration, opts ...Option) error {
	n, err := newNode(dir, config, append(slices.Clone(opts), WithStoreOptions(walstore.MustExist())))
	if err != nil {
		return err
	}
	if err := checkMembers(config, members); err != nil {
		return fmt.Errorf("%w: the members of the recovered cluster: %w", walstore.ErrInvalid, err)
	}
	if err := n.recover(snapshots, members); err != nil {
		if n.wal != nil {
			// Close would copy entries to the file that the old cluster may never have committed.
			n.wal.Fail(errRecoveryFailed)
		}
		_ = n.Close()
		return fmt.Errorf("recover %s: %w", dir, err)
	}
	return n.Close()
}

func checkMembers(config *raft.Config, members raft.Configuration) error {
	isSurvivor := func(server raft.Server) bool { return server.ID == config.LocalID && isVoter(server) }
	if !slices.ContainsFunc(members.Servers, isSurvivor) {
		return fmt.Errorf("this node, %q, is not among the voters", config.LocalID)
	}
	// Raft exports its own checks only as part of a bootstrap.
	scratch := raft.NewInmemStore()
	return raft.BootstrapCluster(config, scratch, scratch, raft.NewDiscardSnapshotStore(), addressEncoder(), members)
}

// addressEncoder returns a transport for the calls that need one only to encode addresses.
func addressEncoder() raft.Transport {
	_, transport := raft.NewInmemTransport("")
	return transport
}

func (n *Node) recover(snapshots raft.SnapshotStore, members raft.Configuration) error {
	log, err := n.openStore()
	if err != nil {
		return err
	}
	if err := n.openState(log, snapshots); err != nil {
		return err
	}
	start, err := n.restoreNewest()
	if err != nil {
		return err
	}
	last, err := n.applyLogAfter(start)
	if err != nil {
		return err
	}
	if last == 0 {
		return fmt.Errorf("%w: this node has never been in a cluster, and has no data", walstore.ErrInvalid)
	}
	term, err := n.store.GetUint64([]byte(raftlog.CurrentTermKey))
	if err != nil {
		return err
	}
	index, term := last+recoveryIndexGap, max(term, start.Term)+recoveryTermGap
	// A node's term must never be below its snapshot's. A higher one does an old member no harm.
	if err := n.store.SetUint64([]byte(raftlog.CurrentTermKey), term); err != nil {
		return err
	}
	if err := n.storeRecovered(index, term, members); err != nil {
		return err
	}
	if _, err := n.restoreNewest(); err != nil {
		return err
	}
	n.history.noteReplaced()
	return errors.Join(n.history.err(), n.store.DeleteRange(0, last))
}

// restoreNewest brings the database at least as far as the newest snapshot, as raft's start does. It
// returns that snapshot, or an empty one if there is none.
func (n *Node) restoreNewest() (*raft.SnapshotMeta, error) {
	list, err := n.snapshots.List()
	if err != nil || len(list) == 0 {
		return new(raft.SnapshotMeta), err
	}
	meta, data, err := n.snapshots.Open(list[0].ID)
	if err != nil {
		return nil, err
	}
	defer data.Close()
	return meta, n.wal.Restore(data, true)
}

// applyLogAfter applies the entries that follow a snapshot, and returns the last index that the node has.
func (n *Node) applyLogAfter(start *raft.SnapshotMeta) (last uint64, err error) {
	if last, err = n.store.LastIndex(); err != nil {
		return 0, err
	}
	for index := start.Index + 1; index <= last; index++ {
		var entry raft.Log
		if err := n.store.GetLog(index, &entry); errors.Is(err, raft.ErrLogNotFound) {
			return 0, fmt.Errorf("%w: entry %d is neither in the log nor in a snapshot; pass the snapshot store that the node has used", walstore.ErrInvalid, index)
		} else if err != nil {
			return 0, fmt.Errorf("entry %d cannot be read; recover from another node, or run `walstore repair` first: %w", index, err)
		}
		if entry.Term < start.Term {
			break // These were left under an installed snapshot, and never committed.
		}
		if entry.Type != raft.LogCommand {
			continue
		}
		if err := n.wal.Apply(index, entry.Term, entry.Data); err != nil && !errors.Is(err, wal.ErrStale) {
			return 0, err
		}
	}
	return max(last, start.Index, n.wal.History().Index), nil
}

// storeRecovered stores the database, without any unfinished transaction, as the new cluster's snapshot.
func (n *Node) storeRecovered(index, term uint64, members raft.Configuration) error {
	reader, err := n.wal.OpenReader()
	if err != nil {
		return err
	}
	defer reader.Close()
	sink, err := n.snapshots.Create(raft.SnapshotVersionMax, index, term, members, index, addressEncoder())
	if err != nil {
		return err
	}
	if err := reader.WriteRaftSnapshotAs(sink, index, term); err != nil {
		return errors.Join(err, sink.Cancel())
	}
	return sink.Close()
}

// recoveredSince reports whether a recovery lies between two logs, given their last indexes.
func recoveredSince(earlier, later uint64) bool {
	return later > earlier && later-earlier > recoveryIndexGap/2
}

// refuseCandidateBeforeRecovery refuses a candidate whose term would otherwise disturb the cluster.
func refuseCandidateBeforeRecovery(r *raft.Raft, lastIndex uint64) error {
	if recoveredSince(lastIndex, r.LastIndex()) {
		return errBeforeRecovery
	}
	return nil
}

// refuseBeforeRecovery refuses a leader from before this node's recovery. A heartbeat of an earlier
// release names no index, and passes only in the term that the node has reached by other requests.
func refuseBeforeRecovery(r *raft.Raft, lastIndex, term uint64) error {
	if lastIndex == 0 && term == r.CurrentTerm() {
		return nil
	}
	return refuseCandidateBeforeRecovery(r, lastIndex)
}
