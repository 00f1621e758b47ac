//go:build cgo

package replicated

import (
	"bytes"
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/frames"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/internal/testkit/sqltest"
	"github.com/walstore/walstore/internal/wire"
	"github.com/walstore/walstore/recovery"
)

func TestPagesAreReplicatedAndWrittenOnce(t *testing.T) {
	defer expect.Recover(t)
	c := newCluster(t)
	leader := c.nodes[c.leader("")]
	c.agree("SELECT count(*) FROM t", "0")
	before := map[string]walstore.Stats{}
	for id, n := range c.nodes {
		expect.OK(rafttest.Eventually(func() error {
			// A new node also writes, once, which members are current.
			stored, _ := n.versions.log.Get(upgradedKey)
			if wire.NewReader(stored).Count(1) < 2 || n.Raft().LastIndex() != leader.Raft().LastIndex() {
				return errors.New("it has more to write")
			}
			return nil
		}))
		before[id] = n.Store().Stats()
	}
	run(leader.DB(), sqltest.Fill(16, 3000))
	index := leader.Raft().LastIndex()
	c.agree("SELECT * FROM t", run(leader.LocalDB(), "SELECT * FROM t"))

	var want, got raft.Log
	expect.OK(leader.store.GetLog(index, &want))
	batch := expect.Must(frames.Parse(want.Data))
	expect.Must(batch.Verify())
	for id, n := range c.nodes {
		expect.OK(n.store.GetLog(index, &got))
		st := n.Store().Stats()
		if written := st.BytesWritten - before[id].BytesWritten; !bytes.Equal(got.Data, want.Data) || st.Syncs-before[id].Syncs != 1 || written > uint64(batch.Count+1)*4096 {
			t.Errorf("%s wrote %d bytes in %d syncs for %d pages", id, written, st.Syncs-before[id].Syncs, batch.Count)
		}
		expect.Equal(t, expect.Must(recovery.Check(filepath.Join(c.dir, id))).Frames, uint64(batch.Count+2))
	}
}

func TestRefusals(t *testing.T) {
	defer expect.Recover(t)
	c := newCluster(t, WithMaxTransaction(1<<20))
	id, follower := c.leader(""), c.nodes[c.follower()]
	_, write := try(follower.LocalDB(), "INSERT INTO t VALUES (1)")
	_, read := try(follower.DB(), "SELECT * FROM t")
	for _, err := range []error{write, read} {
		if refusal, ok := errors.AsType[*NotLeaderError](err); !ok || string(refusal.ID) != id || !errors.Is(err, ErrNotCommitted) {
			t.Errorf("got %v", err)
		}
	}
	db := c.nodes[id].DB()
	for _, pragma := range []string{"", "PRAGMA cache_size=5; PRAGMA cache_spill=5;"} {
		_, err := try(db, pragma+sqltest.Fill(400, 3000))
		expect.Is(t, err, walstore.ErrTooLarge)
		expect.Equal(t, strings.Contains(err.Error(), "WithMaxTransaction"), true)
	}
	for _, query := range []string{"PRAGMA journal_mode=DELETE", "ATTACH '" + filepath.Join(c.dir, "x.db") + "' AS x"} {
		if _, err := try(db, query); err == nil || !strings.Contains(err.Error(), "replicated database") {
			t.Errorf("%s: %v", query, err)
		}
	}
	run(db, "BEGIN;"+sqltest.Fill(50, 3000)+"SAVEPOINT s;"+sqltest.Fill(50, 3000)+"ROLLBACK TO s; COMMIT; VACUUM")
	c.agree("SELECT count(*), (SELECT * FROM pragma_integrity_check) FROM t", "50|ok")
}

func TestStaleAndOldTermEntriesAreNeverApplied(t *testing.T) {
	defer expect.Recover(t)
	c := newCluster(t)
	leader := c.nodes[c.leader("")]
	run(leader.DB(), "INSERT INTO t VALUES ('first')")
	var old raft.Log
	expect.OK(leader.store.GetLog(leader.Raft().LastIndex(), &old))
	run(leader.DB(), "UPDATE t SET b = 'second'")

	// The same pages again: on their old base, and on the right base in another term.
	rebased := bytes.Clone(old.Data)
	header := expect.Must(frames.Parse(rebased)).Header
	header.Base, header.Term = leader.Raft().LastIndex(), header.Term-1
	header.Put(rebased)
	for _, data := range [][]byte{old.Data, rebased, []byte("no frames")} {
		future := leader.Raft().Apply(data, 0)
		expect.OK(future.Error())
		refusal, _ := future.Response().(error)
		expect.Is(t, refusal, ErrNotCommitted)
	}
	run(leader.DB(), "INSERT INTO t VALUES ('third')")
	c.agree("SELECT b FROM t", "second third")
}

