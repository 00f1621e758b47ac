//go:build cgo

package replicated

import (
	"context"
	"io"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/internal/testkit/sqltest"
)

// cancelPending runs a write while no entry can commit, and cancels it once raft has stored its
// entry. It returns the write's error, and leaves the entries paused. It needs a bubble.
func (c *cluster) cancelPending(n *Node, write func(context.Context) error) error {
	ctx, cancel := context.WithCancel(c.t.Context())
	defer cancel()
	c.entries.pause()
	before := n.Raft().LastIndex()
	done := later(c.t, func() error { return write(ctx) })
	wantWaiting(c.t, done)
	expect.Equal(c.t, n.Raft().LastIndex(), before+1)
	cancel()
	return <-done
}

func TestReadWaitsForAnUnknownOutcome(t *testing.T) {
	defer expect.Recover(t)
	inBubble(t, func(t *testing.T, c *cluster) {
		n := c.nodes[c.leader("")]
		expect.Is(t, c.cancelPending(n, func(ctx context.Context) error {
			_, err := n.DB().ExecContext(ctx, "INSERT INTO t VALUES (1)")
			return err
		}), ErrUnknownOutcome)
		var count int
		read := later(t, func() error { return n.DB().QueryRow("SELECT count(*) FROM t").Scan(&count) })
		wantWaiting(t, read)
		c.entries.resume()
		expect.OK(<-read)
		expect.Equal(t, count, 1)
	})
}

func TestRefusedReturningCommitsNothing(t *testing.T) {
	defer expect.Recover(t)
	inBubble(t, func(t *testing.T, c *cluster) {
		n := c.nodes[c.leader("")]
		conn := expect.Must(n.DB().Conn(t.Context()))
		defer func() { expect.OK(conn.Close()) }()
		insert := expect.Must(conn.PrepareContext(t.Context(), "INSERT INTO t VALUES ('unknown')"))
		defer func() { expect.OK(insert.Close()) }()
		ctx, cancel := context.WithTimeout(t.Context(), 30*time.Millisecond)
		defer cancel()
		c.heartbeatReplies.pause()
		err := conn.QueryRowContext(ctx, "INSERT INTO t VALUES ('refused') RETURNING b").Scan(new(string))
		c.heartbeatReplies.resume()
		expect.Is(t, err, context.DeadlineExceeded)
		expect.Equal(t, run(n.DB(), "SELECT count(*) FROM t"), "0")
		// The next error on the connection is its own.
		expect.Is(t, c.cancelPending(n, func(ctx context.Context) error {
			_, err := insert.ExecContext(ctx)
			return err
		}), ErrUnknownOutcome)
		c.entries.resume()
		c.agree("SELECT b FROM t", "unknown")
	})
}

func TestCutOffLeaderAcknowledgesNoWriteThatChangesNothing(t *testing.T) {
	defer expect.Recover(t)
	c := newCluster(t)
	old := c.leader("")
	c.net.Isolate(old)
	_, err := try(c.nodes[old].LocalDB(), "DELETE FROM t WHERE b = 1")
	expect.Is(t, err, ErrNotCommitted)
}

func TestRemovedNodeRunsUntilItIsClosed(t *testing.T) {
	defer expect.Recover(t)
	c := newCluster(t)
	id := c.leader("")
	n := c.nodes[id]
	run(n.DB(), sqltest.Fill(100, 3000))
	pinned := expect.Must(fsm{n}.Snapshot()).(snapshot)
	expect.OK(n.wal.CheckpointNow())
	expect.OK(n.Raft().RemoveServer(raft.ServerID(id), 0, 0).Error())
	c.leader(id)
	expect.Equal(t, n.Raft().State(), raft.Follower)
	c.stop(id)
	expect.Is(t, pinned.reader.WriteRaftSnapshot(io.Discard), walstore.ErrClosed)
}

func TestNewNodeRefusesAnExistingDatabase(t *testing.T) {
	defer expect.Recover(t)
	c, dir := newCluster(t), t.TempDir()
	c.stop("a")
	data := expect.Must(os.ReadFile(filepath.Join(c.dir, "a", FileName)))
	expect.OK(os.WriteFile(filepath.Join(dir, FileName), data, 0o600))
	for range 2 {
		_, err := Open(dir, rafttest.Config("d", time.Second), raft.NewInmemSnapshotStore(), c.net.Join("d"))
		expect.Is(t, err, walstore.ErrInvalid)
	}
	expect.Equal(t, string(expect.Must(os.ReadFile(filepath.Join(dir, FileName)))) == string(data), true)
}
