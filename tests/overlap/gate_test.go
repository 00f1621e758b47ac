package overlap

// The clock is simulated, so the latencies in this file are counts of syncs in a row, not timings.

import (
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/raftadapter"
)

// latencies collects how long commits take, in sync times.
type latencies struct {
	mu    sync.Mutex
	syncs []float64
	// size is that of a command, if it is more than one byte.
	size int
}

func (l *latencies) commit(leader *node) {
	start := time.Now()
	expect.OK(leader.Apply(make([]byte, max(1, l.size)), 0).Error())
	l.mu.Lock()
	defer l.mu.Unlock()
	l.syncs = append(l.syncs, float64(time.Since(start))/float64(syncTime))
}

// percentile leaves out the first half, in which the gate learns how the callers behave.
func (l *latencies) percentile(p int) float64 {
	settled := slices.Sorted(slices.Values(l.syncs[len(l.syncs)/2:]))
	return settled[(len(settled)-1)*p/100]
}

// closedLoop has callers commit again and again. They start spread over two sync times, and take
// up to a tenth of one to come back.
func closedLoop(leader *node, callers int) *latencies { return closedLoopOfSize(leader, callers, 1) }

func closedLoopOfSize(leader *node, callers, size int) *latencies {
	l := &latencies{size: size}
	var all sync.WaitGroup
	for i := range callers {
		all.Go(func() {
			rng := rand.New(rand.NewPCG(1, uint64(i)))
			time.Sleep(time.Duration(rng.Int64N(int64(2 * syncTime))))
			for range 60 {
				l.commit(leader)
				time.Sleep(time.Duration(rng.Int64N(int64(syncTime / 10))))
			}
		})
	}
	all.Wait()
	return l
}

// openLoop starts commits at random, so many in a sync time on average.
func openLoop(leader *node, perSync float64) *latencies {
	l, rng := new(latencies), rand.New(rand.NewPCG(1, 2))
	var all sync.WaitGroup
	for range 1000 {
		time.Sleep(time.Duration(rng.ExpFloat64() / perSync * float64(syncTime)))
		all.Go(func() { l.commit(leader) })
	}
	all.Wait()
	return l
}

func atMost(t *testing.T, what string, got, limit float64) {
	t.Helper()
	t.Logf("%s takes %.2f syncs", what, got)
	if got > limit {
		t.Errorf("that is more than %.2f", limit)
	}
}

func TestCallersThatComeStraightBackShareOneSync(t *testing.T) {
	defer expect.Recover(t)
	troubles := map[string]func(c *cluster, follower *node){
		"healthy":       func(*cluster, *node) {},
		"slow follower": func(_ *cluster, n *node) { n.delay.Store(int64(10 * syncTime)) },
		"lost follower": func(c *cluster, n *node) { c.network.Isolate(n.id) },
	}
	for name, trouble := range troubles {
		simulated(t, pipelined, func(t *testing.T, c *cluster) {
			leader := c.leader()
			trouble(c, c.others(leader)[0])
			for _, callers := range []int{2, 24, 128} {
				atMost(t, name+": the median commit", closedLoop(leader, callers).percentile(50), 1.15)
			}
		})
	}
}

func TestRandomArrivalsAreNotHeldForOtherCallers(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, pipelined, func(t *testing.T, c *cluster) {
		leader := c.leader()
		closedLoop(leader, 24)
		for _, perSync := range []float64{0.3, 3, 10} {
			l := openLoop(leader, perSync)
			atMost(t, "the median commit", l.percentile(50), 1.55)
			atMost(t, "the 99th percentile", l.percentile(99), 2.05)
		}
	})
}

// distant is a transport that delivers each reply late.
type distant struct {
	raft.Transport
	delay time.Duration
}

type distantPipeline struct {
	raft.AppendPipeline
	replies chan raft.AppendFuture
	closed  chan struct{}
}

func (d distant) AppendEntries(id raft.ServerID, target raft.ServerAddress, args *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	defer time.Sleep(d.delay)
	return d.Transport.AppendEntries(id, target, args, resp)
}

func (d distant) AppendEntriesPipeline(id raft.ServerID, target raft.ServerAddress) (raft.AppendPipeline, error) {
	inner, err := d.Transport.AppendEntriesPipeline(id, target)
	if err != nil {
		return nil, err
	}
	p := distantPipeline{inner, make(chan raft.AppendFuture, 1024), make(chan struct{})}
	go func() {
		for {
			select {
			case reply := <-inner.Consumer():
				time.AfterFunc(d.delay, func() { p.replies <- reply })
			case <-p.closed:
				return
			}
		}
	}()
	return p, nil
}

