package main

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/raftadapter"
)

// scenario describes a cluster. Its zero value is three healthy nodes of one group on this disk.
type scenario struct {
	// SyncDelay is added to each sync, and RoundTrip to each exchange between nodes.
	SyncDelay, RoundTrip time.Duration
	// Groups is the number of raft groups, which share one walstore on each node.
	Nodes, Groups int
	// SlowFollower adds slowFollowerDelay to the last node's syncs, and DownFollower stops that node.
	SlowFollower, DownFollower bool
	// Procs is GOMAXPROCS.
	Procs int
}

const slowFollowerDelay = 20 * time.Millisecond

// start starts the cluster with the setup of that title, and returns the leader of each group.
// It runs until the process ends.
func (s scenario) start(dir, title string) (leaders []*raft.Raft, err error) {
	runtime.GOMAXPROCS(cmp.Or(s.Procs, clusterProcs()))
	setups, stores := make([]setup, cmp.Or(s.Nodes, 3)), make([]store, cmp.Or(s.Nodes, 3))
	for node := range setups {
		delay := s.SyncDelay
		if s.SlowFollower && node == len(setups)-1 {
			delay += slowFollowerDelay
		}
		choices := setupsFor(delay)
		setups[node] = choices[slices.IndexFunc(choices, func(set setup) bool { return set.title() == title })]
		nodeDir, err := os.MkdirTemp(dir, "node")
		if err != nil {
			return nil, err
		}
		if stores[node], err = setups[node].open(nodeDir); err != nil {
			return nil, err
		}
	}
	startNode := func(group, node int, config *raft.Config, transport raft.Transport) (r *raft.Raft, err error) {
		logs := stores[node]
		if group > 0 {
			if logs, err = raftadapter.New(logs.(*raftadapter.Store).Store(), fmt.Sprint(group)); err != nil {
				return nil, err
			}
		}
		return setups[node].newNode(logs, node == 0, config, transport)
	}
	leaders = make([]*raft.Raft, cmp.Or(s.Groups, 1))
	errs := make([]error, len(leaders))
	var elections sync.WaitGroup
	for group := range leaders {
		elections.Go(func() {
			nodes, err := startGroup(len(setups), s.RoundTrip, func(node int, config *raft.Config, transport raft.Transport) (*raft.Raft, error) {
				return startNode(group, node, config, transport)
			})
			if errs[group] = err; err != nil {
				return
			}
			leaders[group] = nodes[0]
			if s.DownFollower {
				stopNodes(nodes[len(nodes)-1:])
			}
		})
	}
	elections.Wait()
	return leaders, errors.Join(errs...)
}

// load is what clients ask of a cluster, spread over its groups: a number of commands in flight,
// or commands that arrive at random, or nothing. Each has 1 KiB.
type load struct {
	InFlight, PerSecond int
}

func (l load) String() string {
	switch {
	case l.InFlight > 0:
		return fmt.Sprint(l.InFlight, " in flight")
	case l.PerSecond > 0:
		return fmt.Sprint(l.PerSecond, "/s at random")
	}
	return "idle"
}

func (l load) run(leaders []*raft.Raft, d time.Duration) (t measurement, err error) {
	commit := func(client int) error {
		return leaders[client%len(leaders)].Apply(randomBytes[client%4096<<10:][:1<<10], 0).Error()
	}
	runtime.GC()
	before := cpuTime()
	if l.InFlight > 0 {
		var ops []func() error
		for client := range l.InFlight {
			ops = append(ops, func() error { return commit(client) })
		}
		t, err = runConcurrently(d, ops)
	} else {
		t, err = runAtRandom(d, l.PerSecond, commit)
	}
	t.cpu = cpuTime() - before
	return t, err
}

// runAtRandom starts operations as a Poisson process, whether or not the earlier ones have ended.
func runAtRandom(d time.Duration, perSecond int, op func(client int) error) (t measurement, err error) {
	var mu sync.Mutex
	var running sync.WaitGroup
	begin := time.Now()
	for due, client := time.Duration(0), 0; perSecond > 0 && due < d; client++ {
		pauseUntil(begin.Add(due))
		start := time.Now()
		running.Go(func() {
			opErr := op(client)
			took := time.Since(start)
			mu.Lock()
			defer mu.Unlock()
			t.ops, t.latencies, err = t.ops+1, append(t.latencies, took), cmp.Or(err, opErr)
		})
		// A goroutine that was just started would wait for this one's processor during the pause.
		runtime.Gosched()
		due += time.Duration(rand.ExpFloat64() / float64(perSecond) * float64(time.Second))
	}
	running.Wait()
	pauseUntil(begin.Add(d))
	t.elapsed = time.Since(begin)
	return t, err
}
