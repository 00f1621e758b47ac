//go:build cgo

package replicated

import (
	"bytes"
	"database/sql"
	"io"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/frames"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/sqltest"
)

// None of these reads takes the write lock, which has a check of its own. Each
// comes while the leader does not yet know that it is cut off.
func TestCutOffLeaderConfirmsReadsThatTakeNoLock(t *testing.T) {
	defer expect.Recover(t)
	for name, begin := range map[string]func(*testing.T, *sql.DB) sqltest.Session{
		"lone statement": func(_ *testing.T, db *sql.DB) sqltest.Session { return db },
		"read-only transaction": func(t *testing.T, db *sql.DB) sqltest.Session {
			tx := expect.Must(db.BeginTx(t.Context(), &sql.TxOptions{ReadOnly: true}))
			t.Cleanup(func() { _ = tx.Rollback() })
			return tx
		},
		"deferred transaction": func(t *testing.T, db *sql.DB) sqltest.Session {
			conn := expect.Must(db.Conn(t.Context()))
			t.Cleanup(func() { _ = conn.Close() })
			run(conn, "BEGIN DEFERRED")
			return conn
		},
	} {
		t.Run(name, func(t *testing.T) {
			defer expect.Recover(t)
			c := newCluster(t)
			old := c.leader("")
			session := begin(t, c.nodes[old].DB())
			c.net.Isolate(old)
			_, err := try(session, "SELECT count(*) FROM t")
			expect.Is(t, err, raft.ErrNotLeader)
		})
	}
}

// stoppedLeader returns a node with one row, whose state machine raft has left.
func stoppedLeader(t *testing.T) *Node {
	c := newCluster(t)
	n := c.nodes[c.leader("")]
	run(n.DB(), "INSERT INTO t VALUES ('intact')")
	expect.OK(n.Raft().Shutdown().Error())
	return n
}

func TestDamagedSnapshotIsNeverServed(t *testing.T) {
	defer expect.Recover(t)
	n := stoppedLeader(t)
	var image bytes.Buffer
	taken := expect.Must(fsm{n}.Snapshot()).(snapshot)
	expect.OK(taken.reader.WriteRaftSnapshot(&image))
	taken.Release()

	damaged := bytes.Replace(image.Bytes(), []byte("intact"), []byte("intacu"), 1)
	expect.Is(t, fsm{n}.Restore(io.NopCloser(bytes.NewReader(damaged))), walstore.ErrCorrupt)
	if got, err := try(n.LocalDB(), "PRAGMA busy_timeout=0; SELECT b FROM t"); err == nil {
		t.Errorf("a damaged snapshot shows %q", got)
	}
	expect.OK(fsm{n}.Restore(io.NopCloser(&image)))
	expect.Equal(t, run(n.LocalDB(), "SELECT b FROM t"), "intact")
}

// An entry that builds on one that the node lacks is applied by the others. To
// skip it as stale would leave this replica different for good.
func TestReplicaThatMissedAnEntryStops(t *testing.T) {
	defer expect.Recover(t)
	n := stoppedLeader(t)
	var entry raft.Log
	for index := n.Raft().LastIndex(); len(entry.Data) == 0; index-- {
		expect.OK(n.store.GetLog(index, &entry))
	}
	header := expect.Must(frames.Parse(entry.Data)).Header
	header.Base = entry.Index + 1
	header.Put(entry.Data)
	entry.Index += 2

	err, _ := fsm{n}.Apply(&entry).(error)
	expect.Is(t, err, walstore.ErrCorrupt)
	_, err = try(n.LocalDB(), "SELECT b FROM t")
	expect.Is(t, err, walstore.ErrCorrupt)
}
