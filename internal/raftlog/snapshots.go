package raftlog

import (
	"fmt"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/raftlog/snapguard"
	"github.com/walstore/walstore/internal/raftlog/snapstore"
)

// Snapshots wraps a program's own snapshot store.
func (g *Group) Snapshots(snapshots raft.SnapshotStore) raft.SnapshotStore {
	return g.guardSnapshots(snapshots, snapguard.Options{WrapSinks: g.options.WrapSinks, CheckAtStart: g.refuseNewerInStore})
}

// refuseNewerInStore refuses another store's snapshots if the node's latest is beside its log instead.
func (g *Group) refuseNewerInStore(others []*raft.SnapshotMeta) error {
	own, err := g.log.Snapshots().List()
	if err != nil || len(own) == 0 || len(others) > 0 && others[0].Index >= own[0].Index {
		return err
	}
	return fmt.Errorf("%w: this node's latest snapshot is in its store; use Store.SnapshotStore, or nil snapshots for a replicated database", walstore.ErrInvalid)
}

func (g *Group) guardSnapshots(snapshots raft.SnapshotStore, o snapguard.Options) raft.SnapshotStore {
	guarded := g.guard.Wrap(snapshots, o)
	g.healCoveredEnd()
	return guarded
}

// SnapshotStore returns the store of the snapshots that are kept beside the group's log.
func (g *Group) SnapshotStore(retain int) (raft.SnapshotStore, error) {
	if err := g.checkOpen(); err != nil {
		return nil, err
	}
	own, err := snapstore.New(g.log, g.retainer, g.monitor, retain)
	if err != nil {
		return nil, err
	}
	g.ownSnapshots.Store(own)
	return g.guardSnapshots(own, snapguard.Options{WrapSinks: true}), nil
}

// ImportSnapshots copies another store's snapshots to beside the group's log.
func (g *Group) ImportSnapshots(from raft.SnapshotStore) error {
	if err := g.checkOpen(); err != nil {
		return err
	}
	return snapstore.Import(g.log, from)
}

// IsMonotonic reports whether raft should clear the log after an install or a Restore.
func (g *Group) IsMonotonic() bool { return g.guard.AllStale() }
