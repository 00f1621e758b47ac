//go:build cgo

package libsql_test

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/walstore/walstore/internal/testkit/expect"
)

func TestOtherSchemaKeepsNoRowsOfAFailedCommit(t *testing.T) {
	for _, name := range []string{"file", "temp", "memory"} {
		t.Run(name, func(t *testing.T) {
			defer expect.Recover(t)
			synctest.Test(t, func(t *testing.T) {
				defer expect.Recover(t)
				db := newPausedDB(t)
				conn := session(t, db.DB)
				table, path := "aux.copy", newPath(t)
				switch name {
				case "file":
					run(conn, "ATTACH '"+path+"' AS aux")
				case "memory":
					run(conn, "ATTACH ':memory:' AS aux")
				case "temp":
					table = "temp.copy"
				}
				run(conn, "CREATE TABLE "+table+" (k)")
				first := db.pauseInSync("INSERT INTO t VALUES (1)")
				second := later(t, func() error {
					_, err := conn.ExecContext(t.Context(), "BEGIN IMMEDIATE; INSERT INTO "+table+" SELECT k FROM main.t; COMMIT")
					return err
				})
				wantWaiting(t, first, second)
				if name == "file" {
					if got := run(open(t, path), "SELECT count(*) FROM copy WHERE k = 1"); got != "0" {
						t.Error("another connection reads row 1 before its sync")
					}
				}
				db.results <- errBrokenDisk
				expect.Is(t, <-first, errBrokenDisk)
				err := <-second
				if got := run(conn, "SELECT k FROM "+table); err != nil && got != "" {
					t.Errorf("COMMIT returned %q, yet %s holds %q; main.t holds %q", err, table, got, run(conn, "SELECT k FROM main.t"))
				}
			})
		})
	}
}

func TestCommittedWriteSucceedsWhateverItsContext(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		db := newPausedDB(t)
		wrong := 0
		for i := range 16 {
			first := db.pauseInSync("INSERT INTO t SELECT min(k) - 1 FROM t")
			ctx, cancel := context.WithCancel(t.Context())
			second := later(t, func() error {
				_, err := db.ExecContext(ctx, "INSERT INTO t VALUES (?)", 100+i)
				return err
			})
			wantWaiting(t, first, second)
			cancel()
			db.results <- nil
			expect.OK(<-first)
			if err := <-second; err != nil && run(db, "SELECT count(*) FROM t WHERE k = ?", 100+i) == "1" {
				wrong++
			}
		}
		if wrong > 0 {
			t.Errorf("%d of 16 durable inserts returned an error", wrong)
		}
	})
}

func TestReleaseAfterRollbackToWaitsForItsDependency(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		db := newPausedDB(t)
		first := db.pauseInSync("INSERT INTO t VALUES (1)")
		second := db.exec("SAVEPOINT s; DELETE FROM t WHERE k = 99; ROLLBACK TO s; INSERT OR IGNORE INTO t VALUES (1); RELEASE s")
		wantWaiting(t, first, second)
		db.results <- errBrokenDisk
		expect.Is(t, <-first, errBrokenDisk)
		if err, got := <-second, run(db, "SELECT k FROM t"); err == nil && got != "0 1" {
			t.Errorf("the transaction was acknowledged, and t holds %q", got)
		}
	})
}

func TestFailedReturningIsNeverCommitted(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		db := newPausedDB(t)
		first := db.pauseInSync("INSERT INTO t VALUES (1)")
		tx := expect.Must(db.Begin())
		// In the bubble, the time passes only once the statement waits for the first commit.
		ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
		defer cancel()
		err := tx.QueryRowContext(ctx, "INSERT INTO t VALUES (2) RETURNING k").Scan(new(int))
		db.results <- nil
		expect.OK(<-first)
		expect.Equal(t, errors.Is(err, context.DeadlineExceeded), true)
		if err := tx.Commit(); err == nil && run(db, "SELECT count(*) FROM t WHERE k = 2") != "0" {
			t.Error("the insert that failed was committed")
		}
	})
}

func TestFailedCommitChangesNoSchemaInMemory(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		db := newPausedDB(t)
		conn := session(t, db.DB)
		run(conn, "ATTACH ':memory:' AS aux; CREATE TABLE aux.done (k)")
		first := db.pauseInSync("INSERT INTO t VALUES (1)")
		second := later(t, func() error {
			_, err := conn.ExecContext(t.Context(), "BEGIN IMMEDIATE; INSERT INTO t VALUES (2); INSERT INTO aux.done VALUES (2); COMMIT")
			return err
		})
		wantWaiting(t, first, second)
		db.results <- errBrokenDisk
		expect.Is(t, <-first, errBrokenDisk)
		expect.Is(t, <-second, errBrokenDisk)
		expect.Equal(t, run(conn, "SELECT count(*) FROM aux.done"), "0")
	})
}

func TestTransactionFailsOnceItsDependencyHas(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		db := newPausedDB(t)
		first := db.pauseInSync("INSERT INTO t VALUES (1)")
		tx := expect.Must(db.Begin())
		// This changes page 1, so its commit reads no page, and only the commit itself can notice.
		expect.Must(tx.Exec("INSERT INTO t VALUES (zeroblob(9000))"))
		db.results <- errBrokenDisk
		expect.Is(t, <-first, errBrokenDisk)
		expect.Is(t, tx.Commit(), errBrokenDisk)
		expect.Equal(t, run(db, "SELECT k, (SELECT * FROM pragma_integrity_check) FROM t"), "0|ok")
	})
}
