//go:build cgo

package libsql_test

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"math"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/internal/testkit/sqltest"
	"github.com/walstore/walstore/libsql"
)

var (
	run         = sqltest.Run
	try         = sqltest.Try
	later       = sqltest.Later
	wantWaiting = sqltest.WantWaiting
	ctx         = context.Background()
)

func newPath(t *testing.T) string { return filepath.Join(t.TempDir(), "dätä base.db") }

func open(t *testing.T, name string, opts ...libsql.Option) *sql.DB {
	t.Helper()
	db := sql.OpenDB(expect.Must(libsql.NewConnector(name, opts...)))
	t.Cleanup(func() { _ = db.Close() })
	return db
}

func session(t *testing.T, db *sql.DB) *sql.Conn {
	conn := expect.Must(db.Conn(ctx))
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func wantCode(t *testing.T, s sqltest.Session, query string, code int) error {
	t.Helper()
	_, err := try(s, query)
	if coded, ok := errors.AsType[*libsql.Error](err); !ok || coded.ExtendedCode != code {
		t.Fatalf("%s: got %v (%#v), want code %d", query, err, coded, code)
	}
	return err
}

func TestTypesRoundTrip(t *testing.T) {
	defer expect.Recover(t)
	db := open(t, newPath(t))
	when := time.Date(2031, 2, 3, 4, 5, 6, 789, time.FixedZone("", 3600))
	run(db, "CREATE TABLE t (i INTEGER, f REAL, s VARCHAR(9), b BLOB, e BLOB, n, ok BOOLEAN, at DATETIME, d DATE)")
	run(db, "INSERT INTO t VALUES (?, ?, ?, ?, ?, ?, ?, ?, '2020-01-02')", math.MinInt64, 1.5, "a\x00é", []byte{0, 1}, []byte{}, nil, true, when)
	expect.Equal(t, run(db, "SELECT i, f, s, b, typeof(e), e, n, ok, typeof(''), datetime(at) FROM t"),
		"-9223372036854775808|1.5|a\x00é|x0001|blob|x|<nil>|1|text|2031-02-03 03:05:06")
	var at, day time.Time
	var ok bool
	expect.OK(db.QueryRow("SELECT at, d, ok FROM t").Scan(&at, &day, &ok))
	expect.Equal(t, at.Equal(when) && day.Year() == 2020 && ok, true)

	rows := expect.Must(db.Query("SELECT i, s, at FROM t WHERE 0"))
	defer rows.Close()
	var types []string
	for _, c := range expect.Must(rows.ColumnTypes()) {
		types = append(types, c.Name(), c.DatabaseTypeName(), c.ScanType().String())
	}
	expect.Equal(t, strings.Join(types, " "), "i INTEGER int64 s VARCHAR string at DATETIME time.Time")
}

func TestParametersAndScripts(t *testing.T) {
	defer expect.Recover(t)
	db := open(t, newPath(t))
	expect.Equal(t, run(db, "SELECT :a, @b, $a, ?", sql.Named("b", 2), sql.Named("a", 1), 3), "1|2|1|3")
	expect.Equal(t, run(db, "SELECT $2, $1, $2", "x", "y"), "y|x|y")
	expect.Equal(t, run(db, "SELECT ?2, ?1", "x", "y"), "y|x")
	expect.Equal(t, run(db, "CREATE TABLE t (x); INSERT INTO t VALUES (?); /* ; */ SELECT x, ? FROM t; -- end", 1, 2), "1|2")
	expect.Equal(t, run(db, " -- nothing"), "")
	expect.Equal(t, run(db, "BEGIN;"+strings.Repeat("INSERT INTO t VALUES (0);\n", 3000)+"COMMIT; SELECT count(*) FROM t; "), "3001")
	for _, args := range [][]any{{}, {1, 2}} {
		_, err := db.Exec("INSERT INTO t VALUES (?)", args...)
		expect.Is(t, err, walstore.ErrInvalid)
	}
	_, err := db.Exec("SELECT 1;\x00 DROP TABLE t")
	expect.Is(t, err, walstore.ErrInvalid)

	result := expect.Must(db.Exec("INSERT INTO t VALUES (7), (8)"))
	expect.Equal(t, [2]int64{expect.Must(result.RowsAffected()), expect.Must(result.LastInsertId())}, [2]int64{2, 3003})

	// One prepared statement can be read twice at once on one connection.
	tx := expect.Must(db.Begin())
	defer tx.Rollback()
	stmt := expect.Must(tx.Prepare("SELECT x FROM t WHERE x > ? ORDER BY x"))
	outer := expect.Must(stmt.Query(6))
	var x, y int
	expect.Equal(t, outer.Next(), true)
	expect.OK(errors.Join(stmt.QueryRow(0).Scan(&y), outer.Scan(&x)))
	expect.Equal(t, outer.Next() && x == 7 && y == 1, true)
}

func TestErrorsCarrySQLitesCode(t *testing.T) {
	defer expect.Recover(t)
	db := open(t, newPath(t)+"?_pragma=foreign_keys(1)")
	run(db, "CREATE TABLE t (x PRIMARY KEY, p REFERENCES t DEFERRABLE INITIALLY DEFERRED); INSERT INTO t VALUES (1, 1)")
	_ = wantCode(t, db, "SELEKT", 1)
	_ = wantCode(t, db, "INSERT INTO t VALUES (1, 1)", 1555)

	// A script that fails leaves no transaction open in the pool.
	_ = wantCode(t, db, "BEGIN; INSERT INTO t VALUES (9, 1); INSERT INTO t VALUES (1, 1); COMMIT", 1555)

	tx := expect.Must(db.Begin())
	run(tx, "INSERT INTO t VALUES (2, 99)")
	expect.Equal(t, tx.Commit() != nil, true)

	// A transaction that SQLite rolled back does not go on in autocommit.
	tx = expect.Must(db.Begin())
	_ = wantCode(t, tx, "INSERT OR ROLLBACK INTO t VALUES (1, 1)", 1555)
	_ = wantCode(t, tx, "INSERT INTO t VALUES (3, 1)", 4)
	expect.Equal(t, tx.Commit() != nil, true)

	tx = expect.Must(db.BeginTx(ctx, &sql.TxOptions{ReadOnly: true}))
	_ = wantCode(t, tx, "DELETE FROM t", 8)
	expect.OK(tx.Commit())
	expect.Equal(t, run(db, "INSERT INTO t VALUES (4, 1); SELECT x FROM t"), "1 4")

	for _, name := range []string{"", "a.db?mode=readonly", "a.db?_txlock=later", "a.db?vfs=nope"} {
		_, err := sql.Open("walstore", name)
		expect.Is(t, err, walstore.ErrInvalid)
	}
	_ = wantCode(t, open(t, filepath.Join(t.TempDir(), "missing", "a.db")), "SELECT 1", 14)
}

func TestContextEndsARunningQuery(t *testing.T) {
	defer expect.Recover(t)
	db, started := open(t, newPath(t)), filepath.Join(t.TempDir(), "started")
	running, cancel := context.WithCancel(ctx)
	defer cancel()
	// The query never ends, and creates a file when it has begun.
	query := later(t, func() error {
		_, err := db.ExecContext(running, "WITH RECURSIVE n(i) AS (SELECT writefile(?, 'x') UNION ALL SELECT i+1 FROM n) SELECT max(i) FROM n", started)
		return err
	})
	expect.OK(rafttest.Eventually(func() error {
		_, err := os.Stat(started)
		return err
	}))
	cancel()
	expect.Is(t, <-query, context.Canceled)
}

func TestContextEndsAWaitForTheLock(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		db := open(t, newPath(t)+"?_busy_timeout=600000")
		run(session(t, db), "CREATE TABLE t (x); BEGIN IMMEDIATE")
		// In the bubble, the time passes only once the statement waits.
		short, cancel := context.WithTimeout(ctx, 30*time.Millisecond)
		defer cancel()
		_, err := db.ExecContext(short, "INSERT INTO t VALUES (1)")
		expect.Is(t, err, context.DeadlineExceeded)
		expect.Equal(t, run(db, "SELECT count(*) FROM t"), "0")
	})
}

