package heal

import (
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
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/internal/testkit/sample"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
)

var unscrubbed = []walstore.Option{walstore.WithCacheSize(0), walstore.WithScrubRate(0), walstore.WithSegmentSize(64 << 10)}

func (c *cluster) others(n *node) []*node {
	return slices.DeleteFunc(slices.Clone(c.nodes), func(other *node) bool { return other == n })
}

// padding pushes earlier entries out of the cache.
func padding() []byte { return sample.Value(999, 100<<10) }

func TestLeaderHealsWhatALaggingFollowerNeeds(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, func(t *testing.T, c *cluster) {
		leader := c.leader()
		lagging := c.others(leader)[0]
		c.stop(lagging)
		c.apply(append(commands(10), padding())...)
		spoil(leader.disk, command(3))
		c.mustStart(lagging)
		c.wantWhole(t, c.nodes...)
		expect.Equal(t, leader.store.Store().Stats().EntriesHealed, 1)
	}, unscrubbed...)
}

func TestNodeHealsInsideNewRaftWithoutALeader(t *testing.T) {
	defer expect.Recover(t)
	large := sample.Value(77, 3<<20)
	for name, harm := range map[string]func(*simfs.FS){
		"an entry":       func(disk *simfs.FS) { spoil(disk, command(5)) },
		"the last entry": func(disk *simfs.FS) { spoil(disk, command(100)) },
		"a large entry":  func(disk *simfs.FS) { spoil(disk, large[2<<20:][:64]) },
		"the members":    func(disk *simfs.FS) { spoil(disk, raft.EncodeConfiguration(rafttest.Members(ids...))) },
		"a whole file":   func(disk *simfs.FS) { disk.Replace(simstore.Segment(2), nil) },
		"a bad sector":   func(disk *simfs.FS) { disk.BreakSector(simstore.Segment(2), 0) },
	} {
		t.Run(name, func(t *testing.T) {
			defer expect.Recover(t)
			simulated(t, func(t *testing.T, c *cluster) {
				c.apply(append(commands(40), large, command(100))...)
				c.stop(c.nodes...)
				harm(c.nodes[0].disk)
				// Its one peer comes late, and cannot be elected without it.
				time.AfterFunc(5*timeout, func() { c.network.Heal("b") })
				c.mustStart(c.nodes[1])
				c.network.Join("a")
				c.network.Isolate("b")
				expect.OK(c.run(c.nodes[0]))
				c.wantWhole(t, c.nodes[:2]...)
			}, unscrubbed...)
		})
	}
}

func TestScrubFindsAndHealsRotThatNobodyReads(t *testing.T) {
	defer expect.Recover(t)
	var mu sync.Mutex
	seen := make(map[walstore.EventKind]walstore.Event)
	listener := walstore.WithListener(func(e walstore.Event) {
		mu.Lock()
		defer mu.Unlock()
		seen[e.Kind] = e
	})
	simulated(t, func(t *testing.T, c *cluster) {
		for _, data := range commands(10) {
			c.apply(data) // A follower that lagged would put two entries into one page.
		}
		time.Sleep(time.Minute)
		follower := c.others(c.leader())[0]
		spoil(follower.disk, command(3))
		time.Sleep(11 * time.Minute)
		c.wantWhole(t, c.nodes...)
		stats := follower.store.Store().Stats()
		expect.Equal(t, [...]uint64{stats.DamageFound, stats.EntriesHealed}, [...]uint64{1, 1})
		expect.Equal(t, stats.BytesScrubbed > 0, true)
	}, listener)
	expect.Is(t, seen[walstore.EventDamage].Err, walstore.ErrCorrupt)
	expect.Equal(t, seen[walstore.EventHealed].Entries, 1)
}

func TestErrorSaysWhatToDo(t *testing.T) {
	defer expect.Recover(t)
	for advice, prepare := range map[string]func(c *cluster){
		"start the other nodes": func(*cluster) {},
		"walstore repair DIR --from": func(c *cluster) {
			c.nodes[1].unwrapped, c.nodes[2].unwrapped = true, true
			c.mustStart(c.nodes[1:]...)
		},
	} {
		simulated(t, func(t *testing.T, c *cluster) {
			c.apply(commands(5)...)
			c.stop(c.nodes...)
			prepare(c)
			spoil(c.nodes[0].disk, command(2))
			start := time.Now()
			c.start(c.nodes[0])
			damage, _ := errors.AsType[*walstore.CorruptError](c.nodes[0].refused)
			if damage == nil || damage.First != c.indexes[2] || damage.Term == 0 || !strings.Contains(damage.Error(), advice) || time.Since(start) > 35*time.Second {
				t.Errorf("after %v: %v", time.Since(start), c.nodes[0].refused)
			}
		})
	}
}

func TestDamageThatTheSnapshotCoversNeedsNoPeer(t *testing.T) {
	defer expect.Recover(t)
	for _, damaged := range []int{2, 4} {
		simulated(t, func(t *testing.T, c *cluster) {
			c.apply(commands(5)...)
			n := c.nodes[0]
			expect.OK(n.raft.Snapshot().Error())
			c.stop(c.nodes...)
			spoil(n.disk, command(damaged))
			c.mustStart(n)
			time.Sleep(15 * timeout)
			expect.Equal(t, sound(n.disk), true)
			expect.Is(t, n.store.GetLog(c.indexes[damaged], new(raft.Log)), raft.ErrLogNotFound)
			c.mustStart(c.nodes[1:]...)
			c.apply(command(6))
			c.wantWhole(t, c.nodes...)
		})
	}
}

// The other cluster has the same addresses, and the same indexes and terms.
func TestCopyFromAnotherClusterIsRefused(t *testing.T) {
	defer expect.Recover(t)
	for _, wiped := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			defer expect.Recover(t)
			ours, theirs := newCluster(), newCluster()
			defer ours.end()
			defer theirs.end()
			ours.apply(commands(5)...)
			theirs.apply(commands(10)[5:]...)
			ours.stop(ours.nodes...)
			n := ours.nodes[0]
			if wiped {
				wipe(n.disk, command(2))
			} else {
				spoil(n.disk, command(2))
			}
			theirs.stop(theirs.nodes[0])
			theirs.start(n)
			if !strings.Contains(fmt.Sprint(n.refused), "another cluster") {
				t.Errorf("got %v", n.refused)
			}
		})
	}
}

// A raft that was never bootstrapped is in term 0, as the questions are.
func TestQuestionLeavesANodeWithoutTheWrapperAlone(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, func(t *testing.T, c *cluster) {
		c.apply(commands(5)...)
		c.stop(c.nodes...)
		blank := c.nodes[1]
		blank.disk, blank.unwrapped = simfs.New(), true
		spoil(c.nodes[0].disk, command(2))
		c.mustStart(blank)
		c.start(c.nodes[0])
		expect.Is(t, c.nodes[0].refused, walstore.ErrCorrupt)
		leader, _ := blank.raft.LeaderWithID()
		expect.Equal(t, fmt.Sprint(leader, blank.raft.LastIndex(), blank.raft.CurrentTerm(), blank.raft.LastContact().IsZero()), "0 0 true")
	})
}
