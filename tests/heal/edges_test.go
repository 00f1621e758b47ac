package heal

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
	"github.com/walstore/walstore/raftadapter"
	"github.com/walstore/walstore/recovery"
)

func TestDamagedEntryThatNoPeerHasStopsTheNodeUntilItIsRepaired(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, func(t *testing.T, c *cluster) {
		c.apply(commands(3)...)
		old := c.leader()
		c.network.Isolate(old.id)
		_ = old.raft.Apply(command(50), timeout).Error()
		c.stop(old)
		c.apply(command(4), command(5))
		spoil(old.disk, command(50))
		c.start(old)
		wantRefusal(t, old.refused, "`walstore repair DIR`")
		c.stop(old)
		expect.Must(recovery.Repair("/s", recovery.WithFS(old.disk)))
		c.mustStart(old)
		c.wantWhole(t, old)
	}, unscrubbed...)
}

type twoSnapshots struct{ raft.SnapshotStore }

func (s twoSnapshots) List() ([]*raft.SnapshotMeta, error) {
	list, err := s.SnapshotStore.List()
	newer := *list[0]
	newer.ID, newer.Index = "rotten", newer.Index+5
	return append([]*raft.SnapshotMeta{&newer}, list...), err
}

func (s twoSnapshots) Open(id string) (*raft.SnapshotMeta, io.ReadCloser, error) {
	if id == "rotten" {
		return nil, nil, errors.New("CRC mismatch")
	}
	return s.SnapshotStore.Open(id)
}

func TestUnreadableSnapshotCoversNothing(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, func(t *testing.T, c *cluster) {
		n := c.nodes[0]
		c.apply(commands(2)...)
		expect.OK(n.raft.Snapshot().Error())
		c.apply(commands(12)[2:]...)
		c.stop(c.nodes...)
		spoil(n.disk, command(4))
		n.store = expect.Must(raftadapter.Open("/s", walstore.WithFS(n.disk), walstore.WithLogger(hclog.NewNullLogger()), walstore.TolerateDamage()))
		func() {
			defer func() { t.Log("panic:", recover()) }()
			n.raft, _ = raft.NewRaft(rafttest.Config(n.id, timeout), new(recorder), n.store, n.store, n.store.Snapshots(twoSnapshots{n.snapshots}), n.store.Transport(c.network.Join(n.id)))
		}()
		if err := n.store.GetLog(c.indexes[2], new(raft.Log)); err != nil {
			t.Errorf("an intact entry after the only usable snapshot: %v", err)
		}
	})
}

func TestOtherClusterIsRefusedAfterWideDamage(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		ours, theirs := newCluster(), newCluster()
		defer ours.end()
		defer theirs.end()
		ours.apply(commands(30)...)
		theirs.apply(commands(60)[30:]...)
		ours.stop(ours.nodes...)
		n := ours.nodes[0]
		for i := 10; i < 30; i++ {
			if at := bytes.Index(n.disk.Contents(simstore.Segment(1)), command(i)); at >= 0 {
				simstore.ZeroPage(n.disk, uint64(at/4096+1))
			}
		}
		theirs.stop(theirs.nodes[0])
		theirs.start(n)
		expect.Equal(t, strings.Contains(fmt.Sprint(n.refused), "another cluster"), true)
		var got raft.Log
		if n.store.GetLog(ours.indexes[29], &got) == nil && !bytes.Equal(got.Data, command(29)) {
			t.Errorf("stored the other cluster's entry: %v", bytes.Equal(got.Data, command(59)))
		}
	})
}

func TestMembersMayBootstrapInAnotherOrder(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		c := &cluster{}
		for _, id := range ids {
			c.nodes = append(c.nodes, &node{id: id, disk: simfs.New(), snapshots: raft.NewInmemSnapshotStore()})
		}
		c.mustStart(c.nodes...)
		defer c.end()
		for i, n := range c.nodes {
			expect.OK(n.raft.BootstrapCluster(rafttest.Members(ids[i], ids[(i+1)%3], ids[(i+2)%3])).Error())
		}
		c.apply(commands(5)...)
		n := c.nodes[0]
		c.stop(n)
		spoil(n.disk, command(0))
		c.start(n)
		if n.refused != nil {
			t.Error(n.refused)
		}
	})
}

func TestDivergedNodeCatchesUpAfterItsSnapshotEntryIsDropped(t *testing.T) {
	defer expect.Recover(t)
	for _, harm := range []bool{false, true} {
		simulated(t, func(t *testing.T, c *cluster) {
			c.leader()
			c.apply(commands(5)...)
			var old *node
			for _, n := range c.nodes {
				if n.raft.State() == raft.Leader {
					old = n
				}
			}
			expect.OK(old.raft.Snapshot().Error())
			c.network.Isolate(old.id)
			_ = old.raft.Apply(command(50), timeout).Error()
			c.stop(old)
			c.apply(command(6))
			if harm {
				spoil(old.disk, command(4))
			}
			c.network.Join(old.id)
			c.network.Isolate(old.id)
			expect.OK(c.run(old))
			time.Sleep(15 * timeout)
			c.network.Heal(old.id)
			time.Sleep(300 * timeout)
			if got := len(old.fsm.all()); got != len(c.commands) {
				t.Errorf("harm %v: %d of %d commands, first index %d", harm, got, len(c.commands), expect.Must(old.store.FirstIndex()))
			}
		})
	}
}

func TestLostChunkDoesNotHideADeletionMadeOnAFullDisk(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		disk := simfs.New()
		_, log := openOwned(t, disk)
		add := func(index, term uint64) uint64 {
			expect.OK(log.Append([]format.Entry{{Index: index, Term: term}}, engine.AppendOptions{}))
			return format.ID(expect.Must(log.Read(index)).ID).Page()
		}
		for i := range uint64(5) {
			add(i+1, 1)
		}
		disk.SetHook(func(op simfs.Op, path string) error {
			if op == simfs.Allocate {
				return walstore.ErrNoSpace
			}
			return nil
		})
		last := uint64(5)
		for log.Append([]format.Entry{{Index: last + 1, Term: 1}}, engine.AppendOptions{}) == nil {
			last++
		}
		expect.OK(log.DeleteRange(last, last))
		disk.SetHook(func(simfs.Op, string) error { return nil })
		page := add(last, 2)
		add(last+1, 2)
		time.Sleep(time.Second)
		crashed := disk.Kill()
		simstore.ZeroPage(crashed, page)
		s, got, err := tryOwned(crashed, walstore.TolerateDamage())
		if err != nil {
			expect.Is(t, err, walstore.ErrCorrupt)
			return
		}
		defer s.Close()
		if e, err := got.Read(last); err == nil && e.Term != 2 {
			t.Errorf("the deleted entry %d of term %d is back", last, e.Term)
		}
	})
}
