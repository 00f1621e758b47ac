package differential

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/raftadapter"
)

var ids = []string{"a", "b", "c"}

type node struct {
	*raft.Raft
	*faults
	id, dir   string
	store     store
	snapshots raft.SnapshotStore
	fsm       *fsm
	disk      disk
}

// cluster is three raft nodes on a simulated clock. No timeout ever ends a term:
// the scenario says who stands for election, so every setup sees the same events.
type cluster struct {
	setup
	trailing  uint64
	noRestore bool

	a, b, c *node
	nodes   []*node
	network rafttest.Network
	faults  map[raft.ServerID]*faults
	// outside sends messages that no node would send now.
	outside *raft.InmemTransport

	leader   *node
	commands int
	// acknowledged holds the commands that every state machine must end with.
	acknowledged []string
}

func newCluster(s setup, dir string, trailing uint64, noRestore bool) *cluster {
	c := &cluster{setup: s, trailing: trailing, noRestore: noRestore, network: rafttest.Network{}, faults: map[raft.ServerID]*faults{}}
	c.outside = c.network.Join("outside")
	for _, id := range ids {
		n := &node{id: id, dir: filepath.Join(dir, id), faults: new(faults)}
		expect.OK(os.Mkdir(n.dir, 0o700))
		c.nodes, c.faults[raft.ServerID(id)] = append(c.nodes, n), n.faults
	}
	c.a, c.b, c.c = c.nodes[0], c.nodes[1], c.nodes[2]
	for _, n := range c.nodes {
		c.start(n)
		expect.OK(n.BootstrapCluster(rafttest.Members(ids...)).Error())
	}
	c.elect(c.a)
	return c
}

func (c *cluster) config(n *node) *raft.Config {
	config := rafttest.Config(n.id, 1000*time.Hour)
	config.CommitTimeout, config.SnapshotInterval = 500*time.Millisecond, 1000*time.Hour
	config.TrailingLogs, config.NoSnapshotRestoreOnStart = c.trailing, c.noRestore
	return config
}

func (c *cluster) openStores(n *node) {
	n.fsm = new(fsm)
	if s := c.of(n); s.transport != nil {
		n.store = n.disk.open()
	} else {
		n.store = s.open(n.dir)
	}
	n.snapshots = expect.Must(raft.NewFileSnapshotStore(n.dir, 2, io.Discard))
}

func (c *cluster) start(n *node) {
	c.openStores(n)
	if list := expect.Must(n.snapshots.List()); c.noRestore && len(list) > 0 {
		// Such an application keeps its own state.
		_, r, err := n.snapshots.Open(list[0].ID)
		expect.OK(err)
		expect.OK(n.fsm.Restore(r))
		expect.OK(r.Close())
	}
	snapshots := c.guard(n.store, mortalSnapshots{n.snapshots, n.faults})
	var transport raft.Transport = link{c.network.Join(n.id), c.faults}
	if wrap := c.of(n).transport; wrap != nil {
		transport = wrap(n.store.(*raftadapter.Store), transport)
	}
	n.Raft = expect.Must(raft.NewRaft(c.config(n), n.fsm, c.wrap(n.store), n.store, snapshots, transport))
}

func (c *cluster) stop(n *node) {
	expect.OK(n.Shutdown().Error())
	expect.OK(n.store.Close())
	n.dieInInstall.Store(false)
}

func (c *cluster) restart(n *node) {
	c.stop(n)
	c.start(n)
}

// recoverCluster does what operators do after losing a quorum.
func (c *cluster) recoverCluster() {
	for _, n := range c.nodes {
		c.stop(n)
	}
	for _, n := range c.nodes {
		c.openStores(n)
		expect.OK(raft.RecoverCluster(c.config(n), n.fsm, c.wrap(n.store), n.store, c.guard(n.store, n.snapshots), c.outside, rafttest.Members(ids...)))
		expect.OK(n.store.Close())
		c.start(n)
	}
}

// settle outlasts raft's longest pause between two attempts.
func settle() { time.Sleep(30 * time.Second) }

// elect has n stand for election, and reports whether it won.
func (c *cluster) elect(n *node) bool {
	header := raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax}
	for range 2 { // The first attempt may only teach it the current term.
		if n.State() == raft.Leader && n == c.leader {
			break
		}
		if n.State() == raft.Candidate {
			c.restart(n) // It would wait for its election's timeout.
		}
		expect.OK(c.outside.TimeoutNow("", raft.ServerAddress(n.id), &raft.TimeoutNowRequest{RPCHeader: header}, new(raft.TimeoutNowResponse)))
		time.Sleep(time.Second)
		if n.State() == raft.Leader {
			c.leader = n
		}
	}
	settle()
	return n.State() == raft.Leader
}

