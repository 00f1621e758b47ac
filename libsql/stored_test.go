//go:build cgo

package libsql_test

import (
	"errors"
	"os"
	"sync"
	"testing"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/libsql"
)

const (
	legacy = "?_legacy_functions=1"
	// names has one row for which concat_ws is '-a' with the corrected functions, and 'a' with the legacy ones.
	names = `CREATE TABLE other (x); INSERT INTO other VALUES (1);
		CREATE TABLE t (a, b); INSERT INTO t VALUES ('', 'a'), ('b', 'c');`
	indexedNames = names + "CREATE INDEX joined ON t (concat_ws('-', a, b));"
	findName     = "SELECT count(*) FROM t WHERE concat_ws('-', a, b) = '-a'"
)

// once opens a database, runs a script, and closes it.
func once(t *testing.T, name, script string) string {
	t.Helper()
	db := open(t, name)
	rows := run(db, script)
	expect.OK(db.Close())
	return rows
}

func TestStoredResultsFollowTheSettingBackAndForth(t *testing.T) {
	for name, c := range map[string]struct{ schema, query, corrected, legacy string }{
		"index":         {indexedNames, "SELECT concat_ws('-', a, b) FROM t INDEXED BY joined ORDER BY 1", "-a b-c", "a b-c"},
		"partial index": {names + "CREATE INDEX i ON t (b) WHERE concat_ws('-', a, b) = 'a'", "SELECT b FROM t INDEXED BY i WHERE concat_ws('-', a, b) = 'a'", "", "a"},
		"weeks": {
			"CREATE TABLE t (at); INSERT INTO t VALUES ('2021-01-03'); CREATE INDEX i ON t (strftime('%V', at))",
			"SELECT count(*) FROM t WHERE strftime('%V', at) = '53'", "1", "0",
		},
		"virtual column": {names + "ALTER TABLE t ADD c AS (concat_ws('-', a, b)); CREATE INDEX i ON t (c)", "SELECT b FROM t WHERE c = '-a'", "a", ""},
		"stored column": {
			`CREATE TABLE "a ""b" (id INTEGER PRIMARY KEY, a, c TEXT COLLATE NOCASE AS (concat_ws('-', a, 'a')) STORED UNIQUE, d AS (upper(c)) STORED);
			CREATE TABLE child (id REFERENCES "a ""b" ON UPDATE SET NULL);
			CREATE TRIGGER touched AFTER UPDATE ON "a ""b" BEGIN DELETE FROM child; END;
			INSERT INTO "a ""b" VALUES (7, ''); INSERT INTO child VALUES (7)`,
			`SELECT c, d, (SELECT id FROM child) FROM "a ""b" WHERE c > ''`, "-a|-A|7", "a|A|7",
		},
	} {
		t.Run(name, func(t *testing.T) {
			defer expect.Recover(t)
			path := newPath(t)
			once(t, path+legacy, c.schema)
			for range 2 {
				expect.Equal(t, once(t, path, c.query), c.corrected)
				// VACUUM prefers the library's functions to ours.
				expect.Equal(t, once(t, path, "VACUUM; PRAGMA integrity_check"), "ok")
				expect.Equal(t, once(t, path+"?mode=ro", c.query), c.corrected)
				expect.Equal(t, once(t, path+legacy, c.query), c.legacy)
				expect.Equal(t, once(t, path+legacy, "PRAGMA integrity_check"), "ok")
			}
		})
	}
}

func TestTableThatAgreesIsNotWritten(t *testing.T) {
	defer expect.Recover(t)
	path := newPath(t)
	once(t, path, indexedNames+"CREATE TABLE u (x REAL CHECK (log(x) < 3), y INT AS (floor(x)) STORED); INSERT INTO u VALUES (99.5); CREATE INDEX i ON u (sin(x))")
	before := string(expect.Must(os.ReadFile(path)))
	expect.Equal(t, once(t, path, "SELECT y FROM u"), "99")
	expect.Equal(t, string(expect.Must(os.ReadFile(path))) == before, true)
}

func TestConnectionsThatStartTogetherAllSeeTheRebuiltIndex(t *testing.T) {
	defer expect.Recover(t)
	path := newPath(t)
	once(t, path+legacy, indexedNames)
	db := open(t, path)
	var wg sync.WaitGroup
	for range 8 {
		wg.Go(func() {
			defer expect.Recover(t)
			expect.Equal(t, run(db, findName), "1")
		})
	}
	wg.Wait()
	_, err := try(open(t, path+legacy), findName)
	expect.Is(t, err, walstore.ErrLocked)
}

func TestReaderRefusesATableUntilAWriterHasRebuiltIt(t *testing.T) {
	defer expect.Recover(t)
	path := newPath(t)
	once(t, path+legacy, indexedNames+"CREATE VIEW v AS SELECT b FROM t")
	expect.Equal(t, once(t, path+legacy+"&mode=ro", findName), "0")
	reader := session(t, open(t, path+"?mode=ro&_stmt_cache_size=4"))
	for _, query := range []string{findName, "SELECT count(*) FROM T", "SELECT * FROM v"} {
		_, err := try(reader, query)
		wantRefusal(t, err, "index joined")
	}
	// This snapshot is from before the rebuild.
	expect.Equal(t, run(reader, "BEGIN; SELECT x FROM other"), "1")
	expect.OK(open(t, path).Ping())
	_, err := try(reader, findName)
	wantRefusal(t, err, "_legacy_functions")
	expect.Equal(t, run(reader, "COMMIT;"+findName), "1")
}

