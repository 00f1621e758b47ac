//go:build cgo

package libsql_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/sqltest"
	"github.com/walstore/walstore/libsql"
)

// namesIn returns the names in a directory, separated by spaces.
func namesIn(dir string) string {
	var names []string
	for _, entry := range expect.Must(os.ReadDir(dir)) {
		names = append(names, entry.Name())
	}
	return strings.Join(names, " ")
}

func wantRefusal(t *testing.T, err error, mention string) {
	t.Helper()
	if !errors.Is(err, walstore.ErrInvalid) || !strings.Contains(err.Error(), mention) {
		t.Errorf("got %v, want a refusal that mentions %q", err, mention)
	}
}

func TestSettingsTakeEffectOnEveryConnection(t *testing.T) {
	for _, c := range []struct{ settings, query, want string }{
		{"", "SELECT * FROM pragma_foreign_keys, pragma_synchronous, pragma_journal_mode", "1|2|wal"},
		{"_fk=0", "PRAGMA foreign_keys", "0"},
		{"_foreign_keys=1&_foreign_keys=OFF", "PRAGMA foreign_keys", "0"},
		{"_timeout=123", "PRAGMA busy_timeout", "123"},
		{"_busy_timeout=-1", "PRAGMA busy_timeout", "0"},
		{"_journal_mode=WAL&_sync=NORMAL&cache=shared&mode=rwc", "SELECT * FROM pragma_journal_mode, pragma_synchronous", "wal|1"},
		{"_pragma=journal_mode(WAL)&_vacuum=incremental&_pragma=page_size(1024)",
			"SELECT * FROM pragma_journal_mode, pragma_auto_vacuum, pragma_page_size", "wal|2|1024"},
		{"_cslike=yes", "SELECT 'a' LIKE 'A'", "0"},
		{"_rt=t&_secure_delete=FAST", "SELECT * FROM pragma_recursive_triggers, pragma_secure_delete", "1|2"},
		{"_cache_size=-64000&_writable_schema=1", "SELECT * FROM pragma_cache_size, pragma_writable_schema", "-64000|1"},
		{"_ignore_check_constraints=1", "CREATE TEMP TABLE t (x CHECK (x > 1)); INSERT INTO t VALUES (0) RETURNING x", "0"},
		{"_query_only=1", "CREATE TABLE t (x)", "attempt to write a readonly database"},
		{"_dqs=1", `SELECT "text"`, "text"},
		{"_dqs=0", `SELECT "text"`, "no such column: text"},
		{"_defensive=1", "PRAGMA writable_schema=1; DELETE FROM sqlite_schema", "table sqlite_master may not be modified"},
	} {
		t.Run(c.settings, func(t *testing.T) {
			defer expect.Recover(t)
			db := open(t, newPath(t)+"?"+c.settings)
			for range 2 {
				got, err := try(session(t, db), c.query)
				if err != nil {
					got = err.Error()
				}
				expect.Equal(t, got, c.want)
			}
		})
	}
}

func TestLockingSettings(t *testing.T) {
	defer expect.Recover(t)
	db := open(t, newPath(t)+"?_locking=EXCLUSIVE")
	expect.Equal(t, run(db, "CREATE TABLE t (x); SELECT * FROM pragma_locking_mode, pragma_journal_mode"), "exclusive|wal")

	db = open(t, newPath(t)+"?_txlock=EXCLUSIVE&_timeout=0")
	tx := expect.Must(db.Begin())
	defer tx.Rollback()
	_ = wantCode(t, db, "CREATE TABLE t (x)", 5)
}

func TestForeignKeysAreDeferredInEveryTransaction(t *testing.T) {
	defer expect.Recover(t)
	db := open(t, newPath(t)+"?_defer_fk=1")
	run(db, "CREATE TABLE p (id INTEGER PRIMARY KEY); CREATE TABLE c (p REFERENCES p)")
	for id := range 3 {
		tx := expect.Must(db.Begin())
		run(tx, "INSERT INTO c VALUES (?)", id)
		if id < 2 {
			run(tx, "INSERT INTO p VALUES (?)", id)
		}
		expect.Equal(t, tx.Commit() == nil, id < 2)
	}
}

