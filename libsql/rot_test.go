//go:build cgo

package libsql_test

import (
	"bytes"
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
	"time"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/dbfile"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rig"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/sqltest"
	"github.com/walstore/walstore/libsql"
	"github.com/walstore/walstore/libsql/internal/settings"
	"github.com/walstore/walstore/libsql/internal/sqlite"
	"github.com/walstore/walstore/libsql/internal/wal"
	"github.com/walstore/walstore/recovery"
)

// twoTables fills t with rows that overflow their pages, and gives u one row.
var twoTables = "CREATE TABLE u (s); INSERT INTO u VALUES ('a marker'); CREATE TABLE t (b);" + sqltest.Fill(3, 6000)

const readAll = "SELECT (SELECT group_concat(hex(b)) FROM t), s FROM u"

func tablePath(path string) string {
	return filepath.Join(path+dbfile.StoreSuffix, dbfile.TableName(dbfile.OwnLog))
}

// closedDatabase runs a script on a new database, and closes it.
func closedDatabase(t *testing.T, script string) (path string) {
	path = newPath(t)
	db := open(t, path)
	run(db, script)
	expect.OK(db.Close())
	return path
}

// rotMarker flips a bit of the row in u, which is on page 2.
func rotMarker(path string) {
	rig.Rot(path, int64(bytes.Index(expect.Must(os.ReadFile(path)), []byte("a marker"))))
}

func wantDamagedPage(t *testing.T, s sqltest.Session, query string, page int) {
	t.Helper()
	got, err := try(s, query)
	if !errors.Is(err, walstore.ErrCorrupt) || !strings.Contains(err.Error(), fmt.Sprintf("page %d ", page)) {
		t.Fatalf("%.40s gives %.40q and %v, and not damage to page %d", query, got, err, page)
	}
}

func TestRotInAnyPageIsReported(t *testing.T) {
	for _, pageSize := range []int{1024, 4096} {
		t.Run(fmt.Sprint(pageSize), func(t *testing.T) {
			defer expect.Recover(t)
			path := closedDatabase(t, fmt.Sprintf("PRAGMA page_size=%d;", pageSize)+twoTables)
			db := open(t, path+"?_pragma=mmap_size(1000000)")
			want := run(db, readAll)
			// Each statement gets a new connection, with an empty cache.
			db.SetMaxIdleConns(0)
			for page := 1; page <= len(expect.Must(os.ReadFile(path)))/pageSize; page++ {
				offset := int64(page*pageSize - 1 - page*7)
				rig.Rot(path, offset)
				wantDamagedPage(t, db, readAll, page)
				wantDamagedPage(t, db, fmt.Sprintf("VACUUM INTO '%s'", newPath(t)), page)
				rig.Rot(path, offset)
			}
			expect.Equal(t, run(db, readAll), want)
		})
	}
}

func TestRotInTheHeaderIsReported(t *testing.T) {
	defer expect.Recover(t)
	path := closedDatabase(t, twoTables)
	for _, offset := range []int64{0, 16, 18, 19, 20, 27, 31, 43, 55, 95} {
		rig.Rot(path, offset)
		for _, name := range []string{path + "?mode=ro", path} {
			db := open(t, name)
			wantDamagedPage(t, db, readAll, 1)
			expect.OK(db.Close())
		}
		rig.Rot(path, offset)
	}
	expect.Equal(t, run(open(t, path), "SELECT s FROM u"), "a marker")
}

