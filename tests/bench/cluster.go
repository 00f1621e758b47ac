package main

import (
	"fmt"
	"io"
	"runtime"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	wal "github.com/hashicorp/raft-wal"
	walfs "github.com/hashicorp/raft-wal/fs"
	"github.com/hashicorp/raft-wal/segment"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/raftadapter"
)

// startCluster starts three nodes over loopback TCP. The first becomes leader.
func startCluster(start func(*raft.Config, raft.Transport) (*raft.Raft, error)) (stop func(), err error) {
	nodes, err := startGroup(3, 0, func(_ int, config *raft.Config, transport raft.Transport) (*raft.Raft, error) {
		return start(config, transport)
	})
	return func() { stopNodes(nodes) }, err
}

// startGroup starts nodes whose connections take roundTrip longer than loopback's. The first
// becomes leader. The caller stops the nodes, also after an error.
func startGroup(count int, roundTrip time.Duration, start func(node int, config *raft.Config, transport raft.Transport) (*raft.Raft, error)) (nodes []*raft.Raft, err error) {
	var members raft.Configuration
	for i := range count {
		link, err := listen(roundTrip)
		if err != nil {
			return nodes, err
		}
		transport := raft.NewNetworkTransport(link, 3, 10*time.Second, io.Discard)
		config := rafttest.Config(fmt.Sprint(i), time.Second)
		config.CommitTimeout, config.BatchApplyCh = 50*time.Millisecond, true
		n, err := start(i, config, transport)
		if err != nil {
			return nodes, err
		}
		nodes = append(nodes, n)
		members.Servers = append(members.Servers, raft.Server{ID: config.LocalID, Address: transport.LocalAddr()})
	}
	if err := nodes[0].BootstrapCluster(members).Error(); err != nil {
		return nodes, err
	}
	return nodes, rafttest.Eventually(func() error { return nodes[0].Barrier(0).Error() })
}

func stopNodes(nodes []*raft.Raft) {
	for _, n := range nodes {
		_ = n.Shutdown().Error()
	}
}

// setup is how the nodes of a cluster store their logs.
type setup struct {
	library
	// wrapped gives raft walstore's transport.
	wrapped bool
	// watch, if set, comes between raft and each node's log.
	watch func(log raft.LogStore, leads bool) raft.LogStore
}

func (s setup) title() string {
	if s.wrapped {
		return s.name + " with Transport"
	}
	return s.name
}

// newNode starts a node whose FSM does nothing, with its log behind a LogCache.
func (s setup) newNode(logs store, leads bool, config *raft.Config, transport raft.Transport) (*raft.Raft, error) {
	if s.wrapped {
		transport = logs.(*raftadapter.Store).Transport(transport)
	}
	cache, err := raft.NewLogCache(512, logs)
	if err != nil {
		return nil, err
	}
	var log raft.LogStore = cache
	if s.watch != nil {
		log = s.watch(cache, leads)
	}
	return raft.NewRaft(config, rafttest.EmptyFSM{}, log, logs, raft.NewInmemSnapshotStore(), transport)
}

// bareCluster returns the leader of three nodes from newNode.
func bareCluster(c config, set setup) (leader *raft.Raft, stop func(), err error) {
	var stores []*benchStore
	nodes, err := startGroup(3, 0, func(node int, config *raft.Config, transport raft.Transport) (*raft.Raft, error) {
		s, err := set.create(c.dir, 0, 0)
		if err != nil {
			return nil, err
		}
		stores = append(stores, s)
		return set.newNode(s.store, node == 0, config, transport)
	})
	if err == nil {
		leader = nodes[0]
	}
	return leader, func() {
		stopNodes(nodes)
		for _, s := range stores {
			s.discard()
		}
	}, err
}

// setupsFor returns raft-wal first, and walstore with Transport second.
// raft-boltdb has no way to slow its syncs.
func setupsFor(delay time.Duration) []setup {
	if delay == 0 {
		return []setup{{library: libraries[1]}, {library: libraries[0], wrapped: true}, {library: libraries[0]}, {library: libraries[2]}}
	}
	ours := library{"walstore", func(dir string) (store, error) {
		return raftadapter.Open(dir, walstore.WithFS(slowFS{directio.Default(), delay}))
	}}
	theirs := library{"raft-wal", func(dir string) (store, error) {
		filer := segment.NewFiler(dir, slowVFS{walfs.New(), delay})
		return wal.Open(dir, wal.WithLogger(hclog.NewNullLogger()), wal.WithSegmentFiler(filer))
	}}
	return []setup{{library: theirs}, {library: ours, wrapped: true}, {library: ours}}
}

// syncDelays are added to each sync of a cluster.
var syncDelays = []time.Duration{0, time.Millisecond, 3 * time.Millisecond}

// clusterProcs is the GOMAXPROCS for a cluster. Three nodes share this process,
// and one that waits for its disk must not hold up another.
func clusterProcs() int { return max(8, runtime.GOMAXPROCS(0)) }
