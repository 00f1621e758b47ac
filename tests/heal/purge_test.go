package heal

import (
	"testing"
	"time"

	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/tests/internal/model"
)

// A purge gives the snapshots new ids and moves the entries, all under a running raft.
func TestClusterTurnsEncryptionOnAndPurgesOneNodeAtATime(t *testing.T) {
	defer expect.Recover(t)
	simulated(t, func(t *testing.T, c *cluster) {
		c.stop(c.nodes...)
		for _, n := range c.nodes {
			n.snapshots = nil
		}
		c.mustStart(c.nodes...)
		c.apply(commands(10)...)
		for _, n := range c.nodes {
			expect.OK(n.raft.Snapshot().Error())
		}
		for round, key := range []string{"a", "b"} {
			c.options = append(c.options, model.WithKey(key))
			for i, n := range c.nodes {
				c.stop(n)
				c.mustStart(n)
				c.apply(command(100 + 10*round + i))
				expect.OK(n.store.Store().Purge(t.Context()))
				expect.Equal(t, len(n.disk.Search(command(3))), 0)
			}
		}
		c.apply(command(200))
		time.Sleep(15 * timeout)
		expect.OK(c.leader().raft.Snapshot().Error())
		c.wantWhole(t, c.nodes...)
		c.stop(c.nodes...)
		c.mustStart(c.nodes...)
		c.wantWhole(t, c.nodes...)
	})
}
