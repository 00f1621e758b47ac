//go:build cgo

package libsql_test

import (
	"bytes"
	"database/sql"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/dbfile"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rig"
	"github.com/walstore/walstore/internal/testkit/sqltest"
	"github.com/walstore/walstore/libsql"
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
	expect.Equal(t, run(open(t, copied), "SELECT count(*), (SELECT s FROM u) FROM t"), "4|` marker")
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
