//go:build cgo

package libsql_test

import (
	"context"
	"database/sql"
	"testing"

	"github.com/walstore/walstore/internal/testkit/expect"
)

func TestTransactionLeftOnAConnDoesNotSwallowLaterWrites(t *testing.T) {
	ended, cancel := context.WithCancel(ctx)
	cancel()
	for name, c := range map[string]struct {
		begin string
		ctx   context.Context
		last  string
	}{
		"cancelled rollback":  {"BEGIN", ended, "ROLLBACK"},
		"cancelled commit":    {"BEGIN; INSERT INTO t VALUES (1, NULL)", ended, "COMMIT"},
		"cancelled statement": {"BEGIN IMMEDIATE", ended, "INSERT INTO t VALUES (1, NULL)"},
		"failed commit":       {"BEGIN; INSERT INTO t VALUES (1, 99)", ctx, "COMMIT"},
		"no end":              {"BEGIN", ctx, "INSERT INTO t VALUES (1, NULL)"},
		"savepoint":           {"SAVEPOINT s; INSERT INTO t VALUES (1, NULL)", ctx, "ROLLBACK TO s"},
	} {
		t.Run(name, func(t *testing.T) {
			defer expect.Recover(t)
			path := newPath(t)
			db := open(t, path)
			run(db, "CREATE TABLE t (x PRIMARY KEY, p REFERENCES t DEFERRABLE INITIALLY DEFERRED)")
			conn := session(t, db)
			run(conn, c.begin)
			_, _ = conn.ExecContext(c.ctx, c.last)
			expect.OK(conn.Close())

			run(db, "INSERT INTO t VALUES (2, NULL)")
			expect.OK(db.Close())
			expect.Equal(t, run(open(t, path), "SELECT x FROM t"), "2")
		})
	}
}

func TestRollbackRunsAfterItsContextEnded(t *testing.T) {
	defer expect.Recover(t)
	ended, cancel := context.WithCancel(ctx)
	cancel()
	conn := session(t, open(t, newPath(t)))
	run(conn, "CREATE TABLE t (x); BEGIN; INSERT INTO t VALUES (1)")
	_, err := conn.ExecContext(ended, "ROLLBACK; INSERT INTO t VALUES (2)")
	expect.Is(t, err, context.Canceled)
	expect.Must(conn.ExecContext(ended, "/* undo */ rollback transaction;"))
	expect.Equal(t, run(conn, "SELECT count(*) FROM t"), "0")
}

func TestTransactionSpansCallsOnAPoolOfOne(t *testing.T) {
	defer expect.Recover(t)
	path := newPath(t)
	db := open(t, path)
	db.SetMaxOpenConns(1)
	run(db, "CREATE TABLE t (x)")
	begin := expect.Must(db.Prepare("BEGIN"))
	for _, end := range []string{"COMMIT", "ROLLBACK", "END"} {
		expect.Must(begin.Exec())
		expect.Must(db.Exec("INSERT INTO t VALUES (?)", end))
		// A Conn that is borrowed meanwhile leaves the transaction alone.
		conn := session(t, db)
		run(conn, "SELECT 1")
		run(conn, "SELECT 2")
		expect.OK(conn.Close())
		expect.Must(db.Exec(end))
	}
	for _, query := range []string{"BEGIN; INSERT INTO t VALUES (:x)", "COMMIT"} {
		expect.Must(db.Exec(query, sql.Named("x", "script")))
	}
	expect.OK(db.Close())
	expect.Equal(t, run(open(t, path), "SELECT x FROM t"), "COMMIT END script")
}
