//go:build cgo

package replicated

import (
	"database/sql"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/sqltest"
	"github.com/walstore/walstore/raftadapter"
)

// snapshotFiles returns the files of the snapshots in a node's store, the oldest first.
func snapshotFiles(dir string) []string {
	paths := expect.Must(filepath.Glob(filepath.Join(dir, "*.snap")))
	slices.SortFunc(paths, func(a, b string) int {
		return expect.Must(os.Stat(a)).ModTime().Compare(expect.Must(os.Stat(b)).ModTime())
	})
	return paths
}

// insertAndSnapshot commits five rows, each by itself, and has the node take a snapshot.
func insertAndSnapshot(n *Node) {
	for range 5 {
		run(n.DB(), sqltest.Fill(1, 30_000))
	}
	expect.OK(n.Raft().Snapshot().Error())
}

// overwrite changes a part of a file in place, as a bad disk does.
func overwrite(path string, offset int64, data []byte) {
	f := expect.Must(os.OpenFile(path, os.O_WRONLY, 0))
	expect.Must(f.WriteAt(data, offset))
	expect.OK(f.Close())
}

func flipBit(path string) {
	const at = 50_000
	overwrite(path, at, []byte{expect.Must(os.ReadFile(path))[at] ^ 4})
}

func wipe(path string) { overwrite(path, 0, make([]byte, expect.Must(os.Stat(path)).Size())) }

// wantRefusal expects that a node does not start, with an error that names the way on.
func (c *cluster) wantRefusal(id string, cause error, way string) {
	c.t.Helper()
	_, err := c.tryStart(id)
	if !errors.Is(err, cause) || !strings.Contains(err.Error(), way) {
		c.t.Fatalf("got %v; want %v, which names %q", err, cause, way)
	}
}

func TestNodeWithADamagedSnapshotStartsOrNamesTheWayOn(t *testing.T) {
	defer expect.Recover(t)
	for name, tc := range map[string]struct {
		trailingLogs uint64
		damage       func(older, newer string)
		starts       bool
	}{
		"a bit in each":                     {2, func(older, newer string) { flipBit(older); flipBit(newer) }, true},
		"the newer empty, with its entries": {8, func(_, newer string) { expect.OK(os.Truncate(newer, 0)) }, true},
		"the newer empty":                   {2, func(_, newer string) { expect.OK(os.Truncate(newer, 0)) }, false},
		"both deleted":                      {2, func(older, newer string) { expect.OK(errors.Join(os.Remove(older), os.Remove(newer))) }, false},
	} {
		t.Run(name, func(t *testing.T) {
			defer expect.Recover(t)
			t.Parallel()
			c := (&cluster{ownSnapshots: true, configure: func(config *raft.Config) { config.TrailingLogs = tc.trailingLogs }}).form(t, "a")
			for range 3 {
				insertAndSnapshot(c.nodes["a"])
			}
			c.stop("a")
			files := snapshotFiles(c.dirOf("a"))
			expect.Equal(t, len(files), 2)
			tc.damage(files[0], files[1])
			if !tc.starts {
				c.wantRefusal("a", walstore.ErrCorrupt, "walstore repair")
				return
			}
			c.start("a")
			insertAndSnapshot(c.nodes[c.leader("")])
			c.agree(digest, "20|600000|ok")
		})
	}
}

func TestFollowerCatchesUpFromALeaderWhoseSnapshotIsDamaged(t *testing.T) {
	defer expect.Recover(t)
	for name, damage := range map[string]func(string){"a bit": flipBit, "beyond repair": wipe} {
		t.Run(name, func(t *testing.T) {
			defer expect.Recover(t)
			t.Parallel()
			c := (&cluster{ownSnapshots: true}).form(t, "a")
			insertAndSnapshot(c.nodes["a"])
			// After a restart, and with no further write, raft has applied nothing to take a snapshot of.
			c.stop("a")
			leader := c.start("a")
			eventually(t, "it leads", func() bool { return leader.Raft().State() == raft.Leader })
			damage(snapshotFiles(c.dirOf("a"))[0])
			c.start("b")
			expect.OK(leader.Raft().AddNonvoter("b", "b", 0, 0).Error())
			c.agree(digest, "5|150000|ok")
		})
	}
}

func TestSlowFollowerInstallsOneSnapshot(t *testing.T) {
	defer expect.Recover(t)
	c := (&cluster{ownSnapshots: true}).form(t, "a")
	leader := c.nodes["a"]
	insertAndSnapshot(leader)
	c.installReplies.pause()
	c.start("b")
	expect.OK(leader.Raft().AddNonvoter("b", "b", 0, 0).Error())
	eventually(t, "the install has begun", func() bool { return c.installs.Load() > 0 })
	for range 3 {
		insertAndSnapshot(leader)
	}
	c.installReplies.resume()
	c.agree(digest, "20|600000|ok")
	expect.Equal(t, c.installs.Load(), 1)
}

