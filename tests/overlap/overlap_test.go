package overlap

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/raftadapter"
)

// The clock is simulated, so these are counts of syncs in a row rather than timings.
func TestCommitTakesOneSyncInsteadOfTwo(t *testing.T) {
	defer expect.Recover(t)
	for name, tc := range map[string]struct {
		wire  wiring
		syncs time.Duration
	}{"pipelined": {pipelined, 1}, "plain": {plain, 1}, "never given to raft": {unused, 2}} {
		simulated(t, tc.wire, func(t *testing.T, c *cluster) {
			leader, quickest := c.leader(), time.Hour
			for range 10 {
				start := time.Now()
				expect.OK(apply(leader).Error())
				quickest = min(quickest, time.Since(start))
			}
			if quickest != tc.syncs*syncTime || c.earlyCommit() != 0 {
				t.Errorf("%s: a commit takes %v, and index %d came early", name, quickest, c.earlyCommit())
			}
		})
	}
}

func slowLeaderAndOneFollower(c *cluster) {
	leader := c.leader()
	c.network.Isolate(c.others(leader)[0].id)
	leader.delay.Store(int64(10 * syncTime))
	var last raft.Future
	for range 30 {
		last = apply(leader)
		time.Sleep(syncTime / 2)
	}
	expect.OK(last.Error())
}

func TestNothingCommitsBeforeTheLeaderHasIt(t *testing.T) {
	defer expect.Recover(t)
	for _, wire := range []wiring{pipelined, plain} {
		simulated(t, wire, func(t *testing.T, c *cluster) {
			slowLeaderAndOneFollower(c)
			expect.Equal(t, c.earlyCommit(), 0)
		})
	}
}

func TestSuiteCatchesAWrapperThatReleasesRepliesEarly(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, leaky, func(t *testing.T, c *cluster) {
		slowLeaderAndOneFollower(c)
		expect.Equal(t, c.earlyCommit() > 0, true)
	})
}

func TestLoneVoterSyncsFirstAndOverlapsAgainWithOthers(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, pipelined, func(t *testing.T, c *cluster) {
		leader := c.leader()
		for _, n := range c.others(leader) {
			expect.OK(leader.DemoteVoter(raft.ServerID(n.id), 0, 0).Error())
		}
		// The second time it has won its term without asking for a vote.
		for range 2 {
			leader.frozen.Store(true)
			expect.Is(t, done(leader.Apply([]byte{1}, 0), timeout), errPending)
			c.powerCut(leader)
			expect.Equal(t, c.leader(), leader)
		}
		for _, n := range c.others(leader) {
			expect.OK(leader.AddVoter(raft.ServerID(n.id), raft.ServerAddress(n.id), 0, 0).Error())
		}
		expect.OK(apply(leader).Error())
		leader.frozen.Store(true)
		before := expect.Must(leader.store.LastIndex())
		expect.Is(t, done(apply(leader), timeout), errPending)
		expect.Equal(t, expect.Must(c.others(leader)[0].store.LastIndex()), before+1)
		expect.Equal(t, c.earlyCommit(), 0)
	})
}

// catchesUp requires that a node comes to have all that the leader has.
func catchesUp(t *testing.T, c *cluster, n *node) {
	t.Helper()
	// A node that comes back with a higher term forces one more election.
	time.Sleep(10 * timeout)
	future := apply(c.leader())
	expect.OK(future.Error())
	time.Sleep(30 * timeout)
	expect.Equal(t, n.AppliedIndex() >= future.Index(), true)
	expect.Equal(t, c.earlyCommit(), 0)
}

func TestStalledLeaderGivesWayAndRejoins(t *testing.T) {
	defer expect.Recover(t)
	for _, wire := range []wiring{pipelined, plain} {
		simulated(t, wire, func(t *testing.T, c *cluster) {
			old := c.leader()
			old.frozen.Store(true)
			stuck, start := apply(old), time.Now()
			expect.OK(apply(c.leader(c.others(old)...)).Error())
			expect.Equal(t, time.Since(start) < 10*timeout, true)
			expect.Is(t, done(stuck, timeout), raft.ErrLeadershipLost)
			old.frozen.Store(false)
			catchesUp(t, c, old)
		})
	}
}

func TestFailedQueuedWriteIsNeverAcknowledgedAndLeavesNoHole(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, pipelined, func(t *testing.T, c *cluster) {
		old := c.leader()
		old.full.Store(true)
		big := append([]byte{2}, make([]byte, 200<<10)...)
		// The checks of the queue come before an election, since a new leader may replace its entries.
		outcome := make(chan error, 1)
		for committed := true; committed; {
			go func() { outcome <- old.Apply(big, 0).Error() }()
			select {
			case err := <-outcome:
				expect.OK(err)
			case <-time.After(timeout / 2):
				committed = false
			}
		}
		queued := expect.Must(old.store.LastIndex())
		expect.Is(t, old.store.StoreLog(&raft.Log{Index: queued + 1}), walstore.ErrNoSpace)
		expect.OK(old.store.Set([]byte("key"), nil))
		// Its votes and terms go on, and raft would panic if they did not.
		expect.OK(apply(c.leader(c.others(old)...)).Error())
		expect.Is(t, <-outcome, raft.ErrLeadershipLost)
		old.full.Store(false)
		catchesUp(t, c, old)
		expect.OK(old.store.GetLog(queued, new(raft.Log)))
	})
}

