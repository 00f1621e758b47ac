//go:build cgo

package replicated

import (
	"database/sql"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
)

// wantError stops the test unless err matches cause and has each of the words.
func wantError(t *testing.T, err, cause error, words ...string) {
	t.Helper()
	expect.Is(t, err, cause)
	for _, word := range words {
		if !strings.Contains(err.Error(), word) {
			t.Fatalf("%q does not mention %q", err, word)
		}
	}
}

func TestSettingsReachBothPools(t *testing.T) {
	inBubble(t, func(t *testing.T, c *cluster) {
		n := c.nodes[c.leader("")]
		for _, db := range []*sql.DB{n.DB(), n.LocalDB()} {
			expect.Equal(t, run(db, `SELECT "text", * FROM pragma_foreign_keys, pragma_busy_timeout, pragma_cache_size`), "text|0|70|99")
		}
		before := n.Store().Stats().BytesWritten
		run(n.DB(), "INSERT INTO t VALUES (zeroblob(1000000))")
		c.agree("SELECT length(b) FROM t", "1000000")
		expect.Equal(t, n.Store().Stats().BytesWritten-before < 500_000, true)
	}, WithSettings("_dqs=1&_fk=0"), WithPragmas("cache_size=99"), WithSettings("?_timeout=70&_compress=zstd&_journal=WAL&_sync=FULL"))
}

func TestSettingsThatANodeCannotHonourAreRefusedByName(t *testing.T) {
	defer expect.Recover(t)
	dir := filepath.Join(t.TempDir(), "node")
	open := func(option Option) error {
		_, err := Open(dir, rafttest.Config("a", time.Second), nil, rafttest.Network{}.Join("a"), option)
		return err
	}
	for _, setting := range []string{
		"mode=ro", "mode=rw", "mode=memory", "immutable=1", "vfs=memdb", "vfs=unix-none", "nolock=1", "_sync=OFF", "_synchronous=normal",
		"_locking=EXCLUSIVE", "_journal_mode=DELETE", "_vacuum=FULL", "_pragma=page_size(512)", "_pragma=_dqs(1)", "_fk=maybe", "_unknown=1",
	} {
		name, _, _ := strings.Cut(setting, "=")
		wantError(t, open(WithSettings("_dqs=1&"+setting)), walstore.ErrInvalid, name)
	}
	for _, pragma := range []string{"_dqs=1", "_fk(0)", "mode=ro", "cache_size=9; PRAGMA _txlock=deferred"} {
		wantError(t, open(WithPragmas(pragma)), walstore.ErrInvalid, "WithSettings")
	}
	wantError(t, open(WithPragmas("main.locking_mode='Exclusive'")), walstore.ErrInvalid, "locking_mode")
	_, err := os.Stat(dir)
	expect.Is(t, err, os.ErrNotExist)
}

func TestModesThatWouldBreakAConnectionAreRefusedAtOnce(t *testing.T) {
	inBubble(t, func(t *testing.T, c *cluster) {
		conn := expect.Must(c.nodes[c.leader("")].DB().Conn(t.Context()))
		defer conn.Close()
		for _, pragma := range []string{"locking_mode=EXCLUSIVE", "main.LOCKING_MODE('exclusive')", "journal_mode=DELETE", "journal_mode=OFF"} {
			if got, err := try(conn, "PRAGMA "+pragma); err == nil {
				t.Fatalf("%s gave %q", pragma, got)
			}
			run(conn, "INSERT INTO t VALUES (1)")
		}
		expect.Equal(t, run(conn, "PRAGMA locking_mode=NORMAL"), "normal")
		c.agree("SELECT count(*) FROM t", "4")
	})
}

func TestLocalTransactionReadsOnAFollower(t *testing.T) {
	inBubble(t, func(t *testing.T, c *cluster) {
		leader, follower := c.nodes[c.leader("")], c.nodes[c.follower()]
		for rows, level := range []sql.IsolationLevel{sql.LevelDefault, sql.LevelSerializable} {
			tx := expect.Must(follower.LocalDB().BeginTx(t.Context(), &sql.TxOptions{Isolation: level}))
			seen := run(tx, "SELECT count(*) FROM t")
			run(leader.DB(), "INSERT INTO t VALUES (?)", rows)
			expect.OK(follower.WaitFor(t.Context(), expect.Must(leader.Position())))
			expect.Equal(t, run(tx, "SELECT count(*) FROM t"), seen)
			_, err := tx.Exec("DELETE FROM t")
			expect.Is(t, err, raft.ErrNotLeader)
			expect.OK(tx.Rollback())
		}
		tx := expect.Must(follower.LocalDB().Begin())
		expect.Equal(t, run(tx, "SELECT count(*) FROM t"), "2")
		expect.OK(tx.Commit())
		_, err := follower.DB().Begin()
		expect.Is(t, err, raft.ErrNotLeader)
	})
}

func TestTxlockDecidesWhetherBeginKeepsWritersOut(t *testing.T) {
	for query, keepsOut := range map[string]bool{"": true, "_txlock=deferred": false} {
		inBubble(t, func(t *testing.T, c *cluster) {
			leader := c.nodes[c.leader("")]
			tx := expect.Must(leader.LocalDB().Begin())
			run(tx, "SELECT count(*) FROM t")
			_, err := leader.DB().Exec("INSERT INTO t VALUES (1)")
			expect.Equal(t, err != nil, keepsOut)
			expect.OK(tx.Commit())
		}, WithSettings(query))
	}
}

func TestNodeOutlivesTheClosingOfItsPools(t *testing.T) {
	inBubble(t, func(t *testing.T, c *cluster) {
		id := c.leader("")
		n := c.nodes[id]
		n.DB().SetMaxOpenConns(3)
		for range 2 {
			db := n.DB()
			expect.OK(errors.Join(db.Close(), db.Close(), n.LocalDB().Close()))
			run(n.DB(), "INSERT INTO t VALUES (1)")
		}
		c.agree("SELECT count(*) FROM t", "2")
		expect.Equal(t, n.DB().Stats().MaxOpenConnections, 3)
		c.stop(id)
		expect.Equal(t, n.DB().Ping() != nil && n.LocalDB().Ping() != nil, true)
		c.start(id)
		c.agree("SELECT count(*) FROM t", "2")
	})
}