func TestRottedPageStaysReportedWhileTheRestIsUsed(t *testing.T) {
	defer expect.Recover(t)
	path := closedDatabase(t, twoTables)
	rotMarker(path)
	for round := range 2 {
		db := open(t, path)
		expect.Equal(t, run(db, "INSERT INTO t VALUES (1); PRAGMA wal_checkpoint; SELECT count(*) FROM t"), fmt.Sprint(4+round))
		wantDamagedPage(t, db, "SELECT * FROM u", 2)
		wantDamagedPage(t, db, "INSERT INTO u VALUES (1)", 2)
		// Outside WAL mode nothing would be verified, and the way back would record the damage as sound.
		wantDamagedPage(t, db, "PRAGMA journal_mode=DELETE", 2)
		wantDamagedPage(t, db, "SELECT * FROM u", 2)
		expect.OK(db.Close())

		db = open(t, path+"?_locking_mode=EXCLUSIVE")
		wantDamagedPage(t, db, "SELECT * FROM u", 2)
		expect.OK(db.Close())
	}
	crash(t, "walstore", path, "INSERT INTO t VALUES (2)")
	for _, name := range []string{path + "?mode=ro", path} {
		db := open(t, name)
		expect.Equal(t, run(db, "SELECT count(*) FROM t"), "6")
		wantDamagedPage(t, db, "SELECT * FROM u", 2)
	}
}

func TestRestOfADamagedTableThatCallsACorrectedFunctionCanBeRead(t *testing.T) {
	defer expect.Recover(t)
	path := closedDatabase(t, `CREATE TABLE t (id INTEGER PRIMARY KEY, b, CHECK (floor(id) > 0)); CREATE INDEX i ON t (ceil(id));
		INSERT INTO t SELECT value, iif(value = 5, 'a marker', '') || hex(randomblob(1500)) FROM generate_series(1, 9)`)
	rotMarker(path)
	db := open(t, path)
	const before = "SELECT count(*) FROM t WHERE id < 3"
	// The index cannot be compared with the table, and so may hold other results.
	_, err := try(db, before)
	expect.Is(t, err, walstore.ErrCorrupt)
	expect.Equal(t, run(db, "DROP INDEX i;"+before), "2")
	_, err = try(db, "SELECT b FROM t")
	expect.Is(t, err, walstore.ErrCorrupt)
}

func TestLockedFileIsNotAdoptedWhateverItsTime(t *testing.T) {
	defer expect.Recover(t)
	path := closedDatabase(t, twoTables)
	db := open(t, path)
	db.SetMaxIdleConns(0)
	run(db, readAll)
	rotMarker(path)
	expect.OK(os.Chtimes(path, time.Time{}, time.Now().Add(time.Hour)))
	wantDamagedPage(t, db, "SELECT * FROM u", 2)
	expect.Equal(t, run(db, "INSERT INTO t VALUES (1); PRAGMA wal_checkpoint; SELECT count(*) FROM t"), "4")
	wantDamagedPage(t, db, "SELECT * FROM u", 2)
}

func TestReadingPagesOfTheFileAllocatesNothing(t *testing.T) {
	defer expect.Recover(t)
	const pages = 1000
	conn := session(t, open(t, closedDatabase(t, "CREATE TABLE t (b);"+sqltest.Fill(pages, 3000))+"?_cache_size=10"))
	if allocations := testing.AllocsPerRun(3, func() { run(conn, "SELECT count(*) FROM t") }); allocations > pages/2 {
		t.Fatalf("%v allocations for %d pages", allocations, pages)
	}
}

func TestCheckpointReplacesARottedPage(t *testing.T) {
	defer expect.Recover(t)
	path := closedDatabase(t, twoTables)
	db := open(t, path)
	run(db, "INSERT INTO u VALUES ('more')")
	rotMarker(path)
	expect.OK(db.Close())
	// Only a sum that the old content has not entered can vouch for a new table.
	expect.OK(os.Remove(tablePath(path)))
	expect.Equal(t, run(open(t, path), "SELECT s FROM u"), "a marker more")
}

