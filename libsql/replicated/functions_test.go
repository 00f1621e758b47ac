//go:build cgo

package replicated

import (
	"database/sql"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/libsql/internal/sqlite"
)

const (
	indexedNames = "CREATE TABLE names (a, b); CREATE INDEX joined ON names (concat_ws('-', a, b)); INSERT INTO names VALUES ('b', 'c');"
	// addName adds a row for which concat_ws is '-a' with the corrected functions, and 'a' with the legacy ones.
	addName   = "INSERT INTO names VALUES ('', 'a');"
	listNames = "SELECT concat_ws('-', a, b) FROM names INDEXED BY joined ORDER BY 1"
)

// restartWith restarts one node with options of its own.
func (c *cluster) restartWith(id string, options ...Option) {
	c.stop(id)
	c.options = options
	c.start(id)
	c.options = nil
}

func (c *cluster) moveLeadership(id string) {
	expect.OK(rafttest.Eventually(func() error {
		if leader := c.leader(""); leader != id {
			_ = c.nodes[leader].Raft().LeadershipTransferToServer(raft.ServerID(id), raft.ServerAddress(id)).Error()
		}
		_, err := try(c.nodes[id].DB(), "SELECT count(*) FROM t")
		return err
	}))
}

// awaitLocal waits until a node's local answer to listNames, or its error, is as wanted. It must
// never be the wrong one.
func (c *cluster) awaitLocal(id, want, wrong string) {
	c.t.Helper()
	eventually(c.t, id+" answers "+want, func() bool {
		got, err := try(c.nodes[id].LocalDB(), listNames)
		if err != nil {
			return strings.Contains(err.Error(), want)
		} else if got == wrong {
			c.t.Fatalf("%s answers %s", id, got)
		}
		return got == want
	})
}

func TestNodesWithOtherFunctionsRebuildOrRefuse(t *testing.T) {
	inBubble(t, func(t *testing.T, c *cluster) {
		const corrected, legacy, refused = "-a b-c", "a b-c", "only the leader"
		c.restartWith("a", WithSettings("_legacy_functions=1&_stmt_cache_size=4"))
		c.moveLeadership("a")
		run(c.nodes["a"].DB(), indexedNames)
		c.agree(listNames, "b-c")
		time.Sleep(time.Second)
		c.agree(listNames, "b-c")
		// The others have accepted the table in this term, and must not rely on that.
		run(c.nodes["a"].DB(), addName)
		for range 2 {
			c.awaitLocal("a", legacy, corrected)
			c.awaitLocal("b", refused, legacy)
			expect.Equal(t, run(c.nodes["b"].LocalDB(), "SELECT count(*) FROM t"), "0")
			c.moveLeadership("b")
			expect.Equal(t, run(c.nodes["b"].DB(), listNames), corrected)
			c.awaitLocal("c", corrected, legacy)
			c.awaitLocal("a", refused, corrected)
			c.moveLeadership("a")
		}
	})
}

func TestWriteThatWaitedThroughAnotherTermIsNotCommitted(t *testing.T) {
	inBubble(t, func(t *testing.T, c *cluster) {
		c.restartWith("b", WithSettings("_legacy_functions=1"))
		c.moveLeadership("b")
		run(c.nodes["b"].DB(), indexedNames)
		c.moveLeadership("a")
		a := c.nodes["a"]
		// Once the others' answers are old, this holds a's first write between its check and its write lock.
		time.Sleep(time.Second)
		var answers pauser
		answers.pause()
		defer answers.resume()
		c.onRequest(func(r *raft.AppendEntriesRequest) error {
			if r.ProtocolVersion == versionQuery {
				answers.wait()
			}
			return nil
		})
		waiter := execLater(t, a.DB(), "INSERT INTO t SELECT count(*) FROM names WHERE concat_ws('-', a, b) = '-a'")
		wantWaiting(t, waiter)
		c.moveLeadership("b")
		run(c.nodes["b"].DB(), addName)
		// No statement runs on a in its new term, so its index stays as b wrote it.
		expect.OK(rafttest.Eventually(func() error {
			_ = c.nodes["b"].Raft().LeadershipTransferToServer("a", "a").Error()
			_, err := leaderCheck{a, true}.Before(t.Context())
			return err
		}))
		wantWaiting(t, waiter)
		answers.resume()
		expect.Is(t, <-waiter, ErrNotCommitted)
		expect.Equal(t, run(a.DB(), listNames), "-a b-c")
	})
}

func TestOnlyASchemaWithStoredResultsMakesNodesAsk(t *testing.T) {
	inBubble(t, func(t *testing.T, c *cluster) {
		time.Sleep(time.Second) // new nodes ask each other once in any case
		var queries atomic.Int32
		c.onRequest(func(r *raft.AppendEntriesRequest) error {
			if r.ProtocolVersion == versionQuery {
				queries.Add(1)
			}
			return nil
		})
		leader, follower := c.nodes[c.leader("")], c.nodes[c.follower()]
		run(leader.DB(), "INSERT INTO t VALUES (concat_ws('-', '', floor(1.5)))")
		c.agree("SELECT b FROM t", "-1.0")
		expect.Equal(t, queries.Load(), 0)

		run(leader.DB(), indexedNames+addName)
		c.agree(listNames, "-a b-c")
		time.Sleep(time.Second)
		term := leader.Raft().CurrentTerm()
		expect.Equal(t, memberFunctions{follower}.SameFunctionsTerm(follower.wal.Position()-1), term)
		// An entry of an earlier leader might follow a snapshot as old as this.
		expect.Equal(t, memberFunctions{follower}.SameFunctionsTerm(1), 0)
	})
}

func TestImportRebuildsItsCopyOrRefusesIt(t *testing.T) {
	defer expect.Recover(t)
	legacyFile := func(script string) string {
		path := filepath.Join(t.TempDir(), "old.db")
		db := sql.OpenDB(expect.Must(sqlite.Driver{}.OpenConnector(path + "?_legacy_functions=1")))
		run(db, "CREATE TABLE t (b);"+script)
		expect.OK(db.Close())
		return path
	}
	indexed, checked := legacyFile(indexedNames+addName), legacyFile("CREATE TABLE u (x CHECK (log(x) > 1)); INSERT INTO u VALUES (5)")
	inBubble(t, func(t *testing.T, c *cluster) {
		leader := c.nodes[c.leader("")]
		expect.OK(leader.Import(t.Context(), indexed))
		expect.Is(t, leader.Import(t.Context(), checked), walstore.ErrInvalid)
		c.agree(listNames, "-a b-c")
		expect.OK(leader.DB().Ping())
	})
}

func TestOnlyAMemberThatHasAnsweredCountsAsUpgraded(t *testing.T) {
	inBubble(t, func(t *testing.T, c *cluster) {
		expect.OK(c.nodes[c.leader("")].Raft().AddNonvoter("d", "d", 0, 0).Error())
		_, err := try(c.nodes[c.leader("")].DB(), indexedNames)
		expect.Is(t, err, walstore.ErrInvalid)
		run(c.nodes[c.leader("")].DB(), "DROP TABLE names")

		t.Log("its answer outlasts a restart of the others, while it is down")
		c.start("d")
		time.Sleep(15 * time.Second)
		for _, id := range []string{"d", "a", "b", "c"} {
			c.stop(id)
		}
		c.start("a")
		c.start("b")
		run(c.nodes[c.leader("")].DB(), indexedNames+addName)
		c.agree(listNames, "-a b-c")
	})
}
