//go:build cgo

package replicated

import (
	"errors"
	"io"
	"path/filepath"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/internal/testkit/sqltest"
)

func readLater(t *testing.T, n *Node) <-chan error {
	return later(t, func() error { return n.DB().QueryRow("SELECT count(*) FROM t").Scan(new(int)) })
}

func TestReadsWriteNothingAndShareARound(t *testing.T) {
	defer expect.Recover(t)
	const readers = 40
	inBubble(t, func(t *testing.T, c *cluster) {
		n := c.nodes[c.leader("")]
		last := n.Raft().LastIndex()
		c.heartbeatReplies.pause()
		var reads []<-chan error
		for range readers {
			reads = append(reads, readLater(t, n))
		}
		wantWaiting(t, reads...)
		n.quorum.mu.Lock()
		rounds := len(n.quorum.rounds)
		n.quorum.mu.Unlock()
		c.heartbeatReplies.resume()
		for _, read := range reads {
			expect.OK(<-read)
		}
		expect.Equal(t, rounds <= 3, true)
		expect.Equal(t, n.Raft().LastIndex(), last)
	})
}

func TestReplyToAnEarlierHeartbeatConfirmsNoRead(t *testing.T) {
	defer expect.Recover(t)
	inBubble(t, func(t *testing.T, c *cluster) {
		id := c.leader("")
		n := c.nodes[id]
		// The followers answer for the first read, and the replies are held up.
		c.heartbeatReplies.pause()
		first := readLater(t, n)
		wantWaiting(t, first)
		c.net.Isolate(id)
		second := readLater(t, n)
		wantWaiting(t, first, second)
		c.heartbeatReplies.resume()
		expect.OK(<-first)
		expect.Is(t, <-second, raft.ErrNotLeader)
	})
}

func TestOnlyVotersConfirmARead(t *testing.T) {
	defer expect.Recover(t)
	c := newCluster(t)
	id := c.leader("")
	n := c.nodes[id]
	demoted := c.follower()
	expect.OK(n.Raft().DemoteVoter(raft.ServerID(demoted), 0, 0).Error())
	expect.OK(<-readLater(t, n))
	for other := range c.nodes {
		if other != id && other != demoted {
			c.net.Isolate(other)
		}
	}
	expect.Is(t, <-readLater(t, n), raft.ErrNotLeader)
}

func TestLoneVoterConfirmsItsOwnReads(t *testing.T) {
	defer expect.Recover(t)
	c := &cluster{t: t, dir: t.TempDir(), net: rafttest.Network{}, nodes: map[string]*Node{}}
	expect.OK(c.start("a").Raft().BootstrapCluster(rafttest.Members("a")).Error())
	expect.Equal(t, run(c.nodes[c.leader("")].DB(), "CREATE TABLE t (b);"+sqltest.Fill(200, 3000)+digest), "200|600000|ok")
}

// A long lease stands in for a leader that was paused.
func TestDeposedLeaderDeniesNoAcknowledgedTable(t *testing.T) {
	defer expect.Recover(t)
	c := &cluster{t: t, dir: t.TempDir(), net: rafttest.Network{}, nodes: map[string]*Node{}}
	c.start("b")
	c.start("c")
	dir := filepath.Join(c.dir, "a")
	old := expect.Must(Open(dir, rafttest.Config("a", 4*time.Second), expect.Must(raft.NewFileSnapshotStore(dir, 1, io.Discard)), c.net.Join("a")))
	t.Cleanup(func() {
		c.disconnect()
		_ = old.Close()
	})
	expect.OK(c.nodes["b"].Raft().BootstrapCluster(rafttest.Members("a", "b", "c")).Error())
	eventually(t, "a leads", func() bool {
		for _, n := range c.nodes {
			_ = n.Raft().LeadershipTransferToServer("a", "a").Error()
		}
		_, err := try(old.DB(), "CREATE TABLE IF NOT EXISTS t (b)")
		return err == nil
	})
	c.net.Isolate("a")
	run(c.nodes[c.leader("")].DB(), "CREATE TABLE u (a)")
	if _, err := try(old.DB(), "SELECT * FROM u"); !errors.Is(err, raft.ErrNotLeader) {
		t.Errorf("after the table was acknowledged, a linearizable read says %v", err)
	}
}