func TestDeposedLeaderDoesNotAcknowledgeQueuedEntries(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, pipelined, func(t *testing.T, c *cluster) {
		leader := c.leader()
		leader.frozen.Store(true)
		expect.Is(t, done(apply(leader), 5*syncTime), errPending)
		var last raft.Log
		expect.OK(leader.store.GetLog(expect.Must(leader.store.LastIndex()), &last))
		// A term write would wait for the queue too, so this one brings no new term.
		request := &raft.AppendEntriesRequest{
			RPCHeader: raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax}, Term: last.Term, Entries: []*raft.Log{&last},
		}
		var reply raft.AppendEntriesResponse
		err := c.network.Join("outside").AppendEntries("", raft.ServerAddress(leader.id), request, &reply)
		expect.Equal(t, err != nil && !reply.Success, true)
	})
}

func TestQueuedBytesAreBounded(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, pipelined, func(t *testing.T, c *cluster) {
		leader := c.leader()
		before := expect.Must(leader.store.LastIndex())
		leader.frozen.Store(true)
		for range 20 {
			leader.Apply(append([]byte{2}, make([]byte, 10<<10)...), syncTime)
			time.Sleep(syncTime)
		}
		expect.Equal(t, expect.Must(leader.store.LastIndex())-before, 6)
	}, walstore.WithQueueSize(64<<10))
}

func TestEntryOverTheLimitIsRefusedRatherThanQueued(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, pipelined, func(t *testing.T, c *cluster) {
		// LogCache passes on only the text of an error.
		err := c.leader().Apply(make([]byte, 2000), 0).Error()
		expect.Equal(t, strings.Contains(fmt.Sprint(err), walstore.ErrTooLarge.Error()), true)
		expect.OK(apply(c.leader()).Error())
	}, walstore.WithMaxEntrySize(1000))
}

func TestOptionalMethodsPassThrough(t *testing.T) {
	defer expect.Recover(t)
	store := expect.Must(raftadapter.Open("/s", walstore.WithFS(simfs.New())))
	defer store.Close()
	inner := expect.Must(raft.NewTCPTransport("127.0.0.1:0", nil, 1, time.Minute, io.Discard))
	_, preVotes := store.Transport(unpipelined{inner}).(raft.WithPreVote)
	expect.Equal(t, preVotes, false)
	wrapped := store.Transport(inner)
	_, preVotes = wrapped.(raft.WithPreVote)
	expect.Equal(t, preVotes, true)

	// Nothing takes requests, so only the fast path can answer.
	wrapped.SetHeartbeatHandler(func(rpc raft.RPC) { rpc.Respond(&raft.AppendEntriesResponse{Success: true}, nil) })
	var reply raft.AppendEntriesResponse
	expect.OK(wrapped.AppendEntries("", inner.LocalAddr(), &raft.AppendEntriesRequest{RPCHeader: raft.RPCHeader{Addr: []byte("a")}, Term: 1}, &reply))
	expect.OK(wrapped.(raft.WithClose).Close())
	expect.Equal(t, reply.Success && inner.IsShutdown(), true)
}

func TestManyGroupsOnOneStoreOverlapTogether(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, pipelined, func(t *testing.T, c *cluster) {
		var leaders []*raft.Raft
		for g := range 4 {
			network := rafttest.Network{}
			for _, n := range c.nodes {
				group := expect.Must(raftadapter.New(n.store.Store(), fmt.Sprint("group ", g)))
				config := rafttest.Config(n.id, map[bool]time.Duration{true: timeout, false: time.Hour}[n == c.nodes[0]])
				r := expect.Must(raft.NewRaft(config, rafttest.EmptyFSM{}, group, group, raft.NewInmemSnapshotStore(), group.Transport(network.Join(n.id))))
				defer func() { expect.OK(errors.Join(r.Shutdown().Error(), group.Close())) }()
				if n == c.nodes[0] {
					leaders = append(leaders, r)
				}
			}
			expect.OK(leaders[g].BootstrapCluster(rafttest.Members("a", "b", "c")).Error())
		}
		time.Sleep(10 * timeout)
		c.nodes[0].frozen.Store(true)
		var futures []raft.Future
		for _, leader := range leaders {
			futures = append(futures, leader.Apply(nil, 0))
		}
		time.Sleep(10 * syncTime)
		for g, leader := range leaders {
			replica := expect.Must(expect.Must(c.nodes[1].store.Store().Log(fmt.Sprint("group ", g))).Info())
			expect.Equal(t, replica.Last, leader.LastIndex())
			expect.Equal(t, leader.CommitIndex(), replica.Last-1)
		}
		c.nodes[0].frozen.Store(false)
		for _, future := range futures {
			expect.OK(future.Error())
		}
	})
}

func TestEntryThatFitsNowhereLeavesTheClusterWorking(t *testing.T) {
	for name, wire := range map[string]wiring{"unwrapped": unused, "wrapped": pipelined} {
		t.Run(name, func(t *testing.T) {
			defer expect.Recover(t)
			simulated(t, wire, func(t *testing.T, c *cluster) {
				c.leader()
				for _, n := range c.nodes {
					n.disk.Load().SetCapacity(n.disk.Load().Used() + 3<<20)
				}
				big := append([]byte{2}, make([]byte, 4<<20)...)
				for range 2 {
					expect.Equal(t, done(c.leader().Apply(big, 0), 10*timeout) != nil, true)
				}
				for range 120 {
					time.Sleep(timeout)
					for _, n := range c.nodes {
						if n.State() == raft.Leader && done(apply(n), timeout) == nil {
							return
						}
					}
				}
				t.Error("no small entry commits in two minutes")
			})
		})
	}
}
