//go:build cgo

package libsql_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/walstore/walstore/internal/testkit/expect"
)

func TestOtherSchemaKeepsNoRowsOfAFailedCommit(t *testing.T) {
	for _, name := range []string{"file", "temp", "memory"} {
		t.Run(name, func(t *testing.T) {
			h := newHeldDisk(t)
			conn := session(t, h.DB)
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
			first := h.hold("INSERT INTO t VALUES (1)")
			second := later(func() error {
				_, err := conn.ExecContext(t.Context(), "BEGIN IMMEDIATE; INSERT INTO "+table+" SELECT k FROM main.t; COMMIT")
				return err
			})
			time.Sleep(300 * time.Millisecond)
			if name == "file" {
				if got := run(open(t, path), "SELECT count(*) FROM copy WHERE k = 1"); got != "0" {
					t.Error("another connection reads row 1 before its sync")
				}
			}
			h.results <- errBrokenDisk
			expect.Is(t, <-first, errBrokenDisk)
			err := <-second
			if got := run(conn, "SELECT k FROM "+table); err != nil && got != "" {
				t.Errorf("COMMIT returned %q, yet %s holds %q; main.t holds %q", err, table, got, run(conn, "SELECT k FROM main.t"))
			}
		})
	}
}

func TestCommittedWriteSucceedsWhateverItsContext(t *testing.T) {
	h := newHeldDisk(t)
	wrong := 0
	for i := range 16 {
		first := h.hold("INSERT INTO t SELECT min(k) - 1 FROM t")
		ctx, cancel := context.WithCancel(t.Context())
		second := later(func() error {
			_, err := h.ExecContext(ctx, "INSERT INTO t VALUES (?)", 100+i)
			return err
		})
		time.Sleep(50 * time.Millisecond)
		cancel()
		h.results <- nil
		expect.OK(<-first)
		if err := <-second; err != nil && run(h, "SELECT count(*) FROM t WHERE k = ?", 100+i) == "1" {
			wrong++
		}
	}
	if wrong > 0 {
		t.Errorf("%d of 16 durable inserts returned an error", wrong)
	}
}

func TestReleaseAfterRollbackToWaitsForItsBasis(t *testing.T) {
	h := newHeldDisk(t)
	first := h.hold("INSERT INTO t VALUES (1)")
	second := h.exec("SAVEPOINT s; DELETE FROM t WHERE k = 99; ROLLBACK TO s; INSERT OR IGNORE INTO t VALUES (1); RELEASE s")
	time.Sleep(200 * time.Millisecond)
	h.results <- errBrokenDisk
	expect.Is(t, <-first, errBrokenDisk)
	if err, got := <-second, run(h, "SELECT k FROM t"); err == nil && got != "0 1" {
		t.Errorf("the transaction was acknowledged, and t holds %q", got)
	}
}

func TestFailedReturningIsNeverCommitted(t *testing.T) {
	h := newHeldDisk(t)
	first := h.hold("INSERT INTO t VALUES (1)")
	tx := expect.Must(h.Begin())
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	err := tx.QueryRowContext(ctx, "INSERT INTO t VALUES (2) RETURNING k").Scan(new(int))
	h.results <- nil
	expect.OK(<-first)
	expect.Equal(t, errors.Is(err, context.DeadlineExceeded), true)
	if err := tx.Commit(); err == nil && run(h, "SELECT count(*) FROM t WHERE k = 2") != "0" {
		t.Error("the insert that failed was committed")
	}
}

func TestFailedCommitChangesNoSchemaInMemory(t *testing.T) {
	h := newHeldDisk(t)
	conn := session(t, h.DB)
	run(conn, "ATTACH ':memory:' AS aux; CREATE TABLE aux.done (k)")
	first := h.hold("INSERT INTO t VALUES (1)")
	second := later(func() error {
		_, err := conn.ExecContext(t.Context(), "BEGIN IMMEDIATE; INSERT INTO t VALUES (2); INSERT INTO aux.done VALUES (2); COMMIT")
		return err
	})
	time.Sleep(200 * time.Millisecond)
	h.results <- errBrokenDisk
	expect.Is(t, <-first, errBrokenDisk)
	expect.Is(t, <-second, errBrokenDisk)
	expect.Equal(t, run(conn, "SELECT count(*) FROM aux.done"), "0")
}

func TestTransactionFailsOnceItsBasisHas(t *testing.T) {
	h := newHeldDisk(t)
	first := h.hold("INSERT INTO t VALUES (1)")
	tx := expect.Must(h.Begin())
	// This has page 1 at hand, so its commit reads nothing more.
	expect.Must(tx.Exec("INSERT INTO t VALUES (zeroblob(9000))"))
	h.results <- errBrokenDisk
	expect.Is(t, <-first, errBrokenDisk)
	expect.Is(t, tx.Commit(), errBrokenDisk)
	expect.Equal(t, run(h, "SELECT k, (SELECT * FROM pragma_integrity_check) FROM t"), "0|ok")
}
