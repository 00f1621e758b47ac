//go:build cgo

package replicated

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/iotest"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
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

// The unfit node refuses its vote to the only other one, whose log is shorter.
func TestUnfitNodeWithTheLongestLogDoesNotBlockElections(t *testing.T) {
	simulated(t, func(t *testing.T) {
		c := newCluster(t)
		old, unfit := c.leader(""), c.follower()
		behind := strings.Trim("abc", old+unfit)
		c.net.Isolate(behind)
		run(c.nodes[old].DB(), "INSERT INTO t VALUES (1)")
		c.nodes[unfit].wal.Fail(syscall.EIO)
		c.stop(old)
		c.net.Heal(behind)
		c.net.Isolate(old)
		expect.Equal(t, c.leader(unfit), behind)
		expect.Equal(t, run(c.nodes[behind].DB(), "INSERT INTO t VALUES (2);"+allRows), "1,2")
	})
}

// The store is on a simulated disk, whose power is cut before each call that changes it. The
// database file is on the real one. It is kept as a kill would leave it, or else lost.
func TestInstallSurvivesAPowerCutAtEachStep(t *testing.T) {
	simulated(t, func(t *testing.T) {
		onDisk := func(disk *simfs.FS) Option {
			return WithStoreOptions(walstore.WithFS(disk), walstore.WithSegmentSize(128<<10))
		}
		start := func(c *cluster, disk *simfs.FS) {
			c.options = []Option{onDisk(disk), quietStore}
			expect.OK(os.MkdirAll(c.dirOf("b"), 0o700))
			c.start("b")
		}
		c, disk := (&cluster{ownSnapshots: true}).form(t, "a"), simfs.New()
		leader := c.nodes["a"]
		start(c, disk)
		expect.OK(leader.Raft().AddNonvoter("b", "b", 0, 0).Error())
		c.insert("1")
		c.agree(allRows, "1")
		c.stop("b")
		c.insert("2", "3", "4", "5")
		run(leader.DB(), "CREATE TABLE padding AS SELECT zeroblob(20000)")
		expect.OK(leader.Raft().Snapshot().Error())

		c.entries.pause()
		start(c, disk)
		cuts := recordPowerCuts(t, disk, c.dirOf("b"))
		c.entries.resume()
		c.agree(allRows, "1,2,3,4,5")
		eventually(t, "the install has ended", func() bool { return c.installs.Load() > 0 })
		disk.SetHook(nil)
		c.stop("b")

		outcomes := make(map[string]int)
		for step, cut := range *cuts {
			if testing.Short() && step%4 != 0 {
				continue
			}
			c.takeDirectory("b", cut.dir)
			if step%3 == 0 {
				expect.OK(os.Remove(c.fileOf("b")))
			}
			c.entries.pause()
			start(c, cut.disk)
			c.net.Isolate("b")
			outcomes[run(c.nodes["b"].LocalDB(), allRows)]++
			c.entries.resume()
			c.net.Heal("b")
			c.agree(allRows, "1,2,3,4,5")
			expect.OK(errors.Join(c.nodes["b"].unfitToLead(), c.nodes["b"].wal.VerifyAll()))
			c.stop("b")
		}
		t.Logf("the cuts left these rows: %v", outcomes)
		expect.Equal(t, len(outcomes) == 2 && outcomes["1"] > 0 && outcomes["1,2,3,4,5"] > 0, true)
	})
}