func (c *cluster) electAny() bool {
	return c.elect(c.leader) || c.elect(c.a) || c.elect(c.b) || c.elect(c.c)
}

// within reports whether an operation succeeds in the time that a sound cluster needs.
func within(operation func() error) bool {
	done := make(chan error, 1)
	go func() { done <- operation() }()
	select {
	case err := <-done:
		return err == nil
	case <-time.After(30 * time.Second):
		return false
	}
}

// apply gives the leader that many commands, and reports whether all were acknowledged.
func (c *cluster) apply(count int) bool {
	var commands []string
	var last raft.ApplyFuture
	for range count {
		c.commands++
		commands = append(commands, fmt.Sprint("command ", c.commands))
		last = c.leader.Apply([]byte(commands[len(commands)-1]), time.Second)
	}
	if !within(last.Error) {
		return false
	}
	c.acknowledged = append(c.acknowledged, commands...)
	time.Sleep(2 * time.Second)
	return true
}

// depose cuts the leader off, lets it gather entries, and elects another.
func (c *cluster) depose(entries int, successor *node) {
	c.leader.cutOff.Store(true)
	for range entries {
		c.leader.Apply([]byte(doomed), time.Second)
	}
	c.elect(successor)
}

func (c *cluster) snapshot(nodes ...*node) {
	for _, n := range nodes {
		within(n.Snapshot().Error)
	}
}

// restore replaces the cluster's state by a snapshot that claims an index.
func (c *cluster) restore(index uint64) {
	c.commands++
	line, leader := fmt.Sprint("restored ", c.commands), c.leader
	meta := &raft.SnapshotMeta{Version: raft.SnapshotVersionMax, Index: index, Size: int64(len(line) + 1)}
	c.acknowledged = nil
	if within(func() error { return leader.Restore(meta, strings.NewReader(line+"\n"), 0) }) {
		c.acknowledged = []string{line}
	}
}

// resend delivers a snapshot to n once more, counting back from its latest.
func (c *cluster) resend(n *node, back int) {
	if sent := n.received(); len(sent) > 0 {
		late := sent[max(0, len(sent)-1-back)]
		time.Sleep(time.Second) // Raft names snapshots by the time.
		// The node may refuse it.
		_ = c.outside.InstallSnapshot("", raft.ServerAddress(n.id), &late.request, new(raft.InstallSnapshotResponse), bytes.NewReader(late.data))
	}
}

// leaveBehind cuts n off until the others have compacted the entries that it needs.
func (c *cluster) leaveBehind(n *node) {
	n.cutOff.Store(true)
	c.apply(int(c.trailing) + 10)
	for _, other := range c.nodes {
		if other != n {
			c.snapshot(other)
		}
	}
}

func (c *cluster) heal() {
	for _, n := range c.nodes {
		n.cutOff.Store(false)
	}
	settle()
}

// agrees commits a command, and reports whether all state machines are then
// equal and hold every acknowledged one.
func (c *cluster) agrees() bool {
	if !c.electAny() || !c.apply(1) {
		return false
	}
	settle()
	state := c.a.fsm.state()
	for _, command := range c.acknowledged {
		if !strings.Contains(state, command+"\n") {
			return false
		}
	}
	return c.b.fsm.state() == state && c.c.fsm.state() == state
}

// outcome ranks how a cluster came through a scenario.
type outcome int

const (
	// failed is a panic, a lost command, or state machines that stay different.
	failed outcome = iota
	// slow is agreement only after the leader's next snapshot, which raft
	// needs on any store to get out of some of its loops.
	slow
	sound
)

func (o outcome) String() string { return [...]string{"failed", "slow", "sound"}[o] }

// judge ends all faults, and requires agreement before and after a restart.
func (c *cluster) judge() outcome {
	c.heal()
	result := sound
	if !c.agrees() {
		result = slow
		c.apply(400)
		c.snapshot(c.leader)
		settle()
		if !c.agrees() {
			return failed
		}
	}
	for _, n := range c.nodes {
		c.restart(n)
	}
	if !c.agrees() {
		return failed
	}
	return result
}
