//go:build cgo

package pitr

import (
	"database/sql"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/archive"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/internal/testkit/sqltest"
	"github.com/walstore/walstore/libsql"
)

func newPath(t *testing.T) string { return filepath.Join(t.TempDir(), "app.db") }

func TestEveryMomentIsRestoredDespiteFaultsOfTheStorage(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	eachServer(t, func(t *testing.T, location string) {
		link, m := newLink(t, location), newModel()
		link.flaky.Store(true)
		db := openLocal(t, newPath(t), "&_compress=zstd").archiveTo(openArchive(link.location))
		for round := 0; round < 4 || link.faults.Load() < 4; round++ {
			m.run(db.DB, db.connector, 10)
			sqltest.Run(db, []string{"VACUUM", "PRAGMA wal_checkpoint(TRUNCATE)"}[round%2])
			db.sync()
		}
		link.flaky.Store(false)
		db.stop()
		wantSpans(t, openArchive(location), 1)
		m.check(t, openArchive(location), m.moments)
	})
}

func TestANewDatabaseIsCoveredFromItsFirstTransaction(t *testing.T) {
	defer expect.Recover(t)
	t.Parallel()
	link, m := newLink(t, imitation(t)), newModel()
	a := openArchive(link.location)
	link.down.Store(true)
	db := connect(newPath(t), "").archiveTo(a)
	defer db.abandon()
	db.SetMaxIdleConns(0)
	sqltest.Run(db, "PRAGMA page_size=1024;"+schema)
	expect.Equal(t, sqltest.Run(db, "PRAGMA page_size"), "1024")
	m.run(db.DB, db.connector, 12)
	link.down.Store(false)
	db.stop()
	wantSpans(t, a, 1)
	m.check(t, a, m.moments)
}

func TestFramesAreKeptAcrossAnOutageAndARestart(t *testing.T) {
	defer expect.Recover(t)
	skipIfShort(t)
	t.Parallel()
	link, m, path := newLink(t, imitation(t)), newModel(), newPath(t)
	a := openArchive(link.location)
	db := openLocal(t, path, "").archiveTo(a)
	m.run(db.DB, db.connector, 10)
	db.sync()
	link.down.Store(true)
	m.run(db.DB, db.connector, 20)
	expect.Equal(t, db.archiver.Sync(ctx) != nil, true)
	lag := db.archiver.Lag()
	expect.Equal(t, lag.Err != nil && lag.Bytes > 1<<20 && lag.Age > 0 && lag.Skipped == 0, true)
	db.abandon()
	link.down.Store(false)

	// Each run writes before it starts its archiver, and after it has stopped it.
	for range 2 {
		db = openLocal(t, path, "")
		m.run(db.DB, db.connector, 8)
		expect.OK(db.archiveTo(a).archiver.Stop(ctx))
		m.run(db.DB, db.connector, 8)
		expect.OK(db.Close())
	}
	openLocal(t, path, "").archiveTo(a).stop()
	// This run finds the log trimmed further than its last checkpoint has recorded.
	db = openLocal(t, path, "")
	m.run(db.DB, db.connector, 12)
	db.archiveTo(a).stop()
	wantSpans(t, a, 1)
	m.check(t, a, m.moments)
}

func TestBeyondTheHoldLimitTheArchiveShowsAGap(t *testing.T) {
	defer expect.Recover(t)
	skipIfShort(t)
	t.Parallel()
	link, m := newLink(t, imitation(t)), newModel()
	a := openArchive(link.location, archive.WithHoldLimit(512<<10))
	db := openLocal(t, newPath(t), "").archiveTo(a)
	m.run(db.DB, db.connector, 3)
	db.sync()
	link.down.Store(true)
	m.run(db.DB, db.connector, 30)
	expect.Equal(t, db.archiver.Lag().Bytes < 512<<10, true)
	link.down.Store(false)
	db.sync()
	m.run(db.DB, db.connector, 3)
	expect.Equal(t, db.archiver.Lag().Skipped, 1)
	db.stop()
	expect.Equal(t, strings.Contains(wantSpans(t, a, 2)[1].Reason, "hold limit"), true)
	_, _, err := restore(t, a, archive.Target{Time: m.moments[20].time})
	expect.Is(t, err, archive.ErrNotCovered)
	m.check(t, a, append(m.moments[:3:3], m.moments[33:]...))
}

