//go:build cgo

package libsql_test

import (
	"bytes"
	"database/sql"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/walstore/walstore/internal/dbsource"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/sqltest"
	"github.com/walstore/walstore/libsql"
)

// openFed opens a database that has a table t(b).
func openFed(path string) (*sql.DB, *libsql.Connector) {
	connector := expect.Must(libsql.NewConnector(path))
	db := sql.OpenDB(connector)
	run(db, "CREATE TABLE IF NOT EXISTS t (b)")
	return db, connector
}

// checkpointAll fails unless a checkpoint copies every frame.
func checkpointAll(t *testing.T, db *sql.DB) {
	t.Helper()
	expect.Equal(t, run(db, "PRAGMA wal_checkpoint(TRUNCATE)"), "0|0|0")
}

func TestAnOpenImageHoldsUpNoCheckpoint(t *testing.T) {
	defer expect.Recover(t)
	for _, limit := range []int64{1 << 30, 1 << 20} {
		path := filepath.Join(t.TempDir(), "db")
		db, connector := openFed(path)
		defer db.Close()
		run(db, sqltest.Fill(1000, 3000))
		checkpointAll(t, db)
		run(db, "UPDATE t SET b = randomblob(3000) WHERE rowid % 10 = 0")
		feed := expect.Must(dbsource.Open(connector, limit))
		image := expect.Must(feed.Image(ctx))
		checkpointAll(t, db)
		want := expect.Must(os.ReadFile(path))

		changes := map[uint32]string{
			5:   "UPDATE t SET b = randomblob(3000) WHERE rowid % 2 = 0",
			50:  "DELETE FROM t WHERE rowid > 100; VACUUM",
			500: sqltest.Fill(1200, 3000),
		}
		var got []byte
		err := image.ReadPages(ctx, func(page uint32, data []byte) error {
			got = append(got, data...)
			if change, ok := changes[page]; ok {
				run(db, change)
				checkpointAll(t, db)
			}
			return nil
		})
		if limit < int64(len(want)) {
			expect.Equal(t, err != nil && strings.Contains(err.Error(), "hold limit"), true)
		} else {
			expect.Equal(t, err == nil && bytes.Equal(got, want), true)
		}
		expect.OK(errors.Join(image.Close(), feed.Close()))
	}
}

func TestAStateThatACheckpointReachedCarriesItsChecksum(t *testing.T) {
	defer expect.Recover(t)
	path := filepath.Join(t.TempDir(), "db")
	db, connector := openFed(path)
	defer db.Close()
	feed := expect.Must(dbsource.Open(connector, 1<<30))
	image := expect.Must(feed.Image(ctx))
	run(db, sqltest.Fill(10, 3000))
	checkpointAll(t, db)
	var got uint64
	expect.OK(feed.Read(ctx, image.State(), func(txn dbsource.Transaction) error {
		got = txn.Checksum
		return nil
	}))
	expect.Equal(t, got, fileChecksum(path))
}

func TestTheNewestTransactionCarriesAChecksumBeforeItsCheckpoint(t *testing.T) {
	defer expect.Recover(t)
	path := filepath.Join(t.TempDir(), "db")
	db, connector := openFed(path)
	defer db.Close()
	feed := expect.Must(dbsource.Open(connector, 1<<30))
	last := expect.Must(feed.Image(ctx)).State()
	for _, change := range []string{sqltest.Fill(100, 3000), "UPDATE t SET b = 1 WHERE rowid % 3 = 0", "DELETE FROM t WHERE rowid > 9; VACUUM"} {
		run(db, change)
		expect.OK(feed.Read(ctx, last, func(txn dbsource.Transaction) error {
			last = txn.State
			return nil
		}))
		checkpointAll(t, db)
		expect.Equal(t, last.Checksum, fileChecksum(path))
	}
}

func fileChecksum(path string) (sum uint64) {
	for page, file := uint32(1), expect.Must(os.ReadFile(path)); len(file) > 0; page, file = page+1, file[4096:] {
		sum += dbsource.HashPage(page, file[:4096])
	}
	return sum
}

func TestFramesAreHeldUntilADayOfUseWithoutAnArchiver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		path := filepath.Join(t.TempDir(), "db")
		db, connector := openFed(path)
		feed := expect.Must(dbsource.Open(connector, 1<<30))
		archived := expect.Must(feed.Image(ctx)).State()
		run(db, "INSERT INTO t VALUES (0)")
		expect.OK(errors.Join(feed.Close(), db.Close()))

		for _, visit := range []struct {
			after time.Duration
			holds bool
		}{{72 * time.Hour, true}, {23 * time.Hour, true}, {2 * time.Hour, false}} {
			time.Sleep(visit.after)
			db, connector = openFed(path)
			run(db, "INSERT INTO t VALUES (1)")
			checkpointAll(t, db)
			for _, err := range connector.Frames(ctx, archived.Position) {
				expect.Equal(t, err == nil, visit.holds)
			}
			expect.OK(db.Close())
		}
	})
}
