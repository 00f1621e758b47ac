//go:build cgo

package replicated

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rig"
	"github.com/walstore/walstore/internal/testkit/sqltest"
	"github.com/walstore/walstore/libsql/internal/wal"
)

func waitLater(t *testing.T, n *Node, position uint64) <-chan error {
	return later(t, func() error { return n.WaitFor(t.Context(), position) })
}

func TestWaitForShowsAWriteOnEveryNode(t *testing.T) {
	inBubble(t, func(t *testing.T, c *cluster) {
		leader := c.nodes[c.leader("")]
		for rows := 1; rows <= 20; rows++ {
			// Every tenth transaction takes several entries.
			run(leader.DB(), sqltest.Fill(1, map[bool]int{true: 600_000, false: 10}[rows%10 == 0]))
			position := expect.Must(leader.Position())
			for _, n := range c.nodes {
				expect.OK(n.WaitFor(t.Context(), position))
				expect.Equal(t, run(n.LocalDB(), "SELECT count(*) FROM t"), fmt.Sprint(rows))
				expect.Equal(t, expect.Must(n.Position()), position)
			}
		}
	})
}

func TestWaitForEndsWhenASnapshotBringsTheWrite(t *testing.T) {
	inBubble(t, func(t *testing.T, c *cluster) {
		leader, behind := c.nodes[c.leader("")], c.follower()
		c.net.Isolate(behind)
		for range 10 {
			run(leader.DB(), "INSERT INTO t VALUES (1)")
		}
		expect.OK(leader.Raft().Snapshot().Error())
		waiting := waitLater(t, c.nodes[behind], expect.Must(leader.Position()))
		wantWaiting(t, waiting)
		c.net.Heal(behind)
		expect.OK(<-waiting)
		expect.Equal(t, run(c.nodes[behind].LocalDB(), "SELECT count(*) FROM t"), "10")
		eventually(t, "the follower installed a snapshot", func() bool { return c.installs.Load() > 0 })
	})
}

func TestWaitForFailsWhenThePositionCannotCome(t *testing.T) {
	inBubble(t, func(t *testing.T, c *cluster) {
		leader := c.leader("")
		next := expect.Must(c.nodes[leader].Position()) + 1
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		expect.Is(t, c.nodes[leader].WaitFor(ctx, next), context.DeadlineExceeded)

		failed, closed, removed := c.nodes["a"], c.nodes["b"], c.nodes["c"]
		onFailed, onClosed, onRemoved := waitLater(t, failed, next), waitLater(t, closed, next), waitLater(t, removed, next)
		wantWaiting(t, onFailed, onClosed, onRemoved)

		c.stop("b")
		expect.Is(t, <-onClosed, walstore.ErrClosed)
		expect.Is(t, closed.WaitFor(t.Context(), 1), walstore.ErrClosed)
		_, err := closed.Position()
		expect.Is(t, err, walstore.ErrClosed)

		failed.wal.Fail(walstore.ErrCorrupt)
		expect.Is(t, <-onFailed, walstore.ErrCorrupt)
		_, err = failed.Position()
		expect.Is(t, err, walstore.ErrCorrupt)

		// Raft would panic if it had to store a new term in the failed store.
		c.disconnect()
		other := expect.Must(removed.Store().OpenLog("other"))
		expect.OK(rig.RemoveInUse(removed.dir))
		eventually(t, "the store failed", func() bool {
			_, err := other.Append(walstore.Entry{})
			return errors.Is(err, walstore.ErrFailed)
		})
		expect.Is(t, <-onRemoved, walstore.ErrFailed)
	})
}

func TestPositionDoesNotGoBackDuringARebuild(t *testing.T) {
	inBubble(t, func(t *testing.T, c *cluster) {
		leader, n := c.nodes[c.leader("")], c.nodes[c.follower()]
		expect.OK(n.Raft().Snapshot().Error())
		run(leader.DB(), "INSERT INTO t VALUES (1)")
		position := expect.Must(leader.Position())
		expect.OK(n.WaitFor(t.Context(), position))

		_, data, err := n.snapshots.Open(expect.Must(n.snapshots.List())[0].ID)
		expect.OK(err)
		defer data.Close()
		// The log lacks this entry, so the rebuild stops at the snapshot, until the node tries again.
		expect.Is(t, n.wal.Rebuild(data, 1000, 1000), walstore.ErrNotFound)
		expect.Equal(t, expect.Must(n.Position()), position)
		expect.OK(n.WaitFor(t.Context(), position))
		expect.Equal(t, n.wal.Restoring(), false)
		expect.Equal(t, run(n.LocalDB(), "SELECT count(*) FROM t"), "1")
	})
}

func TestWaitForFailsWhenTheNodeIsQuarantined(t *testing.T) {
	inBubble(t, func(t *testing.T, c *cluster) {
		n := c.nodes[c.follower()]
		waiting := waitLater(t, n, expect.Must(n.Position())+1)
		c.disconnect()
		wantWaiting(t, waiting)
		n.history.beginQuarantine(errors.New("it differs"))
		synctest.Wait()
		expect.Equal(t, len(waiting), 1)
		expect.Is(t, <-waiting, wal.ErrOtherHistory)
	})
}

// A leader that has missed a follower's replies can send it a snapshot from before what it has applied.
func TestOldSnapshotDoesNotTakeReadsBackInTime(t *testing.T) {
	inBubble(t, func(t *testing.T, c *cluster) {
		id := c.follower()
		leader, follower := c.nodes[c.leader("")], c.nodes[id]
		c.insert("1")
		taken := leader.Raft().Snapshot()
		expect.OK(taken.Error())
		c.insert("2")
		expect.OK(follower.WaitFor(t.Context(), expect.Must(leader.Position())))

		// The follower gets no commit index that would bring it forward again.
		c.onRequest(func(request *raft.AppendEntriesRequest) error {
			if request.LeaderCommitIndex > 0 {
				return raft.ErrTransportShutdown
			}
			return nil
		})
		meta, data, err := taken.Open()
		expect.OK(err)
		defer data.Close()
		request := &raft.InstallSnapshotRequest{
			RPCHeader: leader.quorum.header, SnapshotVersion: meta.Version, Term: leader.Raft().CurrentTerm(),
			LastLogIndex: meta.Index, LastLogTerm: meta.Term, Size: meta.Size,
			Configuration: raft.EncodeConfiguration(meta.Configuration), ConfigurationIndex: meta.ConfigurationIndex,
		}
		var reply raft.InstallSnapshotResponse
		expect.OK(leader.quorum.via.InstallSnapshot(follower.id, raft.ServerAddress(id), request, &reply, data))
		expect.Equal(t, reply.Success, true)
		expect.Equal(t, run(follower.LocalDB(), allRows), "1,2")
	})
}
