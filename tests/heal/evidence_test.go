package heal

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
	"github.com/walstore/walstore/raftadapter"
)

// wipe zeroes the page that has these bytes, so that no checksum is left to tell by.
func wipe(disk *simfs.FS, data []byte) {
	simstore.ZeroPage(disk, uint64(bytes.Index(disk.Contents(simstore.Segment(1)), data)/4096+1))
}

func wantRefusal(t *testing.T, err error, reason string) {
	t.Helper()
	if text := fmt.Sprint(err); !strings.Contains(text, walstore.ErrCorrupt.Error()) || !strings.Contains(text, reason) {
		t.Fatalf("got %v, want damage and %q", err, reason)
	}
}

// diskWith returns a disk whose log has a bootstrap entry and then these, each in a commit of its own.
func diskWith(servers []string, entries ...raft.Log) *simfs.FS {
	disk := simfs.New()
	store := expect.Must(openStore(disk))
	expect.OK(store.StoreLog(&raft.Log{Index: 1, Term: 1, Type: raft.LogConfiguration, Data: raft.EncodeConfiguration(rafttest.Members(servers...))}))
	for i, e := range entries {
		e.Index = uint64(i + 2)
		expect.OK(store.StoreLog(&e))
	}
	expect.OK(store.Close())
	return disk
}

// healFrom has node a heal from node b, and returns a's store and what Heal said.
func healFrom(t *testing.T, a, b *simfs.FS) (*raftadapter.Store, error) {
	network := rafttest.Network{}
	ours, theirs := expect.Must(openStore(a)), expect.Must(openStore(b))
	t.Cleanup(func() {
		defer expect.Recover(t)
		expect.OK(errors.Join(ours.Close(), theirs.Close()))
	})
	ours.Transport(network.Join("a"))
	theirs.Transport(network.Join("b")).Consumer()
	return ours, ours.Heal(t.Context())
}

func TestCopyWithoutAChecksumNeedsAnIdenticalEntryOfItsTermOrLater(t *testing.T) {
	// entry returns a command that was appended at a time of its own.
	entry := func(term uint64, n int) raft.Log {
		return raft.Log{Term: term, Data: command(n), AppendedAt: time.Unix(int64(1000+n), 0)}
	}
	salted := func(e raft.Log) raft.Log {
		e.Data = append(slices.Clone(e.Data), 1)
		return e
	}
	noop := raft.Log{Term: 3, Type: raft.LogNoop, AppendedAt: time.Unix(1, 0)}
	// large fills an answer by itself.
	large := raft.Log{Term: 3, Data: bytes.Repeat([]byte{7}, 300<<10), AppendedAt: time.Unix(2, 0)}
	type log = []raft.Log
	for name, tc := range map[string]struct {
		ours, theirs log
		refusal      string
	}{
		"the same term":   {log{entry(3, 1), entry(3, 9)}, log{entry(3, 1), entry(3, 9)}, ""},
		"a later term":    {log{entry(3, 9), entry(4, 1)}, log{entry(3, 9), entry(4, 1)}, ""},
		"an older term":   {log{entry(2, 1), entry(3, 9)}, log{entry(2, 1), entry(3, 8)}, "no identical entry"},
		"a clone":         {log{entry(2, 1), entry(3, 2), entry(3, 9)}, log{entry(2, 1), entry(3, 3), entry(3, 8)}, "another cluster"},
		"a later leader":  {log{entry(2, 1), entry(3, 9)}, log{entry(2, 1), entry(4, 8)}, "no intact copy"},
		"middleware":      {log{noop, entry(3, 1), entry(3, 9)}, log{noop, salted(entry(3, 1)), salted(entry(3, 9))}, "middleware"},
		"a large command": {log{large, entry(3, 9), noop}, log{large, entry(3, 9), noop}, ""},
		"only a no-op":    {log{noop, entry(3, 9)}, log{noop, salted(entry(3, 9))}, "no identical entry"},
	} {
		t.Run(name, func(t *testing.T) {
			defer expect.Recover(t)
			synctest.Test(t, func(t *testing.T) {
				defer expect.Recover(t)
				ours := diskWith(ids[:2], tc.ours...)
				wipe(ours, command(9))
				store, err := healFrom(t, ours, diskWith(ids[:2], tc.theirs...))
				if tc.refusal != "" {
					wantRefusal(t, err, tc.refusal)
					return
				}
				expect.OK(err)
				for i, want := range tc.ours {
					var got raft.Log
					expect.OK(store.GetLog(uint64(i+2), &got))
					expect.Equal(t, string(got.Data), string(want.Data))
				}
			})
		})
	}
}