func TestLostOrDamagedTableIsHarmless(t *testing.T) {
	for _, pageSize := range []int{512, 4096} {
		for name, spoil := range map[string]func(table string, stale []byte){
			"stale":  func(table string, stale []byte) { expect.OK(os.WriteFile(table, stale, 0o600)) },
			"rotted": func(table string, _ []byte) { rig.Rot(table, 4096+512+9) },
			"torn":   func(table string, _ []byte) { expect.OK(os.Truncate(table, 4096+700)) },
			"gone":   func(table string, _ []byte) { expect.OK(os.Remove(table)) },
		} {
			t.Run(fmt.Sprint(name, pageSize), func(t *testing.T) {
				defer expect.Recover(t)
				path := closedDatabase(t, fmt.Sprintf("PRAGMA page_size=%d;", pageSize)+twoTables+sqltest.Fill(100, pageSize))
				stale := expect.Must(os.ReadFile(tablePath(path)))
				db := open(t, path)
				want := run(db, "UPDATE t SET b = randomblob(length(b));"+readAll)
				expect.OK(db.Close())

				spoil(tablePath(path), stale)
				db = open(t, path)
				expect.Equal(t, run(db, readAll), want)
				expect.OK(db.Close())

				spoil(tablePath(path), stale)
				rotMarker(path)
				db = open(t, path)
				if name != "gone" {
					wantDamagedPage(t, db, "SELECT * FROM u", 2)
					expect.Equal(t, run(db, "SELECT count(*) FROM t"), "103")
					return
				}
				_, err := try(db, "SELECT * FROM u")
				expect.Is(t, err, walstore.ErrCorrupt)
				expect.OK(db.Close())
				db = open(t, path+"?_locking_mode=EXCLUSIVE")
				_, err = try(db, "SELECT * FROM u")
				expect.Is(t, err, walstore.ErrCorrupt)
				expect.OK(db.Close())
				// This is the error's advice.
				expect.OK(os.Chtimes(path, time.Time{}, time.Now()))
				expect.Equal(t, run(open(t, path), "SELECT count(*) FROM t"), "103")
			})
		}
	}
}

func TestAnotherProgramsWritesAreNotTakenForRot(t *testing.T) {
	defer expect.Recover(t)
	path := closedDatabase(t, twoTables)
	// This changes neither the size nor the header, and follows each close at once.
	for i := range 10 {
		other := open(t, path, libsql.WithStockWAL())
		run(other, "UPDATE u SET s = ?", fmt.Sprint("marker ", i))
		expect.OK(other.Close())
		db := open(t, path)
		expect.Equal(t, run(db, "UPDATE t SET b = randomblob(6000) WHERE rowid = 1; SELECT s FROM u"), fmt.Sprint("marker ", i))
		expect.OK(db.Close())
	}
	// This keeps the size and the time, and shows in the change counter.
	before := expect.Must(os.Stat(path))
	other := open(t, path, libsql.WithStockWAL())
	run(other, "UPDATE u SET s = 'replaced'; PRAGMA user_version=7")
	expect.OK(errors.Join(other.Close(), os.Chtimes(path, time.Time{}, before.ModTime())))
	expect.Equal(t, run(open(t, path), "SELECT s FROM u"), "replaced")
}

// TestSalvage follows the steps in docs/libsql.md.
func TestSalvage(t *testing.T) {
	defer expect.Recover(t)
	path := closedDatabase(t, twoTables)
	crash(t, "walstore", path, "INSERT INTO t VALUES ('only in the store')")
	rotMarker(path)

	rescued := newPath(t)
	db := open(t, path)
	run(session(t, db), "ATTACH ? AS new; CREATE TABLE new.t (b); INSERT INTO new.t SELECT * FROM main.t; DETACH new", rescued)
	expect.OK(db.Close())
	expect.Equal(t, run(open(t, rescued), "SELECT count(*) FROM t"), "4")

	copied := newPath(t)
	expect.OK(os.WriteFile(copied, expect.Must(os.ReadFile(path)), 0o600))
	expect.Equal(t, once(t, copied, "SELECT count(*), (SELECT s FROM u) FROM t"), "4|` marker")

	// This spoils the type of the page, so that SQLite cannot read it.
	rig.Rot(copied, 4096)
	dump, loaded := filepath.Join(t.TempDir(), "dump.sql"), newPath(t)
	shell(t, copied, ".output "+dump, ".dump")
	script := strings.Replace(string(expect.Must(os.ReadFile(dump))), "ROLLBACK; -- due to errors", "COMMIT;", 1)
	expect.Equal(t, once(t, loaded, script+"SELECT count(*) FROM t"), "4")
}

