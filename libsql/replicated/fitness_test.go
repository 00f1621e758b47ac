//go:build cgo

package replicated

import (
	"errors"
	"io"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/iotest"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/testkit/expect"
)

// failingSnapshots is a snapshot store whose snapshots end in an error after their first page, while failing is set.
type failingSnapshots struct {
	raft.SnapshotStore
	failing *atomic.Bool
}

func (s failingSnapshots) Open(id string) (*raft.SnapshotMeta, io.ReadCloser, error) {
	meta, data, err := s.SnapshotStore.Open(id)
	if err != nil || !s.failing.Load() {
		return meta, data, err
	}
	return meta, struct {
		io.Reader
		io.Closer
	}{io.MultiReader(io.LimitReader(data, pageSize), iotest.ErrReader(syscall.EIO)), data}, nil
}

// failInstall returns a cluster in which one node's install has failed, and keeps failing while the
// result is set. The leader has changed since, and the new one has all entries.
func failInstall(t *testing.T) (c *cluster, id string, failing *atomic.Bool) {
	c, failing = newCluster(t), new(atomic.Bool)
	old := c.leader("")
	id = c.follower()
	c.stop(id)
	c.insert("1", "2", "3", "4", "5")
	expect.OK(c.nodes[old].Raft().Snapshot().Error())
	failing.Store(true)
	c.wrapSnapshots = func(store raft.SnapshotStore) raft.SnapshotStore { return failingSnapshots{store, failing} }
	n := c.start(id)
	c.wrapSnapshots = nil
	eventually(t, "the install has failed", n.wal.Restoring)
	c.stop(old)
	c.leader(old)
	c.insert("6")
	return c, id, failing
}

func TestFailedInstallIsRetriedAndNeverLeads(t *testing.T) {
	simulated(t, func(t *testing.T) {
		c, id, failing := failInstall(t)
		n, leader := c.nodes[id], c.nodes[c.leader(id)]
		time.Sleep(time.Second)
		expect.Equal(t, n.Raft().LastIndex(), leader.Raft().LastIndex())
		expect.Equal(t, n.Raft().AppliedIndex() < leader.wal.History().Index, true)
		if leader.Raft().LeadershipTransferToServer(raft.ServerID(id), raft.ServerAddress(id)).Error() == nil {
			t.Error("it took the leadership")
		}
		// Its log is as good as any, and the leader's next election comes last.
		for range 5 {
			other := string(leader.id)
			c.stop(other)
			time.Sleep(2 * time.Second)
			leader = c.start(other)
			expect.Equal(t, c.leader(id), other)
		}
		failing.Store(false)
		c.agree(allRows, "1,2,3,4,5,6")
		expect.Equal(t, c.installs.Load(), 0)
		expect.OK(n.unfitToLead())
	})
}

func TestRestartFinishesAFailedInstall(t *testing.T) {
	simulated(t, func(t *testing.T) {
		c, id, _ := failInstall(t)
		c.stop(id)
		c.start(id)
		c.agree(allRows, "1,2,3,4,5,6")
	})
}

func TestRebuildReplaysTheEntriesAfterTheSnapshot(t *testing.T) {
	inBubble(t, func(t *testing.T, c *cluster) {
		n, always := c.nodes[c.leader("")], func() bool { return true }
		c.insert("1")
		expect.Is(t, n.rebuildIf(always), errNoSnapshot)
		expect.OK(n.Raft().Snapshot().Error())
		c.insert("2", "3")
		expect.OK(n.rebuildIf(always))
		expect.Equal(t, run(n.LocalDB(), allRows), "1,2,3")
		c.insert("4")
		c.agree(allRows, "1,2,3,4")
	})
}

func TestUnfitLeaderThatCannotHandOverFallsSilent(t *testing.T) {
	inBubble(t, func(t *testing.T, c *cluster) {
		old := c.leader("")
		// Followers that lack an entry, and cannot be sent it, are not handed the leadership.
		term := c.nodes[old].Raft().CurrentTerm()
		c.onRequest(func(request *raft.AppendEntriesRequest) error {
			if request.Term == term && len(request.Entries) > 0 {
				return errors.New("held back")
			}
			return nil
		})
		c.nodes[old].Raft().Barrier(0)
		c.nodes[old].wal.Fail(syscall.EIO)
		expect.Equal(t, c.leader(old) != old, true)
		expect.Equal(t, c.nodes[old].resignedTerm.Load(), term)
	})
}

func TestBackupHasEveryRowOrFails(t *testing.T) {
	inBubble(t, func(t *testing.T, c *cluster) {
		path, leader, behind := filepath.Join(t.TempDir(), "backup.db"), c.leader(""), c.follower()
		c.net.Isolate(behind)
		c.insert("1", "2")
		expect.Is(t, c.nodes[behind].Backup(t.Context(), path), errNoQuorum)
		c.entries.pause()
		c.net.Heal(behind)
		if err := c.nodes[behind].Backup(t.Context(), path); err == nil {
			t.Error("a node that gets no entries made a backup")
		}
		c.entries.resume()
		expect.OK(c.nodes[behind].Backup(t.Context(), path))
		c.insert("3")
		expect.OK(c.nodes[leader].Import(t.Context(), path))
		c.agree(allRows, "1,2")
	})
}

func TestCommitIndexMethodsReachTheStore(t *testing.T) {
	defer expect.Recover(t)
	n := stoppedLeader(t)
	var logs raft.LogStore = indexingStore{expect.Must(raft.NewLogCache(1, n.store)), n.store, n}
	last := n.Raft().LastIndex()
	expect.OK(logs.(commitIndexStore).StageCommitIndex(last))
	expect.OK(logs.StoreLog(&raft.Log{Index: last + 1, Term: n.Raft().CurrentTerm(), Type: raft.LogNoop}))
	expect.Equal(t, expect.Must(logs.(commitIndexStore).GetCommitIndex()), last)
}