func TestBootstrapEntryHealsInItsOwnOrder(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, func(t *testing.T, c *cluster) {
		c.stop(c.nodes...)
		for i, n := range c.nodes {
			n.disk = simfs.New()
			c.mustStart(n)
			expect.OK(n.raft.BootstrapCluster(rafttest.Members(ids[i], ids[(i+1)%3], ids[(i+2)%3])).Error())
		}
		c.apply(commands(3)...)
		n, own := c.nodes[0], raft.EncodeConfiguration(rafttest.Members(ids...))
		c.stop(n)
		spoil(n.disk, own)
		c.mustStart(n)
		var first raft.Log
		expect.OK(n.store.GetLog(1, &first))
		expect.Equal(t, string(first.Data), string(own))
	})
}

// recoverAt runs RecoverCluster on copies of a cluster's nodes, and starts those on its network under new addresses.
func (c *cluster) recoverAt(site string) *cluster {
	clone, members := &cluster{network: c.network, commands: c.commands}, rafttest.Members(ids...)
	for i := range members.Servers {
		members.Servers[i].Address += raft.ServerAddress(site)
	}
	for _, original := range c.nodes {
		n := &node{id: original.id, site: site, disk: original.disk.Kill(), snapshots: raft.NewInmemSnapshotStore()}
		store := expect.Must(openStore(n.disk))
		expect.OK(raft.RecoverCluster(rafttest.Config(n.id, timeout), new(recorder), store, store, store.Snapshots(n.snapshots), c.network[n.id], members))
		expect.OK(store.Close())
		clone.nodes = append(clone.nodes, n)
	}
	clone.mustStart(clone.nodes...)
	return clone
}

func TestRecoveredClusterHealsFromItsNewAddresses(t *testing.T) {
	defer expect.Recover(t)
	for _, originalRuns := range []bool{false, true} {
		simulated(t, func(t *testing.T, original *cluster) {
			original.apply(commands(3)...)
			clone := original.recoverAt("2")
			defer clone.end()
			clone.apply(command(10), command(11))
			if originalRuns {
				// The original commits other commands at those indexes, in a later term.
				for range 2 {
					expect.OK(original.leader().raft.LeadershipTransfer().Error())
				}
				original.apply(command(20), command(21), command(22))
			} else {
				original.stop(original.nodes...)
			}
			for _, n := range clone.nodes {
				clone.stop(n)
				spoil(n.disk, command(10))
				clone.mustStart(n)
				clone.wantWhole(t, n)
			}
		})
	}
}

func TestNodesThatAreAllDamagedHealEachOtherBeforeNewRaft(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, func(t *testing.T, c *cluster) {
		c.apply(commands(3)...)
		c.stop(c.nodes...)
		for i, n := range c.nodes {
			spoil(n.disk, command(i))
			n.store = expect.Must(openStore(n.disk))
			expect.Is(t, n.store.Heal(t.Context()), walstore.ErrInvalid)
			n.store.Transport(c.network.Join(n.id))
		}
		// Alone, a node gives up when its caller does, and says what is missing.
		c.network.Isolate("a")
		ctx, cancel := context.WithTimeout(t.Context(), timeout)
		defer cancel()
		err := c.nodes[0].store.Heal(ctx)
		expect.Is(t, err, context.DeadlineExceeded)
		wantRefusal(t, err, "serves it after NewRaft")

		c.network.Heal("a")
		var wg sync.WaitGroup
		for _, n := range c.nodes {
			wg.Go(func() {
				n.refused = n.store.Heal(t.Context())
				// This is the first thing that NewRaft does with a transport.
				n.store.Transport(c.network[n.id]).Consumer()
			})
		}
		wg.Wait()
		for _, n := range c.nodes {
			expect.OK(n.refused)
		}
	})
}

// While a copy is on its way, raft may replace the damaged entry.
func TestCopyDoesNotReplaceALaterEntry(t *testing.T) {
	for name, term := range map[string]uint64{"another term": 2, "the same term": 1} {
		t.Run(name, func(t *testing.T) {
			defer expect.Recover(t)
			disk := diskWith(ids, raft.Log{Term: 1, Data: command(1)})
			spoil(disk, command(1))
			_, log := openOwned(t, disk, walstore.TolerateDamage(), walstore.WithScrubRate(0))
			log.SetHealer(func(request engine.HealRequest) error {
				request.Offer(format.Entry{Index: 2, Term: 1, Value: command(1)})
				return errors.Join(log.DeleteRange(2, 2), log.Append([]format.Entry{{Index: 2, Term: term, Value: command(2)}}, engine.AppendOptions{}))
			})
			expect.Equal(t, string(expect.Must(log.Read(2)).Value), string(command(2)))
		})
	}
}