func TestScrubFindsRot(t *testing.T) {
	defer expect.Recover(t)
	found := make(chan error, 10)
	store := expect.Must(walstore.Open(t.TempDir(), walstore.WithScrubRate(1<<30), walstore.WithListener(func(e walstore.Event) {
		if e.Kind == walstore.EventDamage {
			found <- e.Err
		}
	})))
	defer store.Close()
	path := newPath(t)
	connect := func() *sql.DB { return open(t, path, libsql.WithStore(store)) }
	db := connect()
	run(db, twoTables)
	expect.OK(db.Close())
	rotMarker(path)
	db = connect()
	defer db.Close()
	run(db, "SELECT count(*) FROM t")
	select {
	case err := <-found:
		damage, _ := errors.AsType[*walstore.CorruptError](err)
		expect.Equal(t, damage.File+fmt.Sprint(damage.Offset), expect.Must(filepath.EvalSymlinks(path))+"4096")
	case <-time.After(time.Minute):
		t.Fatal("the scrub has found nothing")
	}
}

func TestDroppingALogRemovesItsHashes(t *testing.T) {
	defer expect.Recover(t)
	dir, path := t.TempDir(), newPath(t)
	store := expect.Must(walstore.Open(dir))
	defer store.Close()
	db := open(t, path, libsql.WithStore(store))
	run(db, twoTables)
	expect.OK(db.Close())
	tables := func() int { return len(expect.Must(filepath.Glob(filepath.Join(dir, "PAGES-*")))) }
	expect.Equal(t, tables(), 1)
	expect.OK(store.DropLog("libsql:" + filepath.Base(path)))
	expect.Equal(t, tables(), 0)
}

// checked returns the reasons for the damage that a check of a store finds.
func checked(dir string) (reasons string) {
	for _, damage := range expect.Must(recovery.Check(dir)).Damage {
		reasons += damage.Reason
	}
	return reasons
}

func TestCheckFindsRot(t *testing.T) {
	defer expect.Recover(t)
	const pageTwo = "page 2 of the database does not match its hash"
	path := closedDatabase(t, twoTables)
	dir := path + dbfile.StoreSuffix
	expect.Equal(t, checked(dir), "")
	other := open(t, path, libsql.WithStockWAL())
	run(other, "INSERT INTO t VALUES (1)")
	expect.OK(other.Close())
	expect.Equal(t, checked(dir), "")

	crash(t, "walstore", path, "INSERT INTO t VALUES (2)")
	expect.Equal(t, checked(dir), "")
	expect.OK(os.Rename(path, path+".away"))
	expect.Equal(t, checked(dir), "the database file is missing")
	expect.OK(os.Rename(path+".away", path))
	rotMarker(path)
	expect.Equal(t, checked(dir), pageTwo)
	db := open(t, path)
	expect.OK(errors.Join(db.Ping(), db.Close()))
	expect.Equal(t, checked(dir), pageTwo)
	expect.OK(os.Remove(tablePath(path)))
	expect.Equal(t, strings.Contains(checked(dir), "does not match its checksum"), true)

	dir, path = t.TempDir(), newPath(t)
	store := expect.Must(walstore.Open(dir))
	db = open(t, path, libsql.WithStore(store))
	run(db, twoTables)
	expect.OK(errors.Join(db.Close(), store.Close()))
	expect.Equal(t, checked(dir), "")
	rotMarker(path)
	expect.Equal(t, checked(dir), pageTwo)
}

func TestCheckBesideCheckpointsRaisesNoFalseAlarm(t *testing.T) {
	for _, pageSize := range []int{1024, 4096} {
		t.Run(fmt.Sprint(pageSize), func(t *testing.T) { checkBesideCheckpoints(t, pageSize) })
	}
}

