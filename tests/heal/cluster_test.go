// Package heal damages the stores of real raft nodes, on simulated disks and a
// simulated clock, and requires that they get their entries back from each other.
package heal

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/internal/testkit/sample"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/raftadapter"
	"github.com/walstore/walstore/recovery"
)

const timeout = time.Second

var ids = []string{"a", "b", "c"}

// command returns the nth command, whose bytes can be found on a disk.
func command(n int) []byte { return sample.Value(uint64(n), 200) }

// recorder is a state machine that keeps its commands.
type recorder struct {
	mu       sync.Mutex
	commands [][]byte
}

func (r *recorder) Apply(log *raft.Log) any {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.commands = append(r.commands, log.Data)
	return nil
}

func (r *recorder) all() [][]byte {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.commands)
}

func (r *recorder) Snapshot() (raft.FSMSnapshot, error) { return image(r.all()), nil }

func (r *recorder) Restore(from io.ReadCloser) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return json.NewDecoder(from).Decode(&r.commands)
}

type image [][]byte

func (i image) Persist(sink raft.SnapshotSink) error {
	return errors.Join(json.NewEncoder(sink).Encode(i), sink.Close())
}

func (image) Release() {}

type node struct {
	// Its address is its id and its site.
	id, site string
	disk     *simfs.FS
	// snapshots is nil if the store keeps them.
	snapshots *raft.InmemSnapshotStore
	// unwrapped does without the store's transport.
	unwrapped bool
	// options are added to those of the cluster.
	options []walstore.Option

	store *raftadapter.Store
	raft  *raft.Raft
	fsm   *recorder
	// refused is why the node did not start.
	refused error
}

type cluster struct {
	nodes   []*node
	network rafttest.Network
	options []walstore.Option
	// commands is what was acknowledged, and indexes where each went.
	commands [][]byte
	indexes  []uint64
}

// newCluster returns a running cluster.
func newCluster(options ...walstore.Option) *cluster {
	c := &cluster{options: options}
	for _, id := range ids {
		c.nodes = append(c.nodes, &node{id: id, disk: simfs.New(), snapshots: raft.NewInmemSnapshotStore()})
	}
	c.mustStart(c.nodes...)
	expect.OK(c.nodes[0].raft.BootstrapCluster(rafttest.Members(ids...)).Error())
	return c
}

func simulated(t *testing.T, test func(t *testing.T, c *cluster), options ...walstore.Option) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		c := newCluster(options...)
		defer c.end()
		test(t, c)
	})
}

// start starts nodes at the same time, and returns when each runs or has given up.
func (c *cluster) start(nodes ...*node) {
	if c.network == nil {
		c.network = rafttest.Network{}
	}
	for _, n := range nodes {
		c.network.Join(n.id + n.site)
	}
	var wg sync.WaitGroup
	for _, n := range nodes {
		wg.Go(func() { n.refused = c.run(n) })
	}
	wg.Wait()
}

func openStore(disk *simfs.FS, more ...walstore.Option) (*raftadapter.Store, error) {
	options := []walstore.Option{walstore.WithFS(disk), walstore.WithLogger(hclog.NewNullLogger()), walstore.TolerateDamage()}
	return raftadapter.Open("/s", append(options, more...)...)
}

func (c *cluster) run(n *node) (err error) {
	if n.store, err = openStore(n.disk, slices.Concat(c.options, n.options)...); err != nil {
		return err
	}
	// Raft panics if it cannot read an entry after its snapshot.
	defer func() {
		if cause, ok := recover().(error); ok {
			err = cause
		}
	}()
	var transport raft.Transport = c.network[n.id+n.site]
	if !n.unwrapped {
		transport = n.store.Transport(transport)
	}
	config := rafttest.Config(n.id, timeout)
	config.CommitTimeout = timeout / 2
	n.fsm = new(recorder)
	var snapshots raft.SnapshotStore
	if n.snapshots != nil {
		snapshots = n.store.Snapshots(n.snapshots)
	} else if snapshots, err = n.store.SnapshotStore(2); err != nil {
		return err
	}
	n.raft, err = raft.NewRaft(config, n.fsm, n.store, n.store, snapshots, transport)
	return err
}

func (c *cluster) mustStart(nodes ...*node) {
	c.start(nodes...)
	for _, n := range nodes {
		expect.OK(n.refused)
	}
}

func (c *cluster) stop(nodes ...*node) {
	for _, n := range nodes {
		c.network.Isolate(n.id + n.site)
	}
	for _, n := range nodes {
		if n.raft != nil {
			expect.OK(n.raft.Shutdown().Error())
		}
		if n.store != nil {
			expect.OK(n.store.Close())
		}
		n.raft, n.store = nil, nil
	}
}

func (c *cluster) end() {
	c.stop(c.nodes...)
	time.Sleep(time.Minute) // Requests in flight time out.
}

func (c *cluster) leader() *node {
	for range 600 {
		for _, n := range c.nodes {
			if n.raft != nil && n.raft.State() == raft.Leader && n.raft.Barrier(timeout).Error() == nil {
				return n
			}
		}
		time.Sleep(timeout / 10)
	}
	panic("no leader")
}

func (c *cluster) apply(commands ...[]byte) {
	leader := c.leader()
	for _, data := range commands {
		future := leader.raft.Apply(data, timeout)
		expect.OK(future.Error())
		c.commands = append(c.commands, data)
		c.indexes = append(c.indexes, future.Index())
	}
	time.Sleep(2 * timeout)
}

func commands(count int) (list [][]byte) {
	for n := range count {
		list = append(list, command(n))
	}
	return list
}

// spoil flips a bit wherever a disk has these bytes.
func spoil(disk *simfs.FS, data []byte) {
	found := false
	for _, name := range expect.Must(disk.List("/s")) {
		if !strings.HasSuffix(name, ".seg") {
			continue
		}
		path, off := "/s/"+name, 0
		between := bytes.Split(disk.Contents(path), data)
		for _, before := range between[:len(between)-1] {
			disk.Rot(path, int64(off+len(before)+len(data)/2))
			off += len(before) + len(data)
			found = true
		}
	}
	if !found {
		panic("nothing to spoil")
	}
}

func sound(disk *simfs.FS) bool {
	return expect.Must(recovery.Check("/s", recovery.WithFS(disk))).Sound()
}

// wantWhole requires that the nodes soon have every command, and sound stores.
func (c *cluster) wantWhole(t *testing.T, nodes ...*node) {
	t.Helper()
	c.leader()
	time.Sleep(15 * timeout)
	for _, n := range nodes {
		if got := n.fsm.all(); !slices.EqualFunc(got, c.commands, bytes.Equal) {
			t.Fatalf("%s has %d commands that are not the %d acknowledged", n.id, len(got), len(c.commands))
		}
		if !sound(n.disk) || n.store.Store().Stats().DamagedSegments > 0 {
			t.Fatalf("%s is still damaged", n.id)
		}
	}
}
