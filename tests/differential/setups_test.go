// Package differential runs the same calls and the same scenarios on raft-boltdb,
// as the control, and on each way of setting up walstore.
package differential

import (
	"io"
	"path/filepath"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/raftadapter"
)

type store interface {
	raft.LogStore
	raft.StableStore
	io.Closer
}

// setup is one way to give raft its stores.
type setup struct {
	name          string
	bolt, guarded bool
	// transport, if set, gives raft its transport. Such a node has a simulated disk.
	transport func(*raftadapter.Store, raft.Transport) raft.Transport
	// amongBolt leaves all nodes but the first on raft-boltdb.
	amongBolt bool
	// wrap is the application's middleware.
	wrap func(raft.LogStore) raft.LogStore
}

func bare(logs raft.LogStore) raft.LogStore   { return logs }
func cached(logs raft.LogStore) raft.LogStore { return expect.Must(raft.NewLogCache(512, logs)) }
func hidden(logs raft.LogStore) raft.LogStore { return struct{ raft.LogStore }{logs} }

// clearing has raft clear the log at every install, which loses entries.
type clearing struct{ raft.LogStore }

func (clearing) IsMonotonic() bool { return true }

var (
	control = setup{name: "bolt", bolt: true, wrap: bare}
	ours    = []setup{
		{name: "plain", wrap: bare},
		{name: "plain,cached", wrap: cached},
		{name: "plain,hidden", wrap: hidden},
		{name: "snapshots", guarded: true, wrap: bare},
		{name: "snapshots,cached", guarded: true, wrap: cached},
		{name: "snapshots,hidden", guarded: true, wrap: hidden},
		{name: "transport", transport: (*raftadapter.Store).Transport, wrap: bare},
		{name: "transport,among bolt", transport: (*raftadapter.Store).Transport, amongBolt: true, wrap: bare},
		{name: "snapshots,transport,cached", guarded: true, transport: (*raftadapter.Store).Transport, wrap: cached},
	}
	broken = setup{name: "clearing", wrap: func(logs raft.LogStore) raft.LogStore { return clearing{logs} }}
	leaky  = setup{name: "leaky", wrap: bare, transport: func(s *raftadapter.Store, inner raft.Transport) raft.Transport {
		return rafttest.Leaky{Transport: s.Transport(inner), Inner: inner}
	}}
)

func (s setup) open(dir string) store {
	if s.bolt {
		return expect.Must(raftboltdb.NewBoltStore(filepath.Join(dir, "raft.db")))
	}
	return expect.Must(raftadapter.Open(filepath.Join(dir, "walstore"), walstore.WithSegmentSize(64<<10)))
}

func (s setup) guard(logs store, snapshots raft.SnapshotStore) raft.SnapshotStore {
	if s.guarded {
		return logs.(*raftadapter.Store).Snapshots(snapshots)
	}
	return snapshots
}

// of returns the setup of one node.
func (s setup) of(n *node) setup {
	if s.amongBolt && n.id != ids[0] {
		return control
	}
	return s
}
