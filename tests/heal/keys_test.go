package heal

import (
	"bytes"
	"testing"
	"testing/synctest"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
)

// The first two nodes have keys of their own, and the third has none. Each has bootstrapped
// itself with the servers in another order.
func TestNodesWithDifferentKeysOrNoneHealEachOther(t *testing.T) {
	rotAt := func(offset int64) func(*simfs.FS, simstore.Stored) {
		return func(disk *simfs.FS, r simstore.Stored) { disk.Rot(r.Path, r.Offset+format.RecordHeaderSize+offset) }
	}
	for name, test := range map[string]struct {
		node      int
		bootstrap bool
		harm      func(*simfs.FS, simstore.Stored)
	}{
		"ciphertext":     {harm: rotAt(60)},
		"salt":           {harm: rotAt(6)},
		"bootstrap":      {harm: rotAt(30), node: 1, bootstrap: true},
		"the clear node": {harm: rotAt(60), node: 2},
		"clear payload":  {harm: func(disk *simfs.FS, r simstore.Stored) { r.Alter(disk, simstore.MakeClear) }},
	} {
		t.Run(name, func(t *testing.T) {
			defer expect.Recover(t)
			synctest.Test(t, func(t *testing.T) {
				defer expect.Recover(t)
				c := &cluster{options: unscrubbed}
				for i, id := range ids {
					n := &node{id: id, disk: simfs.New(), snapshots: raft.NewInmemSnapshotStore()}
					if i < 2 {
						n.options = []walstore.Option{walstore.WithEncryptionKey(bytes.Repeat([]byte{byte(i)}, 32))}
					}
					c.nodes = append(c.nodes, n)
				}
				c.mustStart(c.nodes...)
				defer c.end()
				for i, n := range c.nodes {
					expect.OK(n.raft.BootstrapCluster(rafttest.Members(ids[i], ids[(i+1)%3], ids[(i+2)%3])).Error())
				}
				c.apply(commands(10)...)

				damaged, index := c.nodes[test.node], c.indexes[5]
				if test.bootstrap {
					index = 1
				}
				c.stop(damaged)
				test.harm(damaged.disk, simstore.FindEntry(damaged.disk, 1, index))
				c.mustStart(damaged)
				c.wantWhole(t, c.nodes...)
				expect.Equal(t, damaged.store.Store().Stats().EntriesHealed, 1)
				for _, n := range c.nodes {
					expect.Equal(t, len(n.disk.Search(command(5))) == 0, n.options != nil)
				}
			})
		})
	}
}
