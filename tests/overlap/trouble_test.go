package overlap

import (
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
)

func TestVerifyLeaderDoesNotCountAHeldReply(t *testing.T) {
	defer expect.Recover(t)
	for _, wire := range []wiring{pipelined, plain} {
		simulated(t, wire, func(t *testing.T, c *cluster) {
			old := c.leader()
			old.frozen.Store(true)
			apply(old)
			time.Sleep(10 * syncTime)
			c.network.Isolate(old.id)
			verified := old.VerifyLeader()
			time.Sleep(10 * syncTime)
			old.frozen.Store(false)
			expect.Is(t, done(verified, 10*timeout), raft.ErrLeadershipLost)
		})
	}
}

func TestLeaderStaysWhenAllDisksAreSlow(t *testing.T) {
	defer expect.Recover(t)
	for _, wire := range []wiring{pipelined, plain} {
		simulated(t, wire, func(t *testing.T, c *cluster) {
			leader := c.leader()
			term := leader.CurrentTerm()
			// The leader's write stalls for longer than an election takes. The in-memory transport
			// has no fast path for heartbeats, so the followers' syncs must stay within the lease.
			leader.frozen.Store(true)
			for _, n := range c.others(leader) {
				n.delay.Store(int64(timeout * 8 / 10))
			}
			future := apply(leader)
			time.Sleep(3 * timeout)
			leader.frozen.Store(false)
			expect.OK(done(future, 10*timeout))
			expect.Equal(t, leader.CurrentTerm(), term)
		}, walstore.WithStallThreshold(timeout/10))
	}
}

func TestLeaderWhoseVolumeFilledCatchesUpThroughASnapshot(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, pipelined, func(t *testing.T, c *cluster) {
		old := c.leader()
		old.disk.Load().SetCapacity(2 << 20)
		big := append([]byte{2}, make([]byte, 20<<10)...)
		for done(old.Apply(big, 0), 10*timeout) == nil {
			time.Sleep(syncTime)
		}
		next := c.leader(c.others(old)...)
		config := next.ReloadableConfig()
		config.TrailingLogs = 0
		expect.OK(next.ReloadConfig(config))
		for range 5 {
			expect.OK(apply(next).Error())
		}
		expect.OK(next.Snapshot().Error())
		catchesUp(t, c, old)
	}, walstore.WithSegmentSize(128<<10))
}
