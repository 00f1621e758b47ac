//go:build cgo

package libsql_test

import (
	"database/sql"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/libsql"
	"github.com/walstore/walstore/libsql/internal/settings"
	"github.com/walstore/walstore/libsql/internal/sqlite"
	"github.com/walstore/walstore/libsql/internal/wal"
)

// pausedDB is a database whose next sync the test can pause, and then let succeed or fail. It runs
// in a synctest bubble, so the test can tell when other calls have gone as far as they can.
type pausedDB struct {
	*sql.DB
	t     *testing.T
	store *walstore.Store
	// While pausing is set, a sync sends on reached and then takes its result from results.
	pausing atomic.Bool
	reached chan struct{}
	results chan error
}

func newPausedDB(t *testing.T) *pausedDB {
	db := &pausedDB{t: t, reached: make(chan struct{}), results: make(chan error)}
	disk := simfs.New()
	disk.SetHook(func(op simfs.Op, path string) error {
		if op != simfs.Sync || !strings.HasSuffix(path, ".seg") || !db.pausing.Swap(false) {
			return nil
		}
		db.reached <- struct{}{}
		return <-db.results
	})
	db.store = expect.Must(simStore(disk))
	t.Cleanup(func() { _ = db.store.Close() })
	db.DB = open(t, newPath(t)+"?_txlock=immediate&_busy_timeout=60000", libsql.WithStore(db.store))
	run(session(t, db.DB), "CREATE TABLE t (k UNIQUE); INSERT INTO t VALUES (0)")
	// If the test stops with a sync paused, closing the database would wait for it.
	t.Cleanup(func() { close(db.results) })
	return db
}

func (db *pausedDB) exec(query string) <-chan error {
	return later(db.t, func() error {
		_, err := db.Exec(query)
		return err
	})
}

// pauseInSync starts a write, and returns once its commit is pending and in its sync.
func (db *pausedDB) pauseInSync(query string) <-chan error {
	db.pausing.Store(true)
	done := db.exec(query)
	<-db.reached
	return done
}

// commitBehind runs a write on top of the pending commits, and starts its commit.
func (db *pausedDB) commitBehind(query string) <-chan error {
	tx := expect.Must(db.Begin())
	expect.Must(tx.Exec(query))
	return later(db.t, tx.Commit)
}

func TestWritersShareASyncAndReadersWaitForIt(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		db := newPausedDB(t)
		before := db.store.Stats().Syncs
		commits := []<-chan error{db.pauseInSync("INSERT INTO t VALUES (1)")}
		for range 10 {
			commits = append(commits, db.commitBehind("INSERT INTO t SELECT max(k) + 1 FROM t"))
		}
		wantWaiting(t, commits...)
		expect.Equal(t, run(db, "SELECT max(k) FROM t"), "0")
		db.results <- nil
		for _, commit := range commits {
			expect.OK(<-commit)
		}
		expect.Equal(t, db.store.Stats().Syncs-before, 2)
		expect.Equal(t, run(db, "SELECT count(*), max(k) FROM t"), "12|11")
	})
}

func TestNoCallerLearnsOfACommitThatThenFails(t *testing.T) {
	defer expect.Recover(t)
	inTx := func(use func(*sql.Tx) error) func(*pausedDB) error {
		return func(db *pausedDB) error {
			tx := expect.Must(db.Begin())
			defer tx.Rollback()
			return use(tx)
		}
	}
	for name, call := range map[string]func(*pausedDB) error{
		"commit":           func(db *pausedDB) error { return <-db.exec("INSERT INTO t VALUES (2)") },
		"large commit":     func(db *pausedDB) error { return <-db.exec("INSERT INTO t VALUES (zeroblob(2000000))") },
		"write of nothing": func(db *pausedDB) error { return <-db.exec("INSERT OR IGNORE INTO t VALUES (1)") },
		"constraint":       func(db *pausedDB) error { return <-db.exec("INSERT INTO t VALUES (1)") },
		"returning": func(db *pausedDB) error {
			return db.QueryRow("UPDATE t SET k = -k RETURNING k").Scan(new(int))
		},
		"read under the lock": inTx(func(tx *sql.Tx) error { return tx.QueryRow("SELECT max(k) FROM t").Scan(new(int)) }),
		"empty transaction":   inTx((*sql.Tx).Commit),
		"rows affected": inTx(func(tx *sql.Tx) error {
			_, err := expect.Must(tx.Exec("DELETE FROM t WHERE k = 1")).RowsAffected()
			return err
		}),
	} {
		t.Run(name, func(t *testing.T) {
			defer expect.Recover(t)
			synctest.Test(t, func(t *testing.T) {
				defer expect.Recover(t)
				failCommitUnder(t, call)
			})
		})
	}
}

var errBrokenDisk = errors.New("input/output error")

// failCommitUnder fails a pending commit once a call waits for it. The call must fail too.
func failCommitUnder(t *testing.T, call func(*pausedDB) error) {
	db := newPausedDB(t)
	first := db.pauseInSync("INSERT INTO t VALUES (1)")
	second := later(t, func() error { return call(db) })
	wantWaiting(t, first, second)
	db.results <- errBrokenDisk
	expect.Is(t, <-first, errBrokenDisk)
	expect.Is(t, <-second, errBrokenDisk)
	// The next commit has the failed one's index, and no cache may confuse the two.
	run(db, "INSERT INTO t VALUES (5)")
	for range 3 {
		expect.Equal(t, run(session(t, db.DB), "SELECT k FROM t ORDER BY +k"), "0 5")
	}
}

