//go:build cgo

package libsql_test

import (
	"bytes"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/sqltest"
	"github.com/walstore/walstore/libsql"
)

// randomStep returns a statement for one of three connections. Only the first
// writes in transactions; the others hold snapshots, write and checkpoint.
func randomStep(rng *rand.Rand) (conn int, query string) {
	k, n := rng.IntN(3000), 1+rng.IntN(1+rng.IntN(2)*600)
	blob := fmt.Sprintf("printf('%%.*c', %d, char(65 + (k + %d) %% 26)) || k", rng.IntN(1+rng.IntN(2)*6000), k)
	series := fmt.Sprintf("WITH RECURSIVE n(k) AS (SELECT %d UNION ALL SELECT k+1 FROM n WHERE k < %d) ", k, k+n)
	digest := "SELECT count(*), total(length(v) * (k % 97)), total(unicode(v)) FROM t"
	pick := func(options ...string) string { return options[rng.IntN(len(options))] }
	conn = rng.IntN(8)
	if conn >= 6 {
		return conn - 5, pick("BEGIN", "COMMIT", "COMMIT", digest, digest, fmt.Sprintf("UPDATE t SET v = 'z' WHERE k = %d; COMMIT", k))
	}
	return 0, pick(
		series+"INSERT OR REPLACE INTO t SELECT k, "+blob+" FROM n", series+"INSERT OR REPLACE INTO t SELECT k, "+blob+" FROM n",
		series+"INSERT INTO t SELECT k, "+blob+" FROM n",
		fmt.Sprintf("UPDATE t SET v = %s WHERE k BETWEEN %d AND %d", blob, k, k+n),
		fmt.Sprintf("DELETE FROM t WHERE k BETWEEN %d AND %d", k, k+3*n),
		pick("BEGIN", "COMMIT", "ROLLBACK"), pick("SAVEPOINT a", "SAVEPOINT b"),
		pick("ROLLBACK TO a", "ROLLBACK TO b", "RELEASE a", "RELEASE b"), digest,
		pick("VACUUM", "CREATE INDEX i ON t (substr(v, 1, 9))", "DROP INDEX i", "PRAGMA incremental_vacuum", "COMMIT"),
		"PRAGMA wal_checkpoint("+pick("PASSIVE", "FULL", "RESTART", "TRUNCATE")+"); SELECT 1",
	)
}

func TestRandomSQLAgreesWithTheStockWAL(t *testing.T) {
	for seed, pageSize := range []int{4096, 512, 65536, 1024, 8192, 2048, 16384, 32768} {
		if testing.Short() && seed > 1 {
			break
		}
		t.Run(fmt.Sprint(pageSize), func(t *testing.T) {
			defer expect.Recover(t)
			settings := "?_busy_timeout=0&_pragma=cache_size(8)&_pragma=wal_autocheckpoint(300)&_compress=" + []string{"none", "zstd"}[seed%2]
			paths, options := []string{newPath(t), newPath(t)}, [][]libsql.Option{nil, {libsql.WithStockWAL()}}
			rng, succeeded := rand.New(rand.NewPCG(uint64(seed), 0)), 0
			for round := range 2 {
				var dbs [2]*sql.DB
				var conns [2][3]*sql.Conn
				for side := range dbs {
					dbs[side] = open(t, paths[side]+settings, options[side]...)
					if round == 0 {
						run(dbs[side], fmt.Sprintf("PRAGMA page_size=%d; PRAGMA auto_vacuum=%d; CREATE TABLE t (k INTEGER PRIMARY KEY, v)", pageSize, seed%3))
					}
					for i := range conns[side] {
						conns[side][i] = session(t, dbs[side])
					}
				}
				compare := func(conn int, query string) string {
					got, err := try(conns[0][conn], query)
					want, wantErr := try(conns[1][conn], query)
					if got != want || fmt.Sprint(err) != fmt.Sprint(wantErr) {
						t.Fatalf("%s: got %.80q, %v; the stock WAL gives %.80q, %v", query, got, err, want, wantErr)
					}
					if err == nil {
						succeeded++
					}
					return got
				}
				expect.Equal(t, compare(0, "SELECT * FROM pragma_page_size, pragma_journal_mode"), fmt.Sprint(pageSize, "|wal"))
				for range 200 {
					compare(randomStep(rng))
				}
				compare(0, "SELECT * FROM t")
				expect.Equal(t, compare(0, "PRAGMA integrity_check"), "ok")
				_, err := os.Stat(paths[0] + "-wal")
				expect.Is(t, err, os.ErrNotExist)
				for side, db := range dbs {
					expect.OK(errors.Join(conns[side][0].Close(), conns[side][1].Close(), conns[side][2].Close(), db.Close()))
				}
			}
			if succeeded < 200 {
				t.Errorf("only %d statements succeeded", succeeded)
			}
		})
	}
}

