//go:build cgo

package replicated

import (
	"context"
	"errors"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/sqltest"
)

const digest = "SELECT count(*), total(length(b)), (SELECT * FROM pragma_integrity_check) FROM t"

func TestLargeTransactionTravelsInSmallEntriesAndIsWrittenOnce(t *testing.T) {
	defer expect.Recover(t)
	c := newCluster(t)
	leader := c.nodes[c.leader("")]
	var largest atomic.Int64
	c.onRequest(func(request *raft.AppendEntriesRequest) error {
		for _, e := range request.Entries {
			largest.Store(max(largest.Load(), int64(len(e.Data))))
		}
		return nil
	})
	follower := c.nodes[c.follower()]
	before := follower.Store().Stats().BytesWritten
	for done := execLater(t, leader.DB(), sqltest.Fill(5000, 3000)); len(done) == 0; time.Sleep(time.Millisecond) {
		if got := run(follower.LocalDB(), "SELECT coalesce(max(rowid), 0) FROM t"); got != "0" && got != "5000" {
			t.Fatalf("a reader sees %s rows", got)
		}
	}
	c.agree(digest, "5000|1.5e+07|ok")
	expect.Equal(t, largest.Load() < 260<<10, true)
	expect.Equal(t, follower.Store().Stats().BytesWritten-before < 5000*4096*13/10, true)
	run(leader.DB(), "DELETE FROM t WHERE rowid % 2; VACUUM; CREATE INDEX i ON t (substr(b, 1, 500))")
	c.agree(digest, "2500|7.5e+06|ok")
}

// stopAfterParts lets only the first parts of a transaction through, and returns
// once the leader has applied some.
func (c *cluster) stopAfterParts(leader *Node, start func()) {
	limit := leader.Raft().LastIndex() + 12
	term := leader.Raft().CurrentTerm()
	c.onRequest(func(request *raft.AppendEntriesRequest) error {
		if n := len(request.Entries); request.Term == term && n > 0 && request.Entries[n-1].Index > limit {
			return errors.New("held back")
		}
		return nil
	})
	start()
	eventually(c.t, "parts are applied", leader.wal.MidTransaction)
}

func TestLeaderChangeInALargeTransactionLeavesNothing(t *testing.T) {
	defer expect.Recover(t)
	c := newCluster(t)
	old := c.leader("")
	var done <-chan error
	c.stopAfterParts(c.nodes[old], func() { done = execLater(t, c.nodes[old].DB(), sqltest.Fill(3000, 3000)) })
	// It would lack the parts so far.
	expect.Equal(t, c.nodes[old].Raft().Snapshot().Error() != nil, true)
	c.net.Isolate(old)
	err := <-done
	expect.Is(t, err, ErrNotCommitted)
	expect.Equal(t, errors.Is(err, ErrUnknownOutcome), false)
	leader := c.nodes[c.leader(old)]
	c.net.Heal(old)

	// With no further write, every node can take snapshots again.
	for _, n := range c.nodes {
		eventually(t, "the transaction is cancelled", func() bool { return !n.wal.MidTransaction() && n.Raft().Snapshot().Error() == nil })
	}
	c.agree(digest, "0|0|ok")
	run(leader.DB(), sqltest.Fill(200, 3000))
	c.stop(old)
	c.start(old)
	c.agree(digest, "200|600000|ok")
}

func TestCancelledLargeTransactionLeavesNothing(t *testing.T) {
	defer expect.Recover(t)
	c := newCluster(t)
	leader := c.nodes[c.leader("")]
	ctx, cancel := context.WithCancel(t.Context())
	var done <-chan error
	c.stopAfterParts(leader, func() {
		done = later(t, func() error {
			_, err := leader.DB().ExecContext(ctx, sqltest.Fill(3000, 3000))
			return err
		})
	})
	expect.Equal(t, leader.Raft().Snapshot().Error() != nil, true)
	cancel()
	expect.Is(t, <-done, ErrNotCommitted)
	c.intercept.Store(nil)
	eventually(t, "the refused snapshot is taken", func() bool { return leader.Raft().Stats()["last_snapshot_index"] != "0" })
	run(leader.DB(), sqltest.Fill(200, 3000))
	c.agree(digest, "200|600000|ok")
}

func TestMemberThatIsDownStopsNoLargeTransaction(t *testing.T) {
	defer expect.Recover(t)
	c := newCluster(t)
	old := c.leader("")
	for _, n := range c.nodes {
		eventually(t, "the versions are stored", func() bool {
			stored, _ := n.versions.log.Get(upgradedKey)
			return len(stored) > 0 && stored[0] == 2
		})
	}
	for _, id := range []string{"a", "b", "c"} {
		c.stop(id)
	}
	for _, id := range slices.DeleteFunc([]string{"a", "b", "c"}, func(id string) bool { return id == old }) {
		c.start(id)
	}
	leader := c.nodes[c.leader("")]
	before := leader.Raft().LastIndex()
	run(leader.DB(), sqltest.Fill(300, 3000))
	expect.Equal(t, leader.Raft().LastIndex()-before, 5)
	c.start(old)
	c.agree(digest, "300|900000|ok")
}

func TestNodeThatCannotApplyAnEntryStopsServing(t *testing.T) {
	for name, corrupt := range map[string]func(data []byte){
		"later version": func(data []byte) { data[3] = '2' },
		"changed page":  func(data []byte) { data[len(data)-1] ^= 1 },
	} {
		t.Run(name, func(t *testing.T) {
			defer expect.Recover(t)
			c := newCluster(t)
			id := c.leader("")
			n := c.nodes[id]
			run(n.DB(), "INSERT INTO t VALUES (1)")
			var entry raft.Log
			expect.OK(n.store.GetLog(n.Raft().LastIndex(), &entry))
			corrupt(entry.Data)
			entry.Index++
			err, _ := fsm{n}.Apply(&entry).(error)
			expect.Is(t, err, walstore.ErrCorrupt)
			_, err = try(n.LocalDB(), "SELECT b FROM t")
			expect.Is(t, err, walstore.ErrCorrupt)
			expect.Is(t, n.Backup(t.Context(), filepath.Join(t.TempDir(), "backup")), walstore.ErrCorrupt)
			// It hands over, so the cluster goes on.
			run(c.nodes[c.leader(id)].DB(), "INSERT INTO t VALUES (2)")
		})
	}
}