func TestRowsThatWouldViolateAConstraintAreKeptAndRefused(t *testing.T) {
	for name, c := range map[string]struct{ writtenWith, openedWith, schema string }{
		"CHECK": {legacy, "", "CREATE TABLE t (x CHECK (log(x) > 1)); INSERT INTO t VALUES (5), (50)"},
		"UNIQUE": {"", legacy, `CREATE TABLE t (a, b); CREATE UNIQUE INDEX i ON t (concat_ws('-', a, b));
			INSERT INTO t VALUES ('', 'a'), ('a', '')`},
		"REPLACE": {"", legacy, `CREATE TABLE t (a, b, c AS (concat_ws('-', a, b)) STORED UNIQUE ON CONFLICT REPLACE);
			INSERT INTO t VALUES ('', 'a'), ('a', '')`},
	} {
		t.Run(name, func(t *testing.T) {
			defer expect.Recover(t)
			path := newPath(t)
			once(t, path+c.writtenWith, "CREATE TABLE other (x);"+c.schema)
			db := open(t, path+c.openedWith)
			for _, query := range []string{"SELECT * FROM t", "DELETE FROM t", "INSERT INTO t DEFAULT VALUES"} {
				_, err := try(db, query)
				wantRefusal(t, err, "constraint failed")
			}
			run(db, "INSERT INTO other VALUES (1)")
			expect.OK(db.Close())
			expect.Equal(t, once(t, path+c.writtenWith, "DELETE FROM t WHERE rowid = 1 RETURNING 1"), "1")
			expect.Equal(t, once(t, path+c.openedWith, "SELECT count(*), (SELECT * FROM pragma_integrity_check) FROM t"), "1|ok")
		})
	}
}

func TestDroppingTheIndexEndsARefusal(t *testing.T) {
	defer expect.Recover(t)
	path := newPath(t)
	once(t, path, names+"INSERT INTO t VALUES ('a', ''); CREATE UNIQUE INDEX i ON t (concat_ws('-', a, b))")
	conn := session(t, open(t, path+legacy))
	_, err := try(conn, findName)
	wantRefusal(t, err, "UNIQUE")
	expect.Equal(t, run(conn, "DROP INDEX i; SELECT count(*) FROM t"), "3")
}

func TestAttachedFilesAndTheStockWALAreChecked(t *testing.T) {
	defer expect.Recover(t)
	path := newPath(t)
	once(t, path+legacy, indexedNames)
	db := open(t, newPath(t))
	conn := session(t, db)
	run(conn, "BEGIN; ATTACH ? AS aux", path)
	_, err := try(conn, findName)
	wantRefusal(t, err, "outside a transaction")
	expect.Equal(t, run(conn, "ROLLBACK;"+findName), "1")
	expect.OK(errors.Join(conn.Close(), db.Close()))

	expect.Equal(t, run(open(t, path+legacy, libsql.WithStockWAL()), "PRAGMA integrity_check"), "ok")
}

func TestAffinityOfAStoredColumnIsNoDifference(t *testing.T) {
	defer expect.Recover(t)
	for _, column := range []string{"TEXT AS (n)", "TEXT AS (CAST(n AS REAL) / 3)", "TEXT AS (CAST(n / 7.0 AS REAL))", "REAL AS (n)", "REAL AS (n || '')", "INT AS (n || '')"} {
		path := newPath(t)
		once(t, path, "CREATE TABLE t (n, c AS (concat_ws('-', n, 1)) STORED, d "+column+" STORED); INSERT INTO t VALUES (1700000000123456789)")
		for _, name := range []string{path + "?mode=ro", path} {
			db := open(t, name)
			if _, err := try(db, "SELECT * FROM t"); err != nil {
				t.Errorf("%s: %v", column, err)
			}
			expect.OK(db.Close())
		}
	}
}

func TestExistingTriggerWithARepeatedConflictTargetIsRefused(t *testing.T) {
	defer expect.Recover(t)
	path := newPath(t)
	shell(t, path, `CREATE TABLE t (a INTEGER PRIMARY KEY, b UNIQUE, c UNIQUE); INSERT INTO t VALUES (1, 1, 1); CREATE TABLE source (x);
		CREATE TRIGGER Copy AFTER INSERT ON source BEGIN
			REPLACE INTO t VALUES (1, new.x, new.x) ON CONFLICT (b) DO NOTHING ON CONFLICT (b) DO NOTHING;
		END`)
	db := open(t, path)
	_, err := try(db, "INSERT INTO source VALUES (2)")
	wantRefusal(t, err, "trigger Copy")
	expect.Equal(t, run(db, "INSERT INTO t VALUES (5, 5, 5); DELETE FROM source; PRAGMA integrity_check"), "ok")
	expect.Equal(t, run(db, "DROP TRIGGER copy; INSERT INTO source VALUES (2); SELECT * FROM source"), "2")
}