func TestStatementCacheIsBoundedAndFollowsTheSchema(t *testing.T) {
	defer expect.Recover(t)
	conn := session(t, open(t, newPath(t)+"?_stmt_cache_size=3"))
	run(conn, "CREATE TABLE t (x); INSERT INTO t VALUES (1), (2)")
	const count = "SELECT count(*), max(run) FROM sqlite_stmt"
	run(conn, count)
	expect.Equal(t, run(conn, count), "2|2")

	const all = "SELECT * FROM t"
	rows := expect.Must(conn.QueryContext(ctx, all))
	expect.Equal(t, run(conn, all), "1 2")
	for i := range 100 {
		expect.Equal(t, run(conn, fmt.Sprint("SELECT ? + ", i), 1), fmt.Sprint(i+1))
	}
	read := 0
	for rows.Next() {
		read++
	}
	expect.OK(rows.Err())
	expect.Equal(t, read, 2)
	expect.Equal(t, run(conn, "SELECT count(*) FROM sqlite_stmt"), "3")

	expect.Equal(t, run(conn, all), "1 2")
	run(conn, "ALTER TABLE t ADD y DEFAULT 5")
	expect.Equal(t, run(conn, all), "1|5 2|5")
}

func TestRefusalsNameTheSettingAndCreateNothing(t *testing.T) {
	defer expect.Recover(t)
	t.Chdir(t.TempDir())
	for name, mention := range map[string]string{
		"a.db?_fk=maybe": "_fk", "a.db?_sync=4": "_sync", "a.db?_loc=Mars/Olympus": "_loc", "a.db?_foreignkeys=1": "_foreignkeys",
		"a.db?_timeout=5s": "_timeout", "a.db?_pragma=%zz": "_pragma", "a.db?_auth_pass=secret": "_auth_pass",
		"a.db?_pragma=journal_mode(DELETE)":                  "journal_mode=delete",
		"a.db?_pragma=/**/main.'Journal_Mode' = \"OFF\"":     "journal_mode=off",
		"a.db?_pragma=cache_size=9;PRAGMA journal_mode=PERS": "journal_mode=pers",
		"a.db?_pragma=key('secret')":                         "does not encrypt",
		"a.db?_defensive=1&_writable_schema=on":              "_writable_schema",
		"file:a.db?immutable":                                "immutable", "a.db?immutable": "immutable", "file:a.db?other": "other",
		"file://a.db": "host", "file://elsewhere.invalid/a.db": "host", "file:a.db#top": "fragment",
		":memory:?_compress=zstd": "_compress", ":memory:?mode=ro": "mode=ro",
	} {
		db, err := sql.Open("walstore", name)
		if err == nil {
			expect.OK(db.Close())
		}
		wantRefusal(t, err, mention)
		expect.Equal(t, strings.Contains(fmt.Sprint(err), "secret"), false)
	}
	expect.Equal(t, namesIn("."), "")
}

func TestNamesMeanTheFileThatSQLiteWouldOpen(t *testing.T) {
	defer expect.Recover(t)
	for name, file := range map[string]string{
		"file:app.db?": "app.db", "app.db?": "app.db", "file:app.db?&_fk=0&": "app.db", "file:a%3Fb%23.db": "a?b#.db",
		"file://DIR/app.db": "app.db", "file://localhostDIR/app.db": "app.db", "file:/DIR/app.db": "app.db",
		"what?.db": "what?.db", "c#.db": "c#.db",
	} {
		dir := t.TempDir()
		t.Chdir(dir)
		db := open(t, strings.Replace(name, "DIR", dir, 1))
		run(db, "CREATE TABLE t (x)")
		expect.OK(db.Close())
		expect.Equal(t, namesIn(dir), file+" "+file+"-walstore")
	}

	// A file that got its name by mistake is not passed over.
	expect.OK(os.WriteFile("app.db?", nil, 0o600))
	_, err := sql.Open("walstore", "file:app.db?")
	wantRefusal(t, err, "file:app.db%3F")
}

