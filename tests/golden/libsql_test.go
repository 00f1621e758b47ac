//go:build cgo

package golden

import (
	"context"
	"database/sql"
	"path/filepath"
	"testing"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/archive"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/sqltest"
	_ "github.com/walstore/walstore/libsql"
	"github.com/walstore/walstore/recovery"
)

func TestUnappliedFramesOfFormatOneApply(t *testing.T) {
	defer expect.Recover(t)
	dir := unpack(t, "libsql", func(dir string, capture func()) {
		for i, settings := range []string{"?_compress=none", "?_compress=zstd"} {
			db := expect.Must(sql.Open("walstore", filepath.Join(dir, []string{"plain.db", "zstd.db"}[i])+settings))
			defer db.Close()
			sqltest.Run(db, `CREATE TABLE t (x); INSERT INTO t VALUES ('in the file'); PRAGMA wal_checkpoint;
				INSERT INTO t VALUES ('in a frame'); CREATE TABLE u AS SELECT zeroblob(9000) b`)
		}
		capture()
	})
	for _, name := range []string{"plain.db", "zstd.db"} {
		expect.Equal(t, expect.Must(recovery.Check(filepath.Join(dir, name+"-walstore"))).Logs[0].Entries, 2)
		db := expect.Must(sql.Open("walstore", filepath.Join(dir, name)))
		expect.Equal(t, sqltest.Run(db, "SELECT x, length(b), (SELECT * FROM pragma_integrity_check) FROM t, u"), "in the file|9000|ok in a frame|9000|ok")
		expect.OK(db.Close())
	}
}

func TestArchiveOfFormatOneRestores(t *testing.T) {
	defer expect.Recover(t)
	open := func(dir string) *archive.Archive { return expect.Must(archive.Open("file://" + filepath.ToSlash(dir))) }
	dir := unpack(t, "archive", func(dir string, capture func()) {
		store := expect.Must(walstore.Open(t.TempDir(), walstore.WithSegmentSize(16<<10)))
		defer store.Close()
		expect.Must(expect.Must(store.OpenLog("events")).AppendBatch(entries(1, 30, 0, 1000)))
		expect.Must(open(dir).Push(context.Background(), store))
		capture()
	})
	restored := t.TempDir()
	expect.Must(open(dir).Restore(context.Background(), restored, 0))
	expect.Equal(t, expect.Must(recovery.Check(restored)).Logs[0].Entries, 30)
}