func TestSnapshotsBusyAndCheckpointModes(t *testing.T) {
	defer expect.Recover(t)
	path := newPath(t)
	db := open(t, path+"?_busy_timeout=20")
	writer, reader := session(t, db), session(t, db)
	fileSize := func() int64 { return expect.Must(os.Stat(path)).Size() / 4096 }
	run(writer, "CREATE TABLE t (b); INSERT INTO t VALUES (1)")
	expect.Equal(t, run(reader, "BEGIN; SELECT count(*) FROM t"), "1")
	run(writer, "BEGIN; INSERT INTO t VALUES (2)")
	_ = wantCode(t, db, "INSERT INTO t VALUES (3)", 5)
	run(writer, "COMMIT; "+sqltest.Fill(100, 3000))
	_ = wantCode(t, reader, "INSERT INTO t VALUES (3)", 517)

	// The reader holds the checkpoint back at its three frames.
	expect.Equal(t, run(writer, "PRAGMA wal_checkpoint(PASSIVE)"), "0|106|3")
	for _, mode := range []string{"FULL", "RESTART", "TRUNCATE"} {
		expect.Equal(t, run(writer, "PRAGMA wal_checkpoint("+mode+")"), "1|106|3")
	}
	expect.Equal(t, run(reader, "SELECT count(*) FROM t"), "1")
	expect.Equal(t, fileSize(), 2)
	expect.Equal(t, run(reader, "COMMIT; BEGIN; SELECT count(*) FROM t"), "102")
	expect.Equal(t, run(writer, "PRAGMA wal_checkpoint(FULL)"), "0|106|106")
	expect.Equal(t, run(writer, "PRAGMA wal_checkpoint(RESTART)"), "1|106|106")
	expect.Equal(t, run(reader, "SELECT sum(length(b)) FROM t"), "300002")
	expect.Equal(t, run(reader, "COMMIT; PRAGMA wal_checkpoint(TRUNCATE)"), "0|0|0")

	run(writer, sqltest.Fill(1100, 3000))
	expect.Equal(t, fileSize() > 1100, true) // the automatic checkpoint
	run(writer, "DELETE FROM t; VACUUM; PRAGMA wal_checkpoint")
	expect.Equal(t, fileSize(), 2)
}

func TestTransactionFarLargerThanTheCaches(t *testing.T) {
	defer expect.Recover(t)
	store := expect.Must(walstore.Open(t.TempDir(), walstore.WithCacheSize(1<<20), walstore.WithSegmentSize(2<<20), walstore.WithMaxEntrySize(1<<20)))
	defer store.Close()
	db := open(t, newPath(t)+"?_pragma=cache_size(10)", libsql.WithStore(store), libsql.WithVFS("unix-excl"))
	conn := session(t, db)
	run(conn, "CREATE TABLE t (b); BEGIN;"+sqltest.Fill(10_000, 3000)+"SAVEPOINT s; UPDATE t SET b = zeroblob(2000); ROLLBACK TO s")
	expect.Equal(t, run(db, "SELECT count(*) FROM t"), "0")
	expect.Equal(t, run(conn, "COMMIT; SELECT sum(length(b)), (SELECT * FROM pragma_integrity_check) FROM t"), "30000000|ok")
	expect.OK(errors.Join(conn.Close(), db.Close()))
	expect.Equal(t, store.Logs()[0].Entries, 0)
}