func TestLayoutIsSetAfterWhatDoesNotTouchTheFile(t *testing.T) {
	defer expect.Recover(t)
	for _, script := range []string{
		"-- schema\nPRAGMA page_size=1024", "\ufeffPRAGMA page_size=1024", "/* a */ ; pragma /* b */ main . \"page_size\" (1024)",
		"PRAGMA foreign_keys=OFF; PRAGMA page_size=1024", "PRAGMA page_size; PRAGMA [page_size]=1024",
		"SELECT sqlite_version(); PRAGMA page_size=1024",
	} {
		conn := session(t, open(t, newPath(t)))
		run(conn, "-- nothing yet")
		run(conn, script)
		expect.Must(expect.Must(conn.PrepareContext(ctx, "/**/PRAGMA encoding='UTF-16le'")).Exec())
		run(conn, "\ufeff-- more\r\nPRAGMA auto_vacuum=2; CREATE TABLE t (x)")
		expect.Equal(t, run(conn, "SELECT * FROM pragma_page_size, pragma_encoding, pragma_auto_vacuum, pragma_journal_mode"), "1024|UTF-16le|2|wal")
	}
}

func TestDatabasesInMemory(t *testing.T) {
	defer expect.Recover(t)
	t.Chdir(t.TempDir())
	const tables = "SELECT count(*) FROM sqlite_schema"
	for name, seenByOthers := range map[string]string{
		":memory:": "0", "file::memory:": "0", "file:one?mode=memory&_journal=MEMORY": "0", ":memory:?_journal=WAL&_fk=1": "0",
		"file::memory:?cache=shared": "1", "file:a%3Fb?mode=memory&cache=shared": "1", "file:/one?vfs=memdb": "1",
	} {
		db, second := open(t, name), expect.Must(sql.Open("walstore", name))
		run(db, "CREATE TABLE t (x)")
		expect.Equal(t, run(second, tables), seenByOthers)
		expect.Equal(t, run(open(t, "file:two?mode=memory&cache=shared"), tables), "0")

		// A cancelled transaction does not take the database with it.
		db.SetMaxOpenConns(1)
		short, cancel := context.WithCancel(ctx)
		run(expect.Must(db.BeginTx(short, nil)), "INSERT INTO t VALUES (1)")
		cancel()
		expect.Equal(t, run(db, "SELECT count(*) FROM t"), "0")

		run(db, "ATTACH ':memory:' AS scratch")
		_, err := db.Exec("ATTACH ? AS file", "app.db")
		wantRefusal(t, err, "cannot attach a file")
		expect.OK(errors.Join(db.Close(), second.Close()))
		again := open(t, name)
		expect.Equal(t, run(again, tables), "0")
		expect.OK(again.Close())
	}
	expect.Equal(t, namesIn("."), "")

	_, err := expect.Must(libsql.NewConnector(":memory:")).Position()
	expect.Is(t, err, walstore.ErrInvalid)
}

func TestSharedMemoryOutlivesThePoolsConnections(t *testing.T) {
	defer expect.Recover(t)
	db := open(t, "file:bank?mode=memory&cache=shared")
	db.SetMaxIdleConns(0)
	run(db, sqltest.Bank)
	var wg sync.WaitGroup
	for range 4 {
		wg.Go(func() {
			defer expect.Recover(t)
			for range 50 {
				if got, err := try(db, sqltest.Audit); got != sqltest.Balanced {
					t.Errorf("got %q, %v", got, err)
				}
			}
		})
	}
	wg.Wait()
}

func TestModeRestrictsTheDatabase(t *testing.T) {
	defer expect.Recover(t)
	t.Chdir(t.TempDir())
	for _, settings := range []string{"mode=ro", "mode=rw", "immutable=1"} {
		_ = wantCode(t, open(t, "file:app.db?"+settings), "SELECT 1", 14)
	}
	expect.Equal(t, namesIn("."), "")
	db := open(t, "app.db")
	run(db, "CREATE TABLE t (x)")
	expect.OK(db.Close())
	for _, settings := range []string{"mode=ro&_journal=WAL&_fk=1&_sync=1", "immutable=1&mode=rwc"} {
		db := open(t, "app.db?"+settings)
		expect.Equal(t, run(db, "SELECT count(*) FROM t"), "0")
		_ = wantCode(t, db, "INSERT INTO t VALUES (1)", 8)
		expect.OK(db.Close())
	}
	run(open(t, "file:app.db?mode=rw"), "INSERT INTO t VALUES (1)")
}
