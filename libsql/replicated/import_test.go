//go:build cgo

package replicated

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/sqltest"
)

// singleNode returns the only node of a new cluster.
func singleNode(t *testing.T, options ...Option) *Node {
	return (&cluster{options: options}).form(t, "a").nodes["a"]
}

// fileOf returns a SQLite file that a script has made.
func fileOf(t *testing.T, script string) string {
	path := filepath.Join(t.TempDir(), "app.db")
	db := openStock(t, path)
	run(db, script)
	expect.OK(db.Close())
	return path
}

func TestBackupWithAddedRealColumnsImports(t *testing.T) {
	defer expect.Recover(t)
	n := singleNode(t)
	run(n.DB(), sqltest.Fill(300, 10)+`
		ALTER TABLE t ADD COLUMN r REAL NOT NULL DEFAULT 0.5; ALTER TABLE t ADD COLUMN n NUMERIC NOT NULL DEFAULT -1.5;
		ALTER TABLE t ADD COLUMN u NOT NULL DEFAULT 1e3; ALTER TABLE t ADD COLUMN whole REAL NOT NULL DEFAULT 2; CREATE INDEX i ON t (r, whole);
		CREATE TABLE "a.b" (k PRIMARY KEY) WITHOUT ROWID; INSERT INTO "a.b" VALUES (1); ALTER TABLE "a.b" ADD COLUMN "c""d" REAL NOT NULL DEFAULT '0.25'`)
	path := filepath.Join(t.TempDir(), "backup.db")
	expect.OK(n.Backup(t.Context(), path))
	run(n.DB(), "DELETE FROM t")
	expect.OK(n.Import(t.Context(), path))
	expect.Equal(t, run(n.DB(), `SELECT sum(r), sum(n), max(u), sum(whole), "c""d" FROM t, "a.b"`), "150|-450|1000|600|0.25")
}

func TestFalseAlarmsHideNoDamageFromImport(t *testing.T) {
	defer expect.Recover(t)
	n := singleNode(t)
	older := "CREATE TABLE t (b);" + sqltest.Fill(300, 10) + "ALTER TABLE t ADD COLUMN r REAL DEFAULT 0.5;"
	const tighten = "PRAGMA writable_schema=1; UPDATE sqlite_schema SET sql = replace(replace(sql, 'REAL', 'REAL NOT NULL'), '> 0', '> 9')"
	for finding, script := range map[string]string{
		"NULL value in t.r":       "INSERT INTO t VALUES (1, NULL);",
		"CHECK constraint failed": "ALTER TABLE t ADD COLUMN c CHECK (c > 0); INSERT INTO t VALUES (1, 1, 1);",
	} {
		wantError(t, n.Import(t.Context(), fileOf(t, older+script+tighten)), walstore.ErrCorrupt, finding)
	}
}

func TestImportNamesWhatWouldNotRun(t *testing.T) {
	defer expect.Recover(t)
	strict, lenient := singleNode(t), singleNode(t, WithSettings("_dqs=1"))
	const tables = "CREATE TABLE t (b, c); CREATE TABLE audit (what); CREATE VIEW plain AS SELECT * FROM t;"
	for _, tc := range []struct{ schema, names, use string }{
		{`CREATE VIEW labels AS SELECT "text" AS label`, "labels _dqs=1", "SELECT * FROM labels"},
		{`CREATE TRIGGER added AFTER INSERT ON T BEGIN INSERT INTO audit VALUES ("text"); END`, "INSERT added _dqs=1", "INSERT INTO t VALUES (1, 2); SELECT * FROM audit"},
		{`CREATE TRIGGER changed AFTER UPDATE OF c ON t BEGIN INSERT INTO audit VALUES ("text"); END; INSERT INTO t VALUES (1, 2)`,
			"UPDATE changed", "UPDATE t SET c = 3; SELECT * FROM audit"},
		{`CREATE TRIGGER removed INSTEAD OF DELETE ON plain BEGIN INSERT INTO audit VALUES ("text"); END; INSERT INTO t VALUES (1, 2)`,
			"DELETE plain removed", "DELETE FROM plain; SELECT * FROM audit"},
		{"CREATE TRIGGER custom AFTER INSERT ON t BEGIN SELECT of_the_program(1); END", "custom of_the_program", ""},
	} {
		path := fileOf(t, tables+tc.schema)
		wantError(t, strict.Import(t.Context(), path), walstore.ErrUnsupported, strings.Fields(tc.names)...)
		expect.Equal(t, run(strict.DB(), "SELECT name FROM sqlite_schema"), "t")
		if tc.use != "" {
			expect.OK(lenient.Import(t.Context(), path))
			// The first query makes the connection load the new schema.
			expect.Equal(t, run(lenient.DB(), "SELECT * FROM t;"+tc.use), "text")
		}
	}
	// What runs nowhere, and what only looks suspicious, keeps no file out.
	expect.OK(strict.Import(t.Context(), fileOf(t, tables+`CREATE VIEW stale AS SELECT * FROM dropped; CREATE VIEW quoted AS SELECT "b" FROM "t";
		CREATE TABLE g (id INTEGER PRIMARY KEY AUTOINCREMENT, twice AS (id * 2), parent REFERENCES missing); CREATE VIRTUAL TABLE words USING fts5(w); ANALYZE`)))
}