func (p distantPipeline) Consumer() <-chan raft.AppendFuture { return p.replies }

func (p distantPipeline) Close() error {
	close(p.closed)
	return p.AppendPipeline.Close()
}

// With one batch in flight, the median would be one and a half times the 11 syncs of a lone commit.
func TestSlowNetworkHasSeveralBatchesInFlight(t *testing.T) {
	defer expect.Recover(t)
	wire := func(s *raftadapter.Store, inner *raft.InmemTransport) raft.Transport {
		return s.Transport(distant{inner, 10 * syncTime})
	}
	simulated(t, wire, func(t *testing.T, c *cluster) {
		atMost(t, "the median commit", openLoop(c.leader(), 3).percentile(50), 12.5)
	})
}

// Without a pipeline a request cannot grow while it waits, so the gate must not hold the leader's write for it.
func TestTransportWithoutPipelinesIsNotHeld(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, plain, func(t *testing.T, c *cluster) {
		atMost(t, "the median commit", openLoop(c.leader(), 3).percentile(50), 2.05)
	})
}

func TestCommitsGoOnWhenTheQuorumLosesItsOnlyPromptFollower(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, pipelined, func(t *testing.T, c *cluster) {
		leader := c.leader()
		prompt, slow := c.others(leader)[0], c.others(leader)[1]
		slow.delay.Store(int64(4 * syncTime))
		closedLoop(leader, 8)
		prompt.frozen.Store(true)
		atMost(t, "the median commit", closedLoop(leader, 8).percentile(50), 8.1)
	})
}

// A sync takes 0.1 ms and the network 0.9 ms. With one batch in flight, the median would be 1.5 ms.
func TestFastDisksOnASlowerNetworkHaveSeveralBatchesInFlight(t *testing.T) {
	defer expect.Recover(t)
	const fastSync = syncTime / 100
	wire := func(s *raftadapter.Store, inner *raft.InmemTransport) raft.Transport {
		return s.Transport(distant{inner, 9 * fastSync})
	}
	simulated(t, wire, func(t *testing.T, c *cluster) {
		for _, n := range c.nodes {
			n.delay.Store(int64(fastSync))
		}
		leader := c.leader()
		time.Sleep(timeout) // Heartbeats measure the network.
		atMost(t, "the median commit", 100*openLoop(leader, 300).percentile(50), 12)
	})
}

// A commit waits for the follower's sync in progress and for its own, but not for a line of requests.
func TestRequestsDoNotPileUpAtFollowersWithSlowerDisks(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, pipelined, func(t *testing.T, c *cluster) {
		leader := c.leader()
		time.Sleep(timeout) // Heartbeats measure the network.
		for _, n := range c.others(leader) {
			n.delay.Store(int64(3 * syncTime))
		}
		atMost(t, "the 99th percentile", openLoop(leader, 3).percentile(99), 6.1)
	})
}

// If the gate released some of these for their size and held the others, those would take three syncs.
func TestLargeCommandsTakeAtMostTwoSyncs(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, pipelined, func(t *testing.T, c *cluster) {
		atMost(t, "the 90th percentile", closedLoopOfSize(c.leader(), 6, 64<<10).percentile(90), 2.05)
	})
}

// An append that finds the queue full blocks raft's main loop, so no caller can return meanwhile.
func TestFullQueueIsNotHeld(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, pipelined, func(t *testing.T, c *cluster) {
		atMost(t, "the 90th percentile", closedLoopOfSize(c.leader(), 24, 4<<10).percentile(90), 4.5)
	}, walstore.WithQueueSize(64<<10))
}

func TestMembershipAndLeadershipChangeUnderLoad(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, pipelined, func(t *testing.T, c *cluster) {
		leader := c.leader()
		follower := raft.ServerID(c.others(leader)[0].id)
		var callers sync.WaitGroup
		for range 4 {
			callers.Go(func() {
				for apply(leader).Error() == nil {
					time.Sleep(syncTime / 20)
				}
			})
		}
		for _, change := range []func() raft.Future{
			func() raft.Future { return leader.DemoteVoter(follower, 0, 0) },
			func() raft.Future { return leader.AddVoter(follower, raft.ServerAddress(follower), 0, 0) },
			leader.LeadershipTransfer,
		} {
			time.Sleep(8 * syncTime)
			expect.OK(done(change(), 10*syncTime))
		}
		callers.Wait()
		atMost(t, "the next leader's median commit", closedLoop(c.leader(), 8).percentile(50), 1.15)
		if index := c.earlyCommit(); index != 0 {
			t.Errorf("entry %d was applied before a quorum held it", index)
		}
	})
}
