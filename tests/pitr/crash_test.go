//go:build cgo

package pitr

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/archive"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/internal/testkit/rig"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/libsql"
)

// crashes is how often a test kills its writer or cuts its power.
const crashes = 8

// writeUntilKilled goes on with the model's steps, and prints their count and the time after each.
// It starts its archiver only after the first few.
func writeUntilKilled(path, location string) {
	db := connect(path, "")
	first := stepCount(db.DB) + 1
	for count := first; ; count++ {
		if count == first+4 {
			db.archiveTo(openArchive(location))
		}
		expect.OK(newStep(uint64(count)).commit(db.DB))
		fmt.Println(count, time.Now().UnixNano())
		time.Sleep(2 * time.Millisecond)
	}
}

func TestAKilledWriterResumesWithoutAGap(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	eachServer(t, func(t *testing.T, location string) {
		a, path := openArchive(location), newPath(t)
		openLocal(t, path, "").archiveTo(a).stop()
		times := make(map[int]time.Time)
		for range crashes {
			var count int
			var nanoseconds int64
			expect.Must(fmt.Sscan(rig.KillAfter(t, rig.Child(path, location), rand.N(200*time.Millisecond), func() {}), &count, &nanoseconds))
			times[count] = time.Unix(0, nanoseconds)
		}
		db, m := openLocal(t, path, "").archiveTo(a), newModel()
		for range stepCount(db.DB) {
			m.next()
		}
		db.stop()
		wantSpans(t, a, 1)
		expect.OK(a.Verify(ctx))
		expect.OK(compare(t, a, archive.Target{}, m.current()))
		for count, at := range times {
			expect.OK(compare(t, a, archive.Target{Time: at}, m.states[count]))
		}
	})
}

func openStore(disk *simfs.FS) *walstore.Store {
	return expect.Must(walstore.Open("/store", walstore.WithFS(disk), walstore.WithSegmentSize(512<<10), walstore.WithLogger(hclog.NewNullLogger())))
}

// The commits ask for no sync, so a power cut takes some back, and the next run uses their positions again.
func TestAPowerCutTakesBackNothingThatWasArchived(t *testing.T) {
	defer expect.Recover(t)
	skipIfShort(t)
	t.Parallel()
	location, path, disk, m := imitation(t), newPath(t), simfs.New(), newModel()
	a, rng, lost := openArchive(location), rand.New(rand.NewPCG(1, 2)), 0
	for run := 0; ; run++ {
		store, link := openStore(disk), newLink(t, location)
		db := openLocal(t, path, "&_pragma=synchronous(NORMAL)&_pragma=wal_autocheckpoint(150)", libsql.WithStore(store))
		lost += m.rewind(stepCount(db.DB))
		expect.Equal(t, maps.Equal(readRows(db.DB), m.current()), true)
		if run > 0 {
			archived, count, err := restore(t, a, archive.Target{})
			expect.OK(err)
			if count >= len(m.states) || !maps.Equal(archived, m.states[count]) {
				t.Fatalf("the archive has step %d, which the database has lost", count)
			}
		}
		db.archiveTo(openArchive(link.location)).sync()
		if run >= crashes && lost > 0 {
			m.run(db.DB, db.connector, 2)
			db.stop()
			expect.OK(store.Close())
			break
		}
		m.run(db.DB, db.connector, 3)
		db.sync()

		// Even runs lose the power right after an upload, and odd ones at a random call to the disk.
		var file []byte
		running := disk
		cut := sync.OnceFunc(func() {
			link.down.Store(true)
			disk, file = running.PowerCut(rng), expect.Must(os.ReadFile(path))
		})
		var callsLeft atomic.Int32
		callsLeft.Store(int32(run % 2 * (1 + rand.IntN(40))))
		var calls sync.Mutex
		running.SetHook(func(simfs.Op, string) error {
			calls.Lock()
			defer calls.Unlock()
			if callsLeft.Add(-1) == 0 {
				cut()
			}
			return nil
		})
		for callsLeft.Load() > 0 {
			m.run(db.DB, db.connector, 1)
		}
		cut()
		db.abandon()
		expect.OK(store.Close())
		expect.OK(os.WriteFile(path, file, 0o600))
	}
	wantSpans(t, a, 1)
	m.check(t, a, m.moments)
}

func TestHeldFramesGiveWayToCommits(t *testing.T) {
	defer expect.Recover(t)
	skipIfShort(t)
	t.Parallel()
	for _, reportsSpace := range []bool{true, false} {
		disk, link, m := simfs.New(), newLink(t, imitation(t)), newModel()
		const capacity, rowSize = 16 << 20, 200_000
		disk.ReportsSpace = reportsSpace
		disk.SetCapacity(capacity)
		store, a := openStore(disk), openArchive(link.location)
		db := openLocal(t, newPath(t), "", libsql.WithStore(store)).archiveTo(a)
		db.sync()
		link.down.Store(true)
		rewrite := func() error {
			_, err := db.Exec("REPLACE INTO t VALUES (500, randomblob(?))", rowSize)
			return err
		}
		for range 3 * capacity / 2 / rowSize {
			if reportsSpace {
				expect.OK(rewrite())
			} else {
				// The store learns that such a volume is full only from a write that fails.
				expect.OK(rafttest.Eventually(rewrite))
			}
		}
		expect.Must(db.Exec("DELETE FROM t"))
		link.down.Store(false)
		db.sync()
		m.run(db.DB, db.connector, 3)
		db.stop()
		expect.OK(store.Close())
		wantSpans(t, a, 2)
		m.check(t, a, m.moments)
	}
}
