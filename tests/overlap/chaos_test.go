package overlap

import (
	"flag"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/testkit/expect"
)

var seeds = flag.Uint64("seeds", 8, "how many random schedules to run")

// Each step submits commands, and brings a fault while they are in flight.
func TestRandomFaultsCommitNothingEarlyAndLoseNothing(t *testing.T) {
	defer expect.Recover(t)
	for seed := range *seeds {
		simulated(t, []wiring{pipelined, plain}[seed%2], func(t *testing.T, c *cluster) {
			rng := rand.New(rand.NewPCG(seed, 0))
			acknowledged := make(map[uint64]uint64)
			for range 12 {
				leader := c.leader()
				for _, n := range c.nodes {
					n.delay.Store(rng.Int64N(int64(10 * syncTime)))
				}
				end := disturb(c, leader, rng)
				term := leader.CurrentTerm()
				var futures []raft.ApplyFuture
				for range 1 + rng.IntN(8) {
					futures = append(futures, leader.Apply(append([]byte{2}, make([]byte, rng.IntN(40<<10))...), timeout))
					time.Sleep(time.Duration(rng.Int64N(int64(syncTime))))
				}
				for _, f := range futures {
					if done(f, 5*syncTime) == nil {
						acknowledged[f.Index()] = term
					}
				}
				end()
			}
			for _, n := range c.nodes {
				catchesUp(t, c, n)
				for index, term := range acknowledged {
					var log raft.Log
					expect.OK(n.store.GetLog(index, &log))
					expect.Equal(t, log.Term, term)
				}
			}
			expect.Equal(t, len(acknowledged) > 0, true)
		})
	}
}

// disturb starts a fault, and returns what ends it.
func disturb(c *cluster, leader *node, rng *rand.Rand) (end func()) {
	other := c.others(leader)[rng.IntN(2)]
	pause := time.Duration(rng.Int64N(int64(5 * timeout)))
	switch rng.IntN(6) {
	case 0:
		c.network.Isolate(other.id)
		return func() {
			c.powerCut(leader)
			c.network.Heal(other.id)
		}
	case 1:
		leader.frozen.Store(true)
		return func() { c.powerCut(leader) }
	case 2:
		leader.frozen.Store(true)
		return func() {
			time.Sleep(pause)
			leader.frozen.Store(false)
		}
	case 3:
		leader.full.Store(true)
		return func() {
			time.Sleep(pause)
			leader.full.Store(false)
		}
	case 4:
		return func() { _ = done(leader.LeadershipTransfer(), timeout) }
	}
	return func() { c.powerCut(other) }
}