func TestUncommittedFramesAreNeverVisible(t *testing.T) {
	defer expect.Recover(t)
	c := newCluster(t)
	old := c.leader("")
	n := c.nodes[old]
	tx, stored := expect.Must(n.DB().Begin()), n.Raft().LastIndex()
	run(tx, "INSERT INTO t VALUES ('lost')")
	c.net.Isolate(old)
	expect.Is(t, tx.Commit(), ErrUnknownOutcome)
	expect.Equal(t, expect.Must(n.store.LastIndex()), stored+1)
	expect.Equal(t, run(n.LocalDB(), "SELECT count(*) FROM t"), "0")
	_, err := try(n.DB(), "INSERT INTO t VALUES ('refused')")
	expect.Is(t, err, ErrNotCommitted)

	run(c.nodes[c.leader(old)].DB(), "INSERT INTO t VALUES ('kept')")
	c.stop(old)
	restarted := c.start(old)
	if got := run(restarted.LocalDB(), "SELECT b FROM t"); got != "" && got != "kept" {
		t.Errorf("a restart shows %q", got)
	}
	c.agree("SELECT b FROM t", "kept")
}

func TestCutOffLeaderServesNoStaleRead(t *testing.T) {
	defer expect.Recover(t)
	c := newCluster(t)
	old := c.leader("")
	c.net.Isolate(old)
	tx, err := c.nodes[old].DB().Begin()
	if err == nil {
		_, err = try(tx, "SELECT count(*) FROM t")
		expect.Is(t, err, raft.ErrNotLeader)
		expect.OK(tx.Rollback())
	}
	_, err = try(c.nodes[old].DB(), "SELECT count(*) FROM t")
	expect.Is(t, err, raft.ErrNotLeader)
}

func TestSnapshotsBringUpNodesAndSpareReaders(t *testing.T) {
	defer expect.Recover(t)
	c := newCluster(t)
	leader, lagging := c.nodes[c.leader("")], c.follower()
	run(leader.DB(), sqltest.Fill(10, 3000))
	c.agree("SELECT count(*) FROM t", "10")
	pinned, expiring := expect.Must(leader.LocalDB().Conn(context.Background())), expect.Must(c.nodes[lagging].LocalDB().Conn(context.Background()))
	want := run(leader.DB(), "SELECT * FROM t")
	run(pinned, "BEGIN; SELECT count(*) FROM sqlite_schema")
	run(expiring, "BEGIN; SELECT count(*) FROM sqlite_schema")
	c.net.Isolate(lagging)
	churn := func() {
		for range 20 {
			run(leader.DB(), "UPDATE t SET b = randomblob(3000) WHERE rowid < 9;"+sqltest.Fill(40, 3000))
		}
		expect.OK(leader.Raft().Snapshot().Error())
	}
	churn()
	// Compaction kept the frames that the reader holds out of the file.
	expect.Equal(t, run(pinned, "SELECT * FROM t"), want)
	expect.Equal(t, leader.Store().Logs()[0].Entries >= 40, true)
	run(pinned, "COMMIT")
	churn()
	expect.Equal(t, leader.Store().Logs()[0].Entries, 2)

	c.net.Heal(lagging)
	// Four voters need a quorum of three, so the leader must first be in touch with this one again.
	c.agree("SELECT count(*) FROM t", "1610")
	c.start("d")
	expect.OK(c.nodes[c.leader("")].Raft().AddVoter("d", "d", 0, 0).Error())
	c.agree("SELECT count(*), (SELECT * FROM pragma_integrity_check) FROM t", "1610|ok")
	if _, err := try(expiring, "PRAGMA shrink_memory; SELECT * FROM t"); err == nil {
		t.Error("a reader outlived the restore of its database")
	}
	expect.OK(errors.Join(pinned.Close(), expiring.Close()))

	for _, id := range []string{"a", "b", "c", "d"} {
		c.stop(id)
	}
	for _, id := range []string{"a", "b", "c", "d"} {
		c.start(id)
	}
	run(c.nodes[c.leader("")].DB(), "DELETE FROM t WHERE rowid > 5")
	c.agree("SELECT count(*) FROM t", "5")
	var files [][]byte
	for id := range c.nodes {
		c.stop(id)
		files = append(files, expect.Must(os.ReadFile(filepath.Join(c.dir, id, FileName))))
		expect.Equal(t, bytes.Equal(files[0], files[len(files)-1]), true)
	}
}
