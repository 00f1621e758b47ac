//go:build cgo

package pitr

import (
	"database/sql"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"testing"

	"github.com/walstore/walstore/archive"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/sqltest"
	"github.com/walstore/walstore/libsql"
)

// These statements shrink the file, grow it again, and spill pages that they then take back.
func TestEveryPositionIsRestoredWhileTheFileShrinksAndGrows(t *testing.T) {
	defer expect.Recover(t)
	skipIfShort(t)
	const (
		insert   = "INSERT INTO t (b) VALUES (randomblob(90000)), (randomblob(300));"
		contents = "SELECT id, length(b), hex(substr(b, 1, 8)), hex(substr(b, -8)) FROM t"
	)
	statements := []string{
		insert, insert, "VACUUM", "PRAGMA incremental_vacuum", "PRAGMA wal_checkpoint(TRUNCATE)",
		"DELETE FROM t WHERE id % 3 > 0", "DELETE FROM t",
		"BEGIN;" + insert + "ROLLBACK",
		"BEGIN;" + insert + "DELETE FROM t WHERE length(b) > 300; COMMIT",
		"BEGIN; UPDATE t SET b = randomblob(500); SAVEPOINT s;" + insert + "ROLLBACK TO s; COMMIT",
	}
	for _, vacuum := range []string{"FULL", "INCREMENTAL"} {
		a, random := openArchive(t.TempDir()), rand.New(rand.NewPCG(1, uint64(len(vacuum))))
		db := openLocal(t, filepath.Join(t.TempDir(), "app.db"), "&_pragma=cache_size(5)&_pragma=wal_autocheckpoint(200)").archiveTo(a)
		sqltest.Run(db, "PRAGMA auto_vacuum = "+vacuum+"; VACUUM")
		db.sync()
		want := make(map[uint64]string)
		for range 40 {
			sqltest.Run(db, statements[random.IntN(len(statements))])
			want[expect.Must(db.connector.Position())] = sqltest.Run(db, contents)
		}
		db.stop()
		expect.OK(a.Verify(ctx))
		wantSpans(t, a, 1)
		for position, rows := range want {
			path := filepath.Join(t.TempDir(), fmt.Sprint(position))
			expect.Must(a.RestoreDatabase(ctx, path, archive.Target{Position: position}))
			restored := sql.OpenDB(expect.Must(libsql.NewConnector(path, libsql.WithStockWAL())))
			expect.Equal(t, sqltest.Run(restored, "PRAGMA integrity_check"), "ok")
			expect.Equal(t, sqltest.Run(restored, contents), rows)
			expect.OK(restored.Close())
		}
	}
}