func checkBesideCheckpoints(t *testing.T, pageSize int) {
	defer expect.Recover(t)
	path := closedDatabase(t, fmt.Sprintf("PRAGMA page_size=%d;", pageSize)+twoTables+sqltest.Fill(300, 3000))
	db := open(t, path+"?_pragma=wal_autocheckpoint(20)")
	var stop atomic.Bool
	var commits atomic.Int32
	writer := make(chan error, 1)
	go func() {
		var err error
		for err == nil && !stop.Load() {
			_, err = db.Exec("UPDATE t SET b = randomblob(3000) WHERE rowid % 30 = ?", commits.Add(1)%30)
		}
		writer <- err
	}()
	for checks := 0; len(writer) == 0 && (checks < 10 || commits.Load() < 100); checks++ {
		if reasons := checked(path + dbfile.StoreSuffix); reasons != "" {
			t.Error(reasons)
		}
	}
	stop.Store(true)
	expect.OK(<-writer)
}

func TestPowerCutsDuringCheckpointsKeepRotKnown(t *testing.T) {
	defer expect.Recover(t)
	path, disk := newPath(t), simfs.New()
	store := expect.Must(simStore(disk))
	defer store.Close()
	db := open(t, path, libsql.WithStore(store))
	run(db, twoTables+sqltest.Fill(30, 3000))
	expect.OK(db.Close())
	rotMarker(path)
	disk.Replace("/db", expect.Must(os.ReadFile(path)))
	db = openWith(t, sqlite.Config{Store: store, Settings: settings.Settings{Path: path}, WrapFile: func(f wal.File) wal.File {
		return mirror{f, expect.Must(disk.Open("/db", directio.Write|directio.Cached))}
	}})

	type image struct {
		disk     *simfs.FS
		modified time.Time
		rows     string
	}
	var mu sync.Mutex
	var images []image
	rng := rand.New(rand.NewPCG(3, 3))
	for _, change := range []string{sqltest.Fill(70, 3000), "UPDATE t SET b = randomblob(3000) WHERE rowid % 9 = 0;"} {
		const digest = "SELECT count(*), sum(unicode(hex(b)) * rowid) FROM t"
		rows := run(db, change+digest)
		disk.SetHook(func(op simfs.Op, _ string) error {
			mu.Lock()
			defer mu.Unlock()
			if op != simfs.Read && op != simfs.Open {
				images = append(images, image{disk.PowerCut(rng), expect.Must(os.Stat(path)).ModTime(), rows})
			}
			return nil
		})
		run(db, "PRAGMA wal_checkpoint")
		disk.SetHook(nil)
		mu.Lock()
		cuts := images
		images = nil
		mu.Unlock()
		expect.Equal(t, len(cuts) > 5, true)
		refusals := 0
		for _, im := range cuts {
			copied := filepath.Join(t.TempDir(), filepath.Base(path))
			expect.OK(os.WriteFile(copied, im.disk.Contents("/db"), 0o600))
			expect.OK(os.Chtimes(copied, time.Time{}, im.modified))
			table := expect.Must(dbfile.Load(dbfile.Config{
				FS: im.disk, Path: "/store/" + dbfile.TableName("libsql:"+filepath.Base(path)), ReadOnly: true, PageSize: 4096}, 2))
			hashWasGarbled := expect.Must(table.Hash(2)) == 0
			table.Close()
			store := expect.Must(simStore(im.disk))
			recovered := open(t, copied, libsql.WithStore(store))
			if hashWasGarbled {
				// Nothing tells which page has rotted, so the file is refused. Without the rot it opens.
				expect.Is(t, recovered.Ping(), walstore.ErrCorrupt)
				refusals++
				rig.Rot(copied, int64(bytes.Index(im.disk.Contents("/db"), []byte("` marker"))))
			} else {
				wantDamagedPage(t, recovered, "SELECT * FROM u", 2)
			}
			expect.Equal(t, run(recovered, digest), im.rows)
			expect.OK(errors.Join(recovered.Close(), store.Close()))
		}
		// Only a cut between the table's write and its sync can garble a hash.
		expect.Equal(t, refusals < len(cuts), true)
	}
}