func TestImportRefusesALargeFileBeforeItCopies(t *testing.T) {
	defer expect.Recover(t)
	n := singleNode(t, WithMaxTransaction(1<<20))
	for _, size := range []string{"512", "4096", "65536"} {
		script := "PRAGMA page_size=" + size + "; CREATE TABLE t (b);" + sqltest.Fill(400, 3000)
		path, before := fileOf(t, script), expect.Must(os.Stat(n.dir)).ModTime()
		expect.Is(t, n.Import(t.Context(), path), walstore.ErrTooLarge)
		// A copy would have needed a directory.
		expect.Equal(t, expect.Must(os.Stat(n.dir)).ModTime(), before)
	}
	// The conversion drops the free pages of this one.
	expect.OK(n.Import(t.Context(), fileOf(t, "PRAGMA page_size=8192; CREATE TABLE t (b);"+sqltest.Fill(800, 3000)+"DELETE FROM t WHERE rowid % 8 > 0")))
	expect.Equal(t, run(n.DB(), "SELECT count(*) FROM t"), "100")
}

func TestBackupRefusesTheFilesOfNodesAndDatabases(t *testing.T) {
	defer expect.Recover(t)
	c := newCluster(t)
	id, stopped := c.leader(""), c.follower()
	n := c.nodes[id]
	c.stop(stopped)
	link := filepath.Join(t.TempDir(), "link")
	expect.OK(os.Symlink(n.dir, link))
	other, inUse := fileOf(t, "CREATE TABLE t (b)"), fileOf(t, "CREATE TABLE t (b)")
	reader := openStock(t, inUse)
	run(reader, "PRAGMA journal_mode=DELETE; BEGIN; SELECT * FROM t")
	targets := []string{other + "-wal", other + "-journal", other + "-shm", other + "-walstore", inUse}
	for _, dir := range []string{n.dir, link, c.dirOf(stopped)} {
		for _, name := range []string{
			FileName, FileName + "-wal", FileName + "-journal", "LOCK", "REWRITE", "CURRENT.tmp", "import-1.tmp", "PAGES-0123456789abcdef",
			"00000000000000000099.seg", "MANIFEST-00000000000000000099", "1-2-0123456789abcdef.snap",
		} {
			targets = append(targets, filepath.Join(dir, name))
		}
	}
	for _, target := range targets {
		if err := n.Backup(t.Context(), target); !errors.Is(err, walstore.ErrInvalid) {
			t.Fatalf("%s: %v", target, err)
		}
	}
	expect.OK(errors.Join(n.Backup(t.Context(), filepath.Join(n.dir, "backup.db")), n.Backup(t.Context(), filepath.Join(t.TempDir(), FileName))))
	c.stop(id)
	c.start(id)
	c.start(stopped)
	c.agree("SELECT count(*) FROM t", "0")
}
