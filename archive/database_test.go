package archive

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/dbsource"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simdb"
)

func awaitLag(t *testing.T, r *DatabaseArchiver, done func(Lag) bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(r.Lag()); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("the lag is still %+v", r.Lag())
		}
	}
}

func awaitArchived(t *testing.T, r *DatabaseArchiver, s dbsource.State) {
	t.Helper()
	awaitLag(t, r, func(lag Lag) bool { return lag.Position == s.Position && lag.Err == nil })
}

func wantDatabase(t *testing.T, a *Archive, target Target, db *simdb.DB, position uint64) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "app.db")
	expect.Equal(t, expect.Must(a.RestoreDatabase(ctx, path, target)).Position, position)
	expect.Equal(t, bytes.Equal(expect.Must(os.ReadFile(path)), db.Bytes(position)), true)
}

func TestADatabaseIsUploadedMergedAndRestored(t *testing.T) {
	defer expect.Recover(t)
	eachKind(t, func(t *testing.T, location string) {
		a, db := open(location, WithUploadInterval(time.Millisecond)), simdb.New("app", 4096, 20, time.Now)
		_, err := a.ListDatabase(ctx)
		expect.Is(t, err, ErrEmpty)
		r := a.StartDatabase(db)
		awaitArchived(t, r, db.Head())
		var states []dbsource.State
		for i := range uint32(30) {
			states = append(states, db.Commit(20+i, 1, 20+i))
			awaitArchived(t, r, db.Head())
		}
		expect.OK(r.Stop(ctx))
		expect.OK(r.Stop(ctx))
		expect.Is(t, r.Sync(ctx), walstore.ErrClosed)

		db.Commit(5, 2)
		expect.OK(a.StartDatabase(db).Stop(ctx))
		spans := expect.Must(a.ListDatabase(ctx))
		expect.Equal(t, len(spans), 1)
		expect.Equal(t, spans[0].Objects < 20, true)
		expect.Equal(t, len(expect.Must(a.bucket.list(ctx))) <= spans[0].Objects+2, true) // and the manifest and CURRENT
		expect.OK(a.Verify(ctx))
		wantDatabase(t, a, Target{}, db, db.Head().Position)
		wantDatabase(t, a, Target{Position: states[7].Position}, db, states[7].Position)
		wantDatabase(t, a, Target{Time: states[25].Time}, db, db.PositionAt(states[25].Time))
	})
}

func TestARestoreLeavesOtherFilesAlone(t *testing.T) {
	defer expect.Recover(t)
	a := open("file://" + filepath.ToSlash(t.TempDir()))
	expect.OK(a.StartDatabase(simdb.New("app", 512, 3, time.Now)).Stop(ctx))
	for _, suffix := range []string{"", "-wal", "-journal", "-walstore"} {
		dir := t.TempDir()
		expect.OK(os.WriteFile(filepath.Join(dir, "app.db"+suffix), nil, 0o600))
		_, err := a.RestoreDatabase(ctx, filepath.Join(dir, "app.db"), Target{})
		expect.Is(t, err, fs.ErrExist)
		expect.Equal(t, len(expect.Must(os.ReadDir(dir))), 1)
	}
	dir := t.TempDir()
	_, err := a.RestoreDatabase(ctx, filepath.Join(dir, "app.db"), Target{Time: time.Now().Add(time.Hour)})
	expect.Is(t, err, ErrNotCovered)
	expect.Equal(t, len(expect.Must(os.ReadDir(dir))), 0)
}

func TestADatabaseArchiveRefusesTheCallsForAStore(t *testing.T) {
	defer expect.Recover(t)
	eachKind(t, func(t *testing.T, location string) {
		a, store, db := open(location), newSource(t, 128<<10), simdb.New("app", 512, 3, time.Now)
		expect.OK(a.StartDatabase(db).Stop(ctx))
		_, err := a.Push(ctx, store.Store)
		expect.Is(t, err, ErrWrongKind)
		_, err = a.List(ctx)
		expect.Is(t, err, ErrWrongKind)
		wantDatabase(t, a, Target{}, db, db.Head().Position)
	})
}

func TestAStoreArchiveRefusesTheCallsForADatabase(t *testing.T) {
	defer expect.Recover(t)
	eachKind(t, func(t *testing.T, location string) {
		a, store := open(location), newSource(t, 128<<10)
		store.grow(1)
		expect.Must(a.Push(ctx, store.Store))
		expect.Is(t, a.StartDatabase(simdb.New("app", 512, 3, time.Now)).Stop(ctx), ErrWrongKind)
		_, err := a.ListDatabase(ctx)
		expect.Is(t, err, ErrWrongKind)
		wantRestored(t, a, 0, 1, 1)
	})
}

func TestLagReportsAnOutageAndItsGap(t *testing.T) {
	defer expect.Recover(t)
	location, intercept := fakeS3(t)
	a, db := open(location, WithUploadInterval(time.Millisecond)), simdb.New("app", 512, 3, time.Now)
	r := a.StartDatabase(db)
	awaitArchived(t, r, db.Head())
	intercept(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) bool {
		w.WriteHeader(http.StatusForbidden)
		return true
	})
	db.Commit(3, 1, 2)
	awaitLag(t, r, func(lag Lag) bool { return lag.Err != nil && lag.Bytes == 1024 && lag.Age > 0 && lag.Skipped == 0 })
	db.FreeFrames()
	awaitLag(t, r, func(lag Lag) bool { return lag.Skipped == 1 && errors.Is(lag.Err, dbsource.ErrBreak) })
	intercept(nil)
	expect.OK(r.Stop(ctx))
	lag := r.Lag()
	expect.Equal(t, lag.Err == nil && lag.Bytes == 0 && lag.Skipped == 1, true)
	expect.Equal(t, len(expect.Must(a.ListDatabase(ctx))), 2)
}

func TestStopEndsWithItsContextWhileTheStorageHangs(t *testing.T) {
	defer expect.Recover(t)
	location, intercept := fakeS3(t)
	var hanging atomic.Bool
	intercept(func(_ http.ResponseWriter, r *http.Request, _ http.Handler) bool {
		hanging.Store(true)
		<-r.Context().Done()
		return true
	})
	r := open(location).StartDatabase(simdb.New("app", 512, 3, time.Now))
	awaitLag(t, r, func(Lag) bool { return hanging.Load() })
	bounded, cancel := context.WithTimeout(ctx, 10*time.Millisecond)
	defer cancel()
	expect.Is(t, r.Stop(bounded), context.DeadlineExceeded)
}

func TestAnArchiverWithoutADatabaseSaysSo(t *testing.T) {
	defer expect.Recover(t)
	for _, db := range []Database{nil, (*simdb.DB)(nil)} {
		r := open(t.TempDir()).StartDatabase(db)
		expect.Is(t, r.Lag().Err, walstore.ErrInvalid)
		expect.Is(t, r.Sync(ctx), walstore.ErrInvalid)
		expect.Is(t, r.Stop(ctx), walstore.ErrInvalid)
	}
}
