package differential

import (
	"math/rand/v2"
	"strings"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/raftadapter"
)

// disk is the simulated disk of a node that has walstore's transport. The other
// setups never have an unsynced entry, so for them these faults do nothing.
type disk struct {
	fs         *simfs.FS
	held, full atomic.Bool
}

func (d *disk) open() store {
	if d.fs == nil {
		d.fs = simfs.New()
	}
	d.fs.SetHook(func(op simfs.Op, path string) error {
		if op != simfs.Write || !strings.HasSuffix(path, ".seg") {
			return nil
		}
		for d.held.Load() {
			time.Sleep(time.Second)
		}
		if d.full.Load() {
			return walstore.ErrNoSpace
		}
		return nil
	})
	return expect.Must(raftadapter.Open("/s", walstore.WithFS(d.fs), walstore.WithSegmentSize(64<<10), walstore.WithLogger(hclog.NewNullLogger())))
}

// powerCut restarts a node without what it has not synced, and leaves it cut off.
func (c *cluster) powerCut(n *node) {
	n.cutOff.Store(true)
	if n.disk.fs != nil {
		n.disk.fs = n.disk.fs.PowerCut(rand.New(rand.NewPCG(1, 1)))
	}
	n.disk.held.Store(false)
	c.restart(n)
}

// loseUnsynced has a and c carry on without the entries that only b got onto its disk.
func loseUnsynced(c *cluster) {
	c.apply(3)
	c.c.cutOff.Store(true)
	c.a.disk.held.Store(true)
	c.apply(5)
	c.powerCut(c.a)
	c.b.cutOff.Store(true)
	c.a.cutOff.Store(false)
	c.c.cutOff.Store(false)
	c.elect(c.a)
	c.apply(3)
}

func failQueuedWrites(c *cluster) {
	c.apply(3)
	c.a.disk.full.Store(true)
	c.apply(5)
	c.apply(1)
	c.a.disk.full.Store(false)
	settle()
	c.elect(c.b)
	c.apply(3)
}

func downToOneVoterAndBack(c *cluster) {
	for _, id := range ids[1:] {
		expect.OK(c.a.DemoteVoter(raft.ServerID(id), 0, 0).Error())
	}
	c.a.disk.held.Store(true)
	c.apply(1)
	c.powerCut(c.a)
	c.heal()
	c.elect(c.a)
	c.apply(3)
	for _, id := range ids[1:] {
		expect.OK(c.a.AddVoter(raft.ServerID(id), raft.ServerAddress(id), 0, 0).Error())
	}
	loseUnsynced(c)
}
