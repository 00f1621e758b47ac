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
	var nodes []*raft.Raft
	var members raft.Configuration
	stop = func() {
		for _, n := range nodes {
			_ = n.Shutdown().Error()
		}
	}
	for _, id := range []string{"a", "b", "c"} {
		transport, err := raft.NewTCPTransport("127.0.0.1:0", nil, 3, 10*time.Second, io.Discard)
		if err != nil {
			return stop, err
		}
		config := rafttest.Config(id, time.Second)
		config.CommitTimeout, config.BatchApplyCh = 50*time.Millisecond, true
		n, err := start(config, transport)
		if err != nil {
			return stop, err
		}
		nodes = append(nodes, n)
		members.Servers = append(members.Servers, raft.Server{ID: config.LocalID, Address: transport.LocalAddr()})
	}
	if err := nodes[0].BootstrapCluster(members).Error(); err != nil {
		return stop, err
	}
	return stop, rafttest.Eventually(func() error { return nodes[0].Barrier(0).Error() })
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

// bareCluster returns the leader of a cluster whose FSM does nothing. Each log is behind a
// LogCache.
func bareCluster(c config, set setup) (leader *raft.Raft, stop func(), err error) {
	var stores []*benchStore
	stopNodes, err := startCluster(func(config *raft.Config, transport raft.Transport) (*raft.Raft, error) {
		s, err := set.create(c.dir, 0, 0)
		if err != nil {
			return nil, err
		}
		stores = append(stores, s)
		if set.wrapped {
			transport = s.store.(*raftadapter.Store).Transport(transport)
		}
		cache, err := raft.NewLogCache(512, s.store)
		if err != nil {
			return nil, err
		}
		var log raft.LogStore = cache
		if set.watch != nil {
			log = set.watch(cache, leader == nil)
		}
		n, err := raft.NewRaft(config, rafttest.EmptyFSM{}, log, s.store, raft.NewInmemSnapshotStore(), transport)
		if leader == nil {
			leader = n
		}
		return n, err
	})
	return leader, func() {
		stopNodes()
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

func clusterSuite(c config) error {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(clusterProcs()))
	t := newTable("Three raft nodes over loopback TCP on one disk, with 1 KiB entries. Times in microseconds.",
		"added to a sync", "in flight", "store", "commits/s", "p50", "p99", "rate against raft-wal", "p99 against raft-wal")
	for _, delay := range syncDelays {
		if err := clusterRows(c, t, delay); err != nil {
			return err
		}
	}
	return t.done()
}

func clusterRows(c config, t table, delay time.Duration) error {
	setups := setupsFor(delay)
	var leaders []*raft.Raft
	for _, set := range setups {
		leader, stop, err := bareCluster(c, set)
		defer stop()
		if err != nil {
			return err
		}
		leaders = append(leaders, leader)
	}
	for _, clients := range []int{1, 32} {
		var candidates []func() (measurement, error)
		for _, leader := range leaders {
			var ops []func() error
			for i := range clients {
				ops = append(ops, func() error { return leader.Apply(randomBytes[i<<10:][:1<<10], 0).Error() })
			}
			candidates = append(candidates, func() (measurement, error) { return runConcurrently(c.turn, ops) })
		}
		results, err := interleave(c, candidates...)
		if err != nil {
			return err
		}
		for i, r := range results {
			t.row(fmt.Sprintf("%v\t%d\t%s\t%.0f\t%.0f\t%.0f\t%.2fx\t%.2fx", delay, clients, setups[i].title(),
				r.rate(), r.percentile(50), r.percentile(99), r.speedup(results[0]), r.percentile(99)/results[0].percentile(99)))
		}
	}
	return nil
}
