//go:build cgo

package libsql_test

import (
	"errors"
	"os"
	"testing"

	"github.com/walstore/walstore/internal/dbfile"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/sqltest"
)

var lockingModes = map[string]string{
	"normal":                   "",
	"exclusive from the start": "PRAGMA locking_mode=EXCLUSIVE;",
	"exclusive after a read":   "SELECT count(*) FROM t; PRAGMA locking_mode=EXCLUSIVE;",
}

func TestWritesOutsideWALModeAreNotTakenForRot(t *testing.T) {
	for name, locking := range lockingModes {
		t.Run(name, func(t *testing.T) {
			defer expect.Recover(t)
			const summary = "SELECT s, (SELECT count(*) FROM t), (SELECT * FROM pragma_integrity_check) FROM u"
			path := closedDatabase(t, twoTables)
			db := open(t, path)
			conn := session(t, db)
			run(conn, locking+"INSERT INTO t VALUES (1)")
			for _, change := range []string{"UPDATE u SET s = 'changed'", sqltest.Fill(5, 6000), "PRAGMA page_size=1024; VACUUM"} {
				expect.Equal(t, run(conn, "PRAGMA journal_mode=DELETE"), "delete")
				run(conn, change)
				expect.Equal(t, run(conn, "PRAGMA journal_mode=WAL"), "wal")
				run(conn, "PRAGMA shrink_memory; INSERT INTO t VALUES (1)")
			}
			expect.Equal(t, run(conn, summary), "changed|12|ok")
			expect.OK(errors.Join(conn.Close(), db.Close()))
			expect.Equal(t, checked(path+dbfile.StoreSuffix), "")
			expect.Equal(t, run(open(t, path), summary), "changed|12|ok")
		})
	}
}

func TestDamagedFileStaysInWALMode(t *testing.T) {
	for name, locking := range lockingModes {
		t.Run(name, func(t *testing.T) {
			defer expect.Recover(t)
			path := closedDatabase(t, twoTables)
			rotMarker(path)
			db := open(t, path)
			conn := session(t, db)
			run(conn, locking+"INSERT INTO t VALUES (1)")
			wantDamagedPage(t, conn, "PRAGMA journal_mode=DELETE", 2)
			wantDamagedPage(t, conn, "SELECT * FROM u", 2)
			expect.OK(errors.Join(conn.Close(), db.Close()))

			// Detaching also closes the WAL, and must not read the whole file.
			other := session(t, open(t, newPath(t)))
			run(other, "PRAGMA locking_mode=EXCLUSIVE; ATTACH ? AS aux; INSERT INTO aux.t VALUES (1); DETACH aux", path)
			wantDamagedPage(t, open(t, path), "SELECT * FROM u", 2)
		})
	}
}

func TestNewFileBesideAnOldStoreIsAccepted(t *testing.T) {
	defer expect.Recover(t)
	path := closedDatabase(t, twoTables)
	expect.OK(os.Remove(path))
	expect.Equal(t, once(t, path, "PRAGMA page_size=512;"+twoTables+"SELECT s FROM u"), "a marker")
	expect.Equal(t, once(t, path, "PRAGMA integrity_check"), "ok")
}