func TestSynchronousAndTheSuperFrame(t *testing.T) {
	defer expect.Recover(t)
	store := expect.Must(walstore.Open(t.TempDir(), walstore.WithDurability(walstore.WriteOnly), walstore.WithSyncEvery(1<<30, 1<<62)))
	defer store.Close()
	path := newPath(t)
	db := open(t, path+"?_compress=zstd", libsql.WithStore(store))
	conn := session(t, db)
	run(conn, "CREATE TABLE t (b); CREATE TABLE u (b)")
	for _, tc := range []struct {
		pragma string
		syncs  uint64
	}{{"", 3}, {"PRAGMA synchronous=NORMAL", 0}} {
		run(conn, tc.pragma)
		before := store.Stats().Syncs
		run(conn, strings.Repeat("INSERT INTO t VALUES (zeroblob(3000));", 3))
		expect.Equal(t, store.Stats().Syncs-before, tc.syncs)
	}
	var last walstore.Chunk
	frames := 0
	for c, err := range store.Chunks() {
		expect.OK(err)
		if c.SuperFrame.Database != nil {
			last = c
			frames += len(c.Records) - 1
		}
	}
	state, end := last.SuperFrame.Database, last.Records[len(last.Records)-1]
	expect.Equal(t, fmt.Sprint(state.PageCount, "|", state.SchemaCookie), run(conn, "SELECT * FROM pragma_page_count, pragma_schema_version"))
	expect.Equal(t, run(conn, "PRAGMA wal_checkpoint"), fmt.Sprintf("0|%d|%[1]d", frames))
	expect.Equal(t, int(state.MaxFrame), frames)
	expect.Equal(t, end.Compressed && end.Size < 500 && end.Commit == state.PageCount, true)
	expect.OK(errors.Join(conn.Close(), db.Close()))
	expect.Equal(t, uint32(expect.Must(os.ReadFile(path))[27]), state.ChangeCounter)
}

func TestStreamedFramesRebuildTheDatabase(t *testing.T) {
	defer expect.Recover(t)
	path := newPath(t)
	connector := expect.Must(libsql.NewConnector(path + "?_pragma=wal_autocheckpoint(20)&_pragma=cache_size(5)"))
	db := sql.OpenDB(connector)
	defer db.Close()
	run(db, "CREATE TABLE t (b)")

	var replica []byte
	var next uint64
	streamCtx, cancel := context.WithCancel(ctx)
	defer cancel()
	for f, err := range connector.Follow(streamCtx, 0) {
		if next == 0 {
			// The stream is running, so checkpoints keep what it has yet to read.
			next = 1
			run(db, sqltest.Fill(600, 3000)+"BEGIN;"+sqltest.Fill(600, 3000)+"ROLLBACK; DELETE FROM t WHERE rowid > 50; VACUUM")
		}
		if err != nil {
			expect.Is(t, err, context.Canceled)
			break
		}
		replica = append(replica, make([]byte, max(0, int(f.Page)*4096-len(replica)))...)
		copy(replica[(f.Page-1)*4096:], f.Data)
		if f.Commit != 0 {
			replica, next = replica[:f.Commit*4096], f.Position+1
			if next == expect.Must(connector.Position()) {
				cancel()
			}
		}
	}
	run(db, "PRAGMA wal_checkpoint(TRUNCATE)")
	failures := 0
	for _, err := range connector.Frames(ctx, 1) {
		expect.Is(t, err, walstore.ErrDeleted)
		failures++
	}
	expect.OK(db.Close())
	expect.Equal(t, failures == 1 && bytes.Equal(replica, expect.Must(os.ReadFile(path))), true)
}
