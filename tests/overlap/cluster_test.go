// Package overlap tests raftadapter's Transport under real raft, on simulated disks
// and a simulated clock. Whenever a node applies an entry, the power is cut on a
// copy of every disk, and a quorum of the copies must hold that entry.
package overlap

import (
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/raftadapter"
)

const (
	syncTime = 10 * time.Millisecond
	timeout  = time.Second
)

// node is one member. Its disk outlasts its restarts.
type node struct {
	*raft.Raft
	id        string
	store     *raftadapter.Store
	snapshots *raft.InmemSnapshotStore
	disk      atomic.Pointer[simfs.FS]
	// delay is what a write takes. While frozen or full is set, it waits or fails.
	delay        atomic.Int64
	frozen, full atomic.Bool
}

func (n *node) plug(disk *simfs.FS) {
	n.disk.Store(disk)
	disk.SetHook(func(op simfs.Op, path string) error {
		if !strings.HasSuffix(path, ".seg") {
			return nil
		}
		if op == simfs.Allocate && n.full.Load() {
			return walstore.ErrNoSpace
		}
		if op != simfs.Write {
			return nil
		}
		time.Sleep(time.Duration(n.delay.Load()))
		for n.frozen.Load() {
			time.Sleep(syncTime)
		}
		return nil
	})
}

// wiring gives raft its transport.
type wiring func(store *raftadapter.Store, inner *raft.InmemTransport) raft.Transport

// unpipelined is a transport without pipelines, pre-votes or Close.
type unpipelined struct{ raft.Transport }

func (unpipelined) AppendEntriesPipeline(raft.ServerID, raft.ServerAddress) (raft.AppendPipeline, error) {
	return nil, raft.ErrPipelineReplicationNotSupported
}

func pipelined(s *raftadapter.Store, inner *raft.InmemTransport) raft.Transport {
	return s.Transport(inner)
}
func plain(s *raftadapter.Store, inner *raft.InmemTransport) raft.Transport {
	return s.Transport(unpipelined{inner})
}

func unused(s *raftadapter.Store, inner *raft.InmemTransport) raft.Transport {
	s.Transport(inner)
	return inner
}

func leaky(s *raftadapter.Store, inner *raft.InmemTransport) raft.Transport {
	return rafttest.Leaky{Transport: s.Transport(inner), Inner: inner}
}

type cluster struct {
	wire    wiring
	options []walstore.Option
	nodes   []*node
	network rafttest.Network

	mu  sync.Mutex
	rng *rand.Rand
	// checked is the highest index applied anywhere, and early the first that came too soon.
	checked, early uint64
}

func simulated(t *testing.T, wire wiring, test func(t *testing.T, c *cluster), options ...walstore.Option) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		c := &cluster{wire: wire, options: options, network: rafttest.Network{}, rng: rand.New(rand.NewPCG(1, 1))}
		ids := []string{"a", "b", "c"}
		for _, id := range ids {
			n := &node{id: id, snapshots: raft.NewInmemSnapshotStore()}
			n.plug(simfs.New())
			c.nodes = append(c.nodes, n)
		}
		for _, n := range c.nodes {
			c.start(n)
			defer c.stop(n)
			n.delay.Store(int64(syncTime))
		}
		expect.OK(c.nodes[0].BootstrapCluster(rafttest.Members(ids...)).Error())
		test(t, c)
	})
}

func (c *cluster) start(n *node) {
	options := append([]walstore.Option{walstore.WithFS(n.disk.Load()), walstore.WithLogger(hclog.NewNullLogger())}, c.options...)
	n.store = expect.Must(raftadapter.Open("/s", options...))
	config := rafttest.Config(n.id, timeout)
	config.CommitTimeout, config.ShutdownOnRemove = 200*time.Millisecond, false
	logs := expect.Must(raft.NewLogCache(8, n.store))
	n.Raft = expect.Must(raft.NewRaft(config, checker{c: c}, logs, n.store, n.store.Snapshots(n.snapshots), c.wire(n.store, c.network.Join(n.id))))
}

func (c *cluster) stop(n *node) {
	// In this order, a lone voter cannot go on to commit on a disk whose power was cut.
	stopped := n.Shutdown()
	n.frozen.Store(false)
	expect.OK(stopped.Error())
	// It reports the entries that a full disk kept it from writing.
	_ = n.store.Close()
	time.Sleep(10 * time.Second) // Requests in flight time out.
}

// powerCut restarts a node on what its disk holds now.
func (c *cluster) powerCut(n *node) {
	c.network.Isolate(n.id)
	c.mu.Lock()
	left := n.disk.Load().PowerCut(c.rng)
	c.mu.Unlock()
	n.plug(left)
	c.stop(n)
	n.full.Store(false)
	c.start(n)
}

// leader waits for a leader among some nodes that can commit.
func (c *cluster) leader(among ...*node) *node {
	if among == nil {
		among = c.nodes
	}
	for range 600 {
		for _, n := range among {
			if n.State() == raft.Leader && done(n.Barrier(timeout), 5*timeout) == nil {
				return n
			}
		}
		time.Sleep(timeout / 10)
	}
	panic("no leader")
}

func (c *cluster) others(n *node) []*node {
	return slices.DeleteFunc(slices.Clone(c.nodes), func(other *node) bool { return other == n })
}

var errPending = errors.New("no answer yet")

// done waits a while for a future.
func done(f raft.Future, patience time.Duration) error {
	answer := make(chan error, 1)
	go func() { answer <- f.Error() }()
	select {
	case err := <-answer:
		return err
	case <-time.After(patience):
		return errPending
	}
}

// checker is the state machine. A command is the size of the quorum that must hold it,
// or 0 if it is not to be checked.
type checker struct {
	rafttest.EmptyFSM
	c *cluster
}

func (f checker) Apply(log *raft.Log) any {
	c := f.c
	c.mu.Lock()
	defer c.mu.Unlock()
	if log.Index <= c.checked || log.Data[0] == 0 {
		return nil
	}
	c.checked = log.Index
	holders := 0
	for _, n := range c.nodes {
		if holds(n.disk.Load().PowerCut(c.rng), log) {
			holders++
		}
	}
	if holders < int(log.Data[0]) && c.early == 0 {
		c.early = log.Index
	}
	return nil
}

func holds(disk *simfs.FS, log *raft.Log) bool {
	s := expect.Must(walstore.Open("/s", walstore.WithFS(disk), walstore.ReadOnly()))
	defer s.Close()
	e, err := expect.Must(s.Log(raftadapter.DefaultGroup)).Read(log.Index)
	return err == nil && e.Term == log.Term
}

func (c *cluster) earlyCommit() uint64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.early
}

// apply submits a command that two nodes must hold.
func apply(n *node) raft.ApplyFuture { return n.Apply([]byte{2}, timeout) }