func TestNoWriterBuildsOnASchemaThatMayBeTakenBack(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		db := newPausedDB(t)
		create := db.pauseInSync("CREATE TABLE u (a)")
		begin := later(t, func() error { return expect.Must(db.Begin()).Rollback() })
		wantWaiting(t, create, begin)
		db.results <- nil
		expect.OK(errors.Join(<-create, <-begin))
	})
}

// cutPowerAmongWriters cuts the power before every call while writers overlap. Each
// cut must leave all that a COMMIT had acknowledged or a reader had seen.
func cutPowerAmongWriters(t *testing.T, skipSyncs bool) (failure error) {
	const writers, each = 8, 20
	path, disk := filepath.Join(t.TempDir(), "db"), simfs.New()
	seed := open(t, path, libsql.WithStockWAL())
	run(seed, "CREATE TABLE t (k INTEGER PRIMARY KEY, b); CREATE TABLE total (n); INSERT INTO total VALUES (0)")
	expect.OK(seed.Close())
	disk.Replace("/db", expect.Must(os.ReadFile(path)))
	store := expect.Must(simStore(disk))
	defer store.Close()
	db := sql.OpenDB(expect.Must(sqlite.NewConnector(sqlite.Config{
		Store:    store,
		Settings: settings.Settings{Path: path, BusyTimeout: time.Minute, Pragmas: []string{"wal_autocheckpoint=60"}},
		WrapFile: func(f wal.File) wal.File {
			return mirror{f, expect.Must(disk.Open("/db", directio.Write|directio.Cached))}
		},
	})))
	db.SetMaxIdleConns(writers)

	// Rows are numbered in the order of their commits, so one number says what is known.
	type image struct {
		disk  *simfs.FS
		known int64
	}
	var mu sync.Mutex
	var known int64
	var images []image
	rng := rand.New(rand.NewPCG(2, 2))
	disk.SetHook(func(op simfs.Op, path string) error {
		if op == simfs.Sync {
			time.Sleep(time.Millisecond) // a slow disk, so that commits share syncs
		}
		mu.Lock()
		defer mu.Unlock()
		if op != simfs.Read && op != simfs.Open {
			images = append(images, image{disk.PowerCut(rng), known})
		}
		if op == simfs.Sync && skipSyncs && strings.HasSuffix(path, ".seg") {
			return simfs.ErrSkip
		}
		return nil
	})
	learn := func(n int64) {
		mu.Lock()
		defer mu.Unlock()
		known = max(known, n)
	}
	var wg sync.WaitGroup
	for w := range writers {
		wg.Go(func() {
			defer expect.Recover(t)
			for i := range each {
				var seen int64
				expect.OK(db.QueryRow("SELECT n FROM total").Scan(&seen))
				learn(seen)
				result := expect.Must(db.Exec("BEGIN; UPDATE total SET n = n + 1; INSERT INTO t SELECT n, randomblob(?) FROM total; COMMIT", (w+i)%4*2000))
				learn(expect.Must(result.LastInsertId()))
			}
		})
	}
	wg.Wait()
	if syncs := store.Stats().Syncs; syncs >= writers*each {
		t.Errorf("%d syncs for %d commits", syncs, writers*each)
	}
	expect.OK(errors.Join(db.Close(), store.Close()))

	t.Log(len(images), "crash states")
	for _, im := range images {
		expect.OK(os.WriteFile(path, im.disk.Contents("/db"), 0o600))
		store, err := simStore(im.disk)
		if err != nil {
			return err
		}
		db := sql.OpenDB(expect.Must(libsql.NewConnector(path, libsql.WithStore(store))))
		got, err := try(db, "SELECT n >= ?, n = (SELECT count(*) FROM t), (SELECT * FROM pragma_integrity_check) FROM total", im.known)
		if err := errors.Join(err, db.Close(), store.Close()); err != nil || got != "1|1|ok" {
			return fmt.Errorf("with %d commits known: %s: %w", im.known, got, err)
		}
	}
	return nil
}

func TestPowerCutsWhileWritersShareSyncs(t *testing.T) {
	defer expect.Recover(t)
	expect.OK(cutPowerAmongWriters(t, false))
	if cutPowerAmongWriters(t, true) == nil {
		t.Error("nothing showed that the log was never synced")
	}
}

func TestWaitingForTheLockChangesNothingOnTheConnection(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		db := open(t, newPath(t))
		conn, holder := session(t, db), session(t, db)
		run(conn, `CREATE TABLE t (k PRIMARY KEY); CREATE TABLE child (k REFERENCES t);
		PRAGMA busy_timeout=7777; INSERT INTO t VALUES (10), (11), (12)`)
		for _, script := range []string{
			"INSERT INTO t VALUES (changes())",
			"PRAGMA defer_foreign_keys=1; BEGIN IMMEDIATE; INSERT INTO child VALUES (4); INSERT INTO t VALUES (4); COMMIT",
		} {
			run(holder, "BEGIN IMMEDIATE")
			waiting := later(t, func() error {
				_, err := try(conn, script)
				return err
			})
			wantWaiting(t, waiting)
			run(holder, "COMMIT")
			expect.OK(<-waiting)
		}
		expect.Equal(t, run(conn, "SELECT k FROM t WHERE k < 10")+" "+run(conn, "PRAGMA busy_timeout"), "3 4 7777")
	})
}
