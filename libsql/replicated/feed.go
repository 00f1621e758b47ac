//go:build cgo

package replicated

import (
	"context"
	"fmt"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/dbsource"
	"github.com/walstore/walstore/libsql/internal/wal"
)

// archivable lets package archive open a node's feed. It is embedded under this name so that it is not exported.
type archivable = dbsource.Handle

// feed is a node's feed. Only the leader reads it, and each read is linearizable. So it has every
// transaction that another node has uploaded, and a deposed leader cannot record that the archive
// is complete up to a time at which the new one has already committed.
type feed struct {
	*wal.Feed
	node *Node
}

func (n *Node) openFeed(holdLimit int64) (dbsource.Feed, error) {
	own, err := n.wal.OpenFeed(holdLimit)
	if err != nil {
		return nil, err
	}
	// Any other node may be behind the cluster, so its image would not show the present.
	mayFoundCluster := n.wal.Position() == 1
	if mayFoundCluster || n.leads(n.readyTerm.Load()) {
		own.OpenEarlyImage()
	}
	return feed{own, n}, nil
}

// ID is the random id of the cluster's first transaction, since raft gives a cluster no name. It is
// unknown before that transaction, and on a node where an earlier release has lost it.
func (f feed) ID() (string, error) {
	if origin := f.node.wal.History().Origin; origin != 0 {
		return fmt.Sprintf("cluster-%016x", origin), nil
	}
	return "", nil
}

func (f feed) Status() (dbsource.Status, error) {
	status, err := f.Feed.Status()
	r := f.node.Raft()
	status.Leader = r.State() == raft.Leader
	if _, leader := r.LeaderWithID(); leader != "" && leader != f.node.id {
		f.DropEarlyImage()
	}
	return status, err
}

// catchUp returns nil once the node has applied all that the cluster had acknowledged before the call.
func (f feed) catchUp(ctx context.Context) error {
	return f.node.use(ctx, func(ctx context.Context) error {
		if err := f.node.history.err(); err != nil {
			return err
		}
		check := leaderCheck{f.node, true}
		term, err := check.Before(ctx)
		if err != nil {
			return err
		}
		return check.Confirm(ctx, term, false)
	})
}

func (f feed) Image(ctx context.Context) (dbsource.Image, error) {
	if err := f.catchUp(ctx); err != nil {
		return nil, err
	}
	return f.Feed.Image(ctx)
}

func (f feed) Read(ctx context.Context, after dbsource.State, visit func(dbsource.Transaction) error) error {
	if err := f.catchUp(ctx); err != nil {
		return err
	}
	return f.Feed.Read(ctx, after, visit)
}

// spareForArchive returns the last entry that may be deleted of a range, which leaves out what the
// archive lacks. That applies only to a compaction: a range of applied entries while raft runs.
// Any other deletion removes entries that were never committed.
func (n *Node) spareForArchive(first, last uint64) uint64 {
	r := n.Raft()
	if r == nil || first >= n.wal.Position() || last > r.AppliedIndex() {
		return last
	}
	return n.wal.Droppable(last)
}
