package heal

import (
	"slices"
	"strings"
	"testing"

	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simstore"
	"github.com/walstore/walstore/recovery"
)

// The peer's snapshot lies within the node's log, or beyond its end.
func TestANodeThatLostItsSnapshotRejoinsWithAPeers(t *testing.T) {
	defer expect.Recover(t)
	for _, missed := range []int{0, 5} {
		simulated(t, func(t *testing.T, c *cluster) {
			c.stop(c.nodes...)
			for _, n := range c.nodes {
				n.snapshots = nil
			}
			c.mustStart(c.nodes...)
			all := commands(40)
			c.apply(all[:20]...)
			leader := c.leader()
			victim := c.nodes[slices.IndexFunc(c.nodes, func(n *node) bool { return n != leader })]
			expect.OK(victim.raft.Snapshot().Error())
			expect.OK(victim.store.DeleteRange(0, 15))
			c.apply(all[20:30]...)
			c.stop(victim)
			c.apply(all[30 : 30+missed]...)
			expect.OK(leader.raft.Snapshot().Error())

			victim.disk.Replace("/s/"+expect.Must(simstore.Dir(victim.disk).List()).Snapshots[0], []byte{})
			c.start(victim)
			if victim.refused == nil || !strings.Contains(victim.refused.Error(), "--from") {
				t.Fatalf("the start does not name the way on: %v", victim.refused)
			}
			c.stop(victim)
			peer := leader.disk.Kill()
			expect.OK(victim.disk.Mkdir("/peer"))
			for _, name := range expect.Must(peer.List("/s")) {
				victim.disk.Replace("/peer/"+name, peer.Contents("/s/"+name))
			}
			report := expect.Must(recovery.Repair("/s", recovery.WithFS(victim.disk), recovery.From("/peer")))
			expect.Equal(t, report.MayKeepID() && report.Snapshots[0].Action == recovery.SnapshotReplace, true)

			// A bad sector in the new file is mended inside NewRaft.
			for _, name := range expect.Must(victim.disk.List("/s")) {
				if format.IsSnapshotFile(name) {
					victim.disk.BreakSector("/s/"+name, format.PageSize)
				}
			}
			c.mustStart(victim)
			c.apply(all[30+missed:]...)
			c.wantWhole(t, c.nodes...)
		})
	}
}
