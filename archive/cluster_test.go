package archive

import (
	"bytes"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/raftadapter"
)

type node struct {
	store *raftadapter.Store
	fsm   *raft.MockFSM
	raft  *raft.Raft
	// disconnect keeps a shutdown from waiting for requests to nodes that have stopped.
	disconnect func()
}

type cluster []*node

// startCluster starts a node on each id's directory in base. With restored set, it first
// recovers each as docs/archive.md says. Otherwise it bootstraps them.
func startCluster(base string, restored bool, ids ...string) (c cluster) {
	network := rafttest.Network{}
	for _, id := range ids {
		config, transport := rafttest.Config(id, 300*time.Millisecond), network.Join(id)
		config.TrailingLogs = 5
		n := &node{store: expect.Must(raftadapter.Open(filepath.Join(base, id), walstore.WithSegmentSize(128<<10))), fsm: new(raft.MockFSM)}
		n.disconnect = func() { network.Isolate(id) }
		snapshots := expect.Must(n.store.SnapshotStore(2))
		if restored {
			expect.OK(raft.RecoverCluster(config, new(raft.MockFSM), n.store, n.store, snapshots, transport, rafttest.Members(ids...)))
		} else {
			expect.OK(raft.BootstrapCluster(config, n.store, n.store, snapshots, transport, rafttest.Members(ids...)))
		}
		n.raft = expect.Must(raft.NewRaft(config, n.fsm, n.store, n.store, snapshots, n.store.Transport(transport)))
		c = append(c, n)
	}
	return c
}

func (c cluster) stop() {
	for _, n := range c {
		n.disconnect()
		expect.OK(errors.Join(n.raft.Shutdown().Error(), n.store.Close()))
	}
}

// commit has the commands from first to last acknowledged, and waits until every node has
// applied exactly those from 1 to last.
func (c cluster) commit(first, last uint64) {
	for number := first; number <= last; number++ {
		expect.OK(rafttest.Eventually(func() error {
			for _, n := range c {
				if n.raft.State() == raft.Leader {
					return n.raft.Apply(value(number), 0).Error()
				}
			}
			return raft.ErrNotLeader
		}))
	}
	var want [][]byte
	for number := range last {
		want = append(want, value(number+1))
	}
	for _, n := range c {
		expect.OK(rafttest.Eventually(func() error {
			// A retry after a lost leadership may have applied a command twice.
			if got := slices.CompactFunc(slices.Clone(n.fsm.Logs()), bytes.Equal); !slices.EqualFunc(got, want, bytes.Equal) {
				return fmt.Errorf("%v has %d commands, want the first %d", n.raft, len(got), last)
			}
			return nil
		}))
	}
}

func TestAClusterIsRestoredFromOneNodesArchive(t *testing.T) {
	defer expect.Recover(t)
	eachKind(t, func(t *testing.T, location string) {
		a := open(location)
		old := startCluster(t.TempDir(), false, "a", "b", "c")
		defer old.stop()
		archived := old[1]
		old.commit(1, 30)
		expect.OK(archived.raft.Snapshot().Error())
		old.commit(31, 40)
		expect.Equal(t, expect.Must(archived.store.FirstIndex()) > 20, true)
		point := expect.Must(a.Push(ctx, archived.store.Store()))
		old.commit(41, 45)
		old.stop()

		base, ids := t.TempDir(), []string{"x", "y", "z"}
		for _, id := range ids {
			expect.Must(a.Restore(ctx, filepath.Join(base, id), point.Number))
		}
		restored := startCluster(base, true, ids...)
		defer restored.stop()
		restored.commit(41, 40)
		restored.commit(41, 50)

		// Any two of them are a quorum.
		leader := slices.IndexFunc(restored, func(n *node) bool { return n.raft.State() == raft.Leader })
		leader = max(leader, 0)
		restored[leader : leader+1].stop()
		slices.Delete(slices.Clone(restored), leader, leader+1).commit(51, 55)
	})
}
