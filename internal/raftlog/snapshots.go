package raftlog

import (
	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/raftlog/snapstore"
)

// Snapshots wraps a program's own snapshot store.
func (g *Group) Snapshots(snapshots raft.SnapshotStore) raft.SnapshotStore {
	return g.guardSnapshots(snapshots, g.options.WrapSinks)
}

func (g *Group) guardSnapshots(snapshots raft.SnapshotStore, wrapSinks bool) raft.SnapshotStore {
	guarded := g.guard.Wrap(snapshots, wrapSinks)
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
	return g.guardSnapshots(own, true), nil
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