func TestErrorIsThePublicTypeWithItsFields(t *testing.T) {
	defer expect.Recover(t)
	db := open(t, newPath(t))
	_, err := db.Exec("CREATE TABLE t (x PRIMARY KEY); INSERT INTO t VALUES (1), (1)")
	coded, ok := err.(*libsql.Error) //nolint:errorlint // Programs may assert the type directly.
	expect.Equal(t, ok, true)
	expect.Equal(t, coded.Error(), "UNIQUE constraint failed: t.x")
	expect.Equal(t, coded.Unwrap(), nil)
	// GORM's dialectors read the codes this way.
	expect.Equal(t, string(expect.Must(json.Marshal(err))), `{"Code":19,"ExtendedCode":1555}`)
	expect.Equal(t, (&libsql.Error{Code: 5}).Error(), "")
}

func TestStatementThatReportsCancellationDidNotCommit(t *testing.T) {
	defer expect.Recover(t)
	db := open(t, newPath(t))
	run(db, "CREATE TABLE t (x)")
	stmt, succeeded := expect.Must(db.Prepare("INSERT INTO t VALUES (1), (2), (3)")), 0
	for i := range 2000 {
		short, cancel := context.WithTimeout(ctx, time.Duration(i%200)*time.Microsecond)
		if _, err := stmt.ExecContext(short); err == nil {
			succeeded++
		}
		cancel()
	}
	expect.Equal(t, run(db, "SELECT count(*) = 3 * ? FROM t", succeeded), "1")
}

func TestDefaultPoolKeepsTheBanksSum(t *testing.T) {
	defer expect.Recover(t)
	db := expect.Must(sql.Open("walstore", newPath(t)))
	defer db.Close()
	var wg sync.WaitGroup
	for worker := range int64(16) {
		wg.Go(func() {
			defer expect.Recover(t)
			run(db, "CREATE TABLE IF NOT EXISTS hits (x)")
			run(db, strings.Replace(sqltest.Bank, "BEGIN", "BEGIN IMMEDIATE", 1))
			for i := range int64(60) {
				expect.OK(sqltest.Transfer(ctx, db, worker*1000+i, 3000))
				if got := run(db, "INSERT INTO hits VALUES (1); SELECT sum(balance) FROM accounts"); got != sqltest.BankTotal {
					t.Errorf("sum is %s", got)
				}
			}
		})
	}
	wg.Wait()
	expect.Equal(t, run(db, sqltest.Audit), sqltest.Balanced)
	expect.Equal(t, run(db, "SELECT count(*), (SELECT * FROM pragma_integrity_check) FROM ledger"), "960|ok")
}