func TestAFileThatAnotherProgramChangedBeginsANewSpan(t *testing.T) {
	defer expect.Recover(t)
	skipIfShort(t)
	t.Parallel()
	a, m, path := openArchive(t.TempDir()), newModel(), newPath(t)
	db := openLocal(t, path, "").archiveTo(a)
	m.run(db.DB, db.connector, 5)
	db.stop()
	for span := 2; span <= 3; span++ {
		other := sql.OpenDB(expect.Must(libsql.NewConnector(path, libsql.WithStockWAL())))
		expect.OK(errors.Join(m.next().commit(other), other.Close()))
		db = connect(path, "")
		if span == 3 {
			// The program writes before its archiver can look.
			expect.OK(m.next().commit(db.DB))
		}
		m.run(db.archiveTo(a).DB, db.connector, 5)
		db.stop()
		expect.Equal(t, strings.Contains(wantSpans(t, a, span)[span-1].Reason, "changed outside"), true)
	}
	m.check(t, a, m.moments)
}

func TestWritesOutsideWALModeAreReportedAndThenArchived(t *testing.T) {
	defer expect.Recover(t)
	t.Parallel()
	a, m := openArchive(t.TempDir()), newModel()
	db := openLocal(t, newPath(t), "").archiveTo(a)
	db.SetMaxOpenConns(1)
	for i, change := range []string{"SELECT 1", "PRAGMA page_size=8192; VACUUM"} {
		m.run(db.DB, db.connector, 4)
		db.sync()
		expect.Equal(t, sqltest.Run(db, "PRAGMA journal_mode=DELETE"), "delete")
		expect.OK(m.next().commit(db.DB))
		sqltest.Run(db, change)
		err := db.archiver.Sync(ctx)
		expect.Equal(t, err != nil && strings.Contains(err.Error(), "WAL mode"), true)
		sqltest.Run(db, "PRAGMA journal_mode=WAL")
		m.run(db.DB, db.connector, 4)
		db.sync()
		wantSpans(t, a, i+2)
	}
	db.stop()
	m.check(t, a, m.moments)
}

func TestARestoredFileGoesOnInTheSameArchive(t *testing.T) {
	defer expect.Recover(t)
	skipIfShort(t)
	t.Parallel()
	for _, keepsStore := range []bool{false, true} {
		a, m, path := openArchive(t.TempDir()), newModel(), newPath(t)
		db := openLocal(t, path, "").archiveTo(a)
		m.run(db.DB, db.connector, 10)
		db.stop()
		abandoned, restored := m.moments[9], newPath(t)
		expect.Must(a.RestoreDatabase(ctx, restored, archive.Target{Time: m.moments[4].time}))
		m.rewind(5)
		if keepsStore {
			expect.OK(os.Rename(restored, path))
			restored = path
		}
		db = connect(restored, "").archiveTo(a)
		m.run(db.DB, db.connector, 10)
		db.stop()
		wantSpans(t, a, 2)
		m.check(t, a, m.moments)
		expect.OK(compare(t, a, archive.Target{Time: abandoned.time}, abandoned.rows))
	}
}

func TestAnOlderCopyOfTheStoreDoesNotContinueTheArchive(t *testing.T) {
	defer expect.Recover(t)
	skipIfShort(t)
	t.Parallel()
	a, m, path, older := openArchive(t.TempDir()), newModel(), newPath(t), t.TempDir()
	db := openLocal(t, path, "").archiveTo(a)
	m.run(db.DB, db.connector, 3)
	db.stop()
	expect.OK(os.CopyFS(older, os.DirFS(filepath.Dir(path))))
	db = connect(path, "").archiveTo(a)
	m.run(db.DB, db.connector, 3)
	db.stop()

	// The copy uses the same positions for other transactions.
	m.rewind(3)
	db = connect(filepath.Join(older, "app.db"), "")
	m.run(db.DB, db.connector, 6)
	db.archiveTo(a).stop()
	expect.Equal(t, strings.Contains(wantSpans(t, a, 2)[1].Reason, "another history"), true)
	m.check(t, a, m.moments[:3])
}

