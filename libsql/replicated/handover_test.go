//go:build cgo

package replicated

import (
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rig"
	"github.com/walstore/walstore/libsql"
)

// leadingNow returns the node that raft has made the leader, or nil.
func (c *cluster) leadingNow() *Node {
	for _, n := range c.nodes {
		if n.Raft().State() == raft.Leader {
			return n
		}
	}
	return nil
}

func TestClosedLeaderLeavesASuccessor(t *testing.T) {
	for _, down := range []int{0, 1} {
		synctest.Test(t, func(t *testing.T) {
			defer expect.Recover(t)
			t.Cleanup(func() { time.Sleep(time.Minute) })
			c := new(cluster).form(t, "a", "b", "c", "d", "e")
			old := c.leader("")
			run(c.nodes[old].DB(), "INSERT INTO t VALUES (1)")
			c.agree("SELECT count(*) FROM t", "1")
			// Of equal followers, raft would choose the first, even if it is down.
			for _, server := range c.nodes[old].others()[:down] {
				c.stop(string(server.ID))
			}
			expect.OK(c.nodes[old].Close())
			delete(c.nodes, old)
			successor := c.leadingNow()
			expect.Equal(t, successor != nil, true)
			expect.Equal(t, run(successor.DB(), "INSERT INTO t VALUES (2); SELECT sum(b) FROM t"), "3")
		})
	}
}

func TestCloseWaitsOnlyForAHandoverThatCanSucceed(t *testing.T) {
	const timeout = 400 * time.Millisecond
	for name, tc := range map[string]struct {
		prepare func(c *cluster, leader *Node)
		limit   time.Duration
	}{
		"no quorum would remain": {func(c *cluster, _ *Node) { c.stop(c.follower()) }, 0},
		"the others are silent":  {func(c *cluster, _ *Node) { c.heartbeatReplies.pause() }, timeout / 2},
		"the others lack an entry": {func(c *cluster, leader *Node) {
			c.entries.pause()
			wantWaiting(c.t, execLater(c.t, leader.DB(), "INSERT INTO t VALUES (1)"))
		}, 2*timeout + retryInterval},
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, c *cluster) {
				leader := c.nodes[c.leader("")]
				tc.prepare(c, leader)
				start := time.Now()
				leader.handOver()
				if took := time.Since(start); took > tc.limit {
					t.Fatalf("the handover took %v of simulated time", took)
				}
			})
		})
	}
}

// replaceFile moves another file over a running node's.
func (c *cluster) replaceFile(id string) {
	other := filepath.Join(c.dirOf(id), "other")
	expect.OK(os.WriteFile(other, []byte("another file"), 0o600))
	expect.OK(os.Rename(other, c.fileOf(id)))
}

func TestLeaderWithoutItsFileStopsAcknowledging(t *testing.T) {
	inBubble(t, func(t *testing.T, c *cluster) {
		old := c.leader("")
		run(c.nodes[old].DB(), "INSERT INTO t VALUES (1)")
		c.replaceFile(old)
		time.Sleep(time.Second)
		_, err := c.nodes[old].DB().Exec("INSERT INTO t VALUES (2)")
		expect.Is(t, err, ErrNotCommitted)
		expect.Equal(t, run(c.nodes[c.leader(old)].DB(), "INSERT INTO t VALUES (4); SELECT sum(b) FROM t"), "5")
		expect.Equal(t, string(c.fileContent(old)), "another file")
	})
}

func TestOnlyVoterWithoutItsFilesStopsAcknowledging(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		c := (&cluster{options: []Option{quietStore}}).form(t, "a")
		expect.OK(rig.RemoveInUse(c.dirOf("a")))
		expect.OK(os.Mkdir(c.dirOf("a"), 0o700))
		time.Sleep(time.Second)
		_, err := c.nodes["a"].DB().Exec("INSERT INTO t VALUES (1)")
		expect.Is(t, err, ErrNotCommitted)
		expect.Is(t, err, libsql.ErrFileChanged)
		time.Sleep(time.Second)
		expect.Equal(t, len(expect.Must(os.ReadDir(c.dirOf("a")))), 0)
	})
}