func TestDueSnapshotWaitsForATransactionUnlessThatStalls(t *testing.T) {
	defer expect.Recover(t)
	inBubble(t, func(t *testing.T, c *cluster) {
		leader := c.nodes[c.leader("")]
		var written <-chan error
		c.stopAfterParts(leader, func() { written = execLater(t, leader.DB(), sqltest.Fill(1000, 3000)) })
		expect.Is(t, leader.takeSnapshot(), errMidTransaction)

		taken := later(t, leader.takeSnapshot)
		synctest.Wait()
		expect.Equal(t, len(taken), 0)
		c.intercept.Store(nil)
		expect.OK(<-written)
		// Raft's back-off may outlast this call too. The snapshot must follow in any case.
		if err := <-taken; err != nil {
			expect.Is(t, err, errMidTransaction)
		}
		eventually(t, "the snapshot is taken", func() bool { return leader.Raft().Stats()["last_snapshot_index"] != "0" })
	})
}

func TestCompactionThatAReaderHeldBackNeedsNoFurtherWrite(t *testing.T) {
	defer expect.Recover(t)
	n := (&cluster{ownSnapshots: true}).form(t, "a").nodes["a"]
	reader := expect.Must(n.LocalDB().BeginTx(t.Context(), &sql.TxOptions{ReadOnly: true}))
	defer reader.Rollback()
	expect.Equal(t, run(reader, digest), "0|0|ok")
	insertAndSnapshot(n)
	last := n.Raft().LastIndex()
	trimmed := func() bool {
		expect.OK(n.store.DeleteRange(0, last-1))
		return expect.Must(n.store.FirstIndex()) == last
	}
	expect.Equal(t, trimmed(), false)
	expect.OK(reader.Rollback())
	eventually(t, "the log is trimmed", trimmed)
	expect.Equal(t, run(n.DB(), digest), "5|150000|ok")
}

// importSnapshots is the step that docs/replication.md gives.
func importSnapshots(dir string) {
	store := expect.Must(raftadapter.Open(dir))
	old := expect.Must(raft.NewFileSnapshotStore(dir, 2, io.Discard))
	expect.OK(errors.Join(store.ImportSnapshots(old), store.Close()))
	expect.OK(os.RemoveAll(filepath.Join(dir, "snapshots")))
}

func TestNodeChangesItsSnapshotStoreOnlyWithItsSnapshots(t *testing.T) {
	defer expect.Recover(t)
	c := new(cluster).form(t, "a")
	leader := c.nodes["a"]
	insertAndSnapshot(leader)
	// The leader has compacted its log. The follower installs a snapshot, and never gets an entry.
	c.onRequest(func(request *raft.AppendEntriesRequest) error {
		if c.installs.Load() > 0 {
			return errors.New("held back")
		}
		return nil
	})
	c.start("b")
	expect.OK(leader.Raft().AddNonvoter("b", "b", 0, 0).Error())
	c.agree(digest, "5|150000|ok")
	expect.Equal(t, expect.Must(c.nodes["b"].store.LastIndex()), 0)
	c.stop("a")
	c.stop("b")
	c.intercept.Store(nil)

	for _, id := range []string{"b", "a"} {
		c.ownSnapshots = true
		c.wantRefusal(id, walstore.ErrInvalid, "ImportSnapshots")
		// The refusal has changed nothing.
		c.ownSnapshots = false
		c.start(id)
		c.stop(id)
		importSnapshots(c.dirOf(id))
		c.wantRefusal(id, walstore.ErrInvalid, "nil snapshots")
	}
	c.ownSnapshots = true
	c.start("a")
	c.start("b")
	c.agree(digest, "5|150000|ok")
	insertAndSnapshot(c.nodes[c.leader("")])
	c.agree(digest, "10|300000|ok")
}

func TestNodeWithItsWholeLogNeedsNoOldSnapshot(t *testing.T) {
	defer expect.Recover(t)
	c := (&cluster{configure: func(config *raft.Config) { config.TrailingLogs = 100 }}).form(t, "a")
	insertAndSnapshot(c.nodes["a"])
	c.stop("a")
	c.ownSnapshots = true
	c.start("a")
	insertAndSnapshot(c.nodes[c.leader("")])
	c.agree(digest, "10|300000|ok")
}