func TestAnIdleDatabaseMakesNoRequests(t *testing.T) {
	defer expect.Recover(t)
	t.Parallel()
	link := newLink(t, imitation(t))
	db := openLocal(t, newPath(t), "").archiveTo(openArchive(link.location))
	db.SetMaxIdleConns(0)
	db.sync()
	expect.OK(rafttest.Eventually(func() error {
		before := link.requests.Load()
		for range 5 {
			sqltest.Run(db, "SELECT * FROM steps; PRAGMA wal_checkpoint")
			time.Sleep(50 * time.Millisecond)
		}
		if link.requests.Load() != before {
			return errors.New("the archiver keeps making requests")
		}
		return nil
	}))
}

func TestADatabaseThatCannotBeArchivedSaysWhy(t *testing.T) {
	defer expect.Recover(t)
	a := openArchive(t.TempDir())
	db := openLocal(t, newPath(t), "").archiveTo(a)
	expect.Is(t, a.StartDatabase(db.connector).Stop(ctx), walstore.ErrLocked)
	expect.Is(t, a.StartDatabase(expect.Must(libsql.NewConnector(":memory:"))).Stop(ctx), walstore.ErrInvalid)
	expect.Is(t, a.StartDatabase(expect.Must(libsql.NewConnector(newPath(t), libsql.WithStockWAL()))).Stop(ctx), walstore.ErrInvalid)
	expect.Equal(t, a.StartDatabase((*libsql.Connector)(nil)).Stop(ctx) != nil, true)
	expect.OK(db.Close())
	expect.Is(t, db.archiver.Stop(ctx), walstore.ErrClosed)
}

func TestTheStoreOfADatabaseIsNotPushed(t *testing.T) {
	defer expect.Recover(t)
	path := newPath(t)
	openLocal(t, path, "")
	store := expect.Must(walstore.Open(path+"-walstore", walstore.ReadOnly()))
	defer store.Close()
	_, err := openArchive(t.TempDir()).Push(ctx, store)
	expect.Is(t, err, archive.ErrWALOnly)
}

func TestConcurrentWritersAreRestoredWhole(t *testing.T) {
	defer expect.Recover(t)
	t.Parallel()
	a, db := openArchive(t.TempDir()), openLocal(t, newPath(t), "&_busy_timeout=60000")
	sqltest.Run(db, sqltest.Bank+";"+sqltest.Fill(500, 3000))
	const writers, each = 4, 15
	var group sync.WaitGroup
	var acknowledged atomic.Int64
	for writer := range int64(writers) {
		group.Go(func() {
			defer expect.Recover(t)
			for i := range int64(each) {
				expect.OK(sqltest.Transfer(ctx, db.DB, 1+writer*each+i, 3000))
				acknowledged.Add(1)
			}
		})
	}
	db.archiveTo(a)
	least := make(map[time.Time]int64)
	for range 4 {
		count := acknowledged.Load()
		least[time.Now()] = count
		db.sync()
	}
	group.Wait()
	least[time.Now()] = writers * each
	db.stop()
	wantSpans(t, a, 1)
	for at, count := range least {
		path := newPath(t)
		expect.Must(a.RestoreDatabase(ctx, path, archive.Target{Time: at}))
		restored := openLocal(t, path, "", libsql.WithStockWAL())
		expect.Equal(t, sqltest.Run(restored, sqltest.Audit), sqltest.Balanced)
		expect.Equal(t, sqltest.Run(restored, "SELECT count(*) >= ?, (SELECT * FROM pragma_integrity_check) FROM ledger", count), "1|ok")
	}
}
