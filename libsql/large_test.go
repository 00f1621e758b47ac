//go:build cgo

package libsql_test

import (
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"testing"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rig"
	"github.com/walstore/walstore/internal/testkit/sqltest"
	"github.com/walstore/walstore/libsql"
)

func TestPageThatSpillsAgainIsLoggedOnce(t *testing.T) {
	defer expect.Recover(t)
	store := expect.Must(walstore.Open(t.TempDir()))
	defer store.Close()
	db := open(t, newPath(t)+"?_pragma=cache_size(20)", libsql.WithStore(store))
	run(db, `CREATE TABLE t (k BLOB PRIMARY KEY) WITHOUT ROWID;
		WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i+1 FROM n WHERE i < 50000) INSERT INTO t SELECT randomblob(16) FROM n`)
	var pages uint64
	expect.OK(db.QueryRow("PRAGMA page_count").Scan(&pages))
	if written := store.Stats().BytesWritten; written > pages*4096*13/10 {
		t.Errorf("%d bytes were logged for %d pages", written, pages)
	}
	expect.Equal(t, run(db, "SELECT count(*), (SELECT * FROM pragma_integrity_check) FROM t"), "50000|ok")
}

// Past 16 MiB the spilled pages are in a file.
func TestSavepointsOverSpilledPagesAgreeWithTheStockWAL(t *testing.T) {
	defer expect.Recover(t)
	var digests []string
	for _, opts := range [][]libsql.Option{nil, {libsql.WithStockWAL()}} {
		path := newPath(t)
		db := open(t, path+"?_pragma=cache_size(10)", opts...)
		conn := session(t, db)
		run(conn, `CREATE TABLE t (k INTEGER PRIMARY KEY, v); BEGIN;
			WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i+1 FROM n WHERE i < 5000) INSERT INTO t SELECT i, printf('%3000d', i) FROM n;
			SAVEPOINT a; UPDATE t SET v = printf('%3000d', -k) WHERE k % 3 = 0;
			SAVEPOINT b; INSERT INTO t SELECT k + 5000, v FROM t WHERE k < 500; UPDATE t SET v = 'gone' WHERE k > 4000; ROLLBACK TO b;
			UPDATE t SET v = printf('%2000d', 7 * k) WHERE k % 5 = 0`)
		left := expect.Must(filepath.Glob(filepath.Join(filepath.Dir(path), ".*")))
		expect.Equal(t, len(left), 0)
		run(conn, "COMMIT")
		digests = append(digests, run(db, "SELECT count(*), sum(k * v), sum(length(v)), (SELECT * FROM pragma_integrity_check) FROM t"))
	}
	expect.Equal(t, digests[0], digests[1])
}

func TestSpillOnAFullDiskFailsAndLosesNothing(t *testing.T) {
	defer expect.Recover(t)
	db := open(t, filepath.Join(rig.Mount(t, "ext4", "64M", "512"), "db"))
	run(db, "CREATE TABLE t (b);"+sqltest.Fill(10, 3000))
	expect.Is(t, wantCode(t, db, sqltest.Fill(25_000, 3000), 13), walstore.ErrNoSpace)
	expect.Equal(t, run(db, sqltest.Fill(10, 3000)+"SELECT count(*), (SELECT * FROM pragma_integrity_check) FROM t"), "20|ok")
}

func TestRandomSavepointsOverSpillsAgreeWithTheStockWAL(t *testing.T) {
	defer expect.Recover(t)
	for seed := range uint64(6) {
		rng := rand.New(rand.NewPCG(seed, 1))
		path := newPath(t)
		ours, stock := session(t, open(t, path)), session(t, open(t, newPath(t), libsql.WithStockWAL()))
		both := func(query string) {
			got, err := try(ours, query)
			want, stockErr := try(stock, query)
			if got != want || (err == nil) != (stockErr == nil) {
				t.Fatalf("seed %d: %s: %.80s, %v; want %.80s, %v", seed, query, got, err, want, stockErr)
			}
		}
		both(fmt.Sprintf("PRAGMA auto_vacuum=%d; PRAGMA synchronous=OFF; PRAGMA cache_size=3; CREATE TABLE t (k INTEGER PRIMARY KEY, u UNIQUE, b)", seed%3))
		if seed >= 3 {
			both("PRAGMA locking_mode=EXCLUSIVE")
		}
		for range 700 {
			k, s := rng.IntN(300), rng.IntN(3)
			both([]string{
				"BEGIN", "COMMIT", "ROLLBACK", fmt.Sprint("SAVEPOINT s", s), fmt.Sprint("SAVEPOINT s", s), fmt.Sprint("ROLLBACK TO s", s), fmt.Sprint("RELEASE s", s),
				fmt.Sprintf("WITH RECURSIVE n(i) AS (SELECT %d UNION ALL SELECT i+1 FROM n LIMIT 40) REPLACE INTO t SELECT i, i, printf('%%.*c', %d, 'x') FROM n", k, rng.IntN(9000)),
				fmt.Sprintf("UPDATE t SET b = b || 'y', u = min(u, %d)", k), fmt.Sprintf("DELETE FROM t WHERE k BETWEEN %d AND %[1]d + 60", k),
				"PRAGMA incremental_vacuum(20)", "PRAGMA shrink_memory; SELECT total(k * length(b)), total(u), (SELECT * FROM pragma_integrity_check) FROM t",
			}[rng.IntN(12)])
		}
	}
}
