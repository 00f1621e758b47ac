//go:build cgo

package libsql_test

import (
	"bytes"
	"database/sql"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/sqltest"
	"github.com/walstore/walstore/libsql"
	"github.com/walstore/walstore/libsql/internal/settings"
	"github.com/walstore/walstore/libsql/internal/sqlite"
	"github.com/walstore/walstore/libsql/internal/wal"
)

func simStore(disk *simfs.FS, opts ...walstore.Option) (*walstore.Store, error) {
	return walstore.Open("/store", append(opts, walstore.WithFS(disk), walstore.WithSegmentSize(256<<10), walstore.WithLogger(hclog.NewNullLogger()))...)
}

// mirror repeats a database file's writes on the simulated disk. In WAL mode
// nothing else writes to the file.
type mirror struct {
	wal.File
	copy directio.File
}

func (m mirror) Write(p []byte, offset int64, pageSize int) error {
	_, err := m.copy.WriteAt(p, offset)
	return errors.Join(err, m.File.Write(p, offset, pageSize))
}

func (m mirror) Truncate(size int64) error {
	return errors.Join(m.copy.Truncate(size), m.File.Truncate(size))
}
func (m mirror) Sync() error { return m.copy.Sync(false) }

// cutPower runs transfers and cuts the power before every call. Each cut must
// leave the acknowledged transfers, and perhaps the one under way.
func cutPower(t *testing.T, transfers int64, skipSyncOf string) (states int, failure error) {
	path, disk := filepath.Join(t.TempDir(), "db"), simfs.New()
	seed := open(t, path, libsql.WithStockWAL())
	run(seed, sqltest.Bank)
	expect.OK(seed.Close())
	disk.Replace("/db", expect.Must(os.ReadFile(path)))
	store := expect.Must(simStore(disk))
	defer store.Close()
	db := sql.OpenDB(expect.Must(sqlite.NewConnector(sqlite.Config{
		Store:    store,
		Settings: settings.Settings{Path: path, Pragmas: []string{"wal_autocheckpoint=30", "cache_size=4"}},
		WrapFile: func(f wal.File) wal.File {
			return mirror{f, expect.Must(disk.Open("/db", directio.Write|directio.Cached))}
		},
	})))

	var mu sync.Mutex
	var acknowledged int64
	type image struct {
		disk         *simfs.FS
		acknowledged int64
	}
	var images []image
	rng := rand.New(rand.NewPCG(1, 1))
	disk.SetHook(func(op simfs.Op, path string) error {
		mu.Lock()
		defer mu.Unlock()
		if op != simfs.Read && op != simfs.Open {
			images = append(images, image{disk.PowerCut(rng), acknowledged})
		}
		if op == simfs.Sync && strings.HasSuffix(path, skipSyncOf) {
			return simfs.ErrSkip
		}
		return nil
	})
	for id := int64(1); id <= transfers; id++ {
		pad := int(id%4) * 5000
		if id == 30 {
			pad = 1200 << 10 // spills
		}
		expect.OK(sqltest.Transfer(ctx, db, id, pad))
		mu.Lock()
		acknowledged = id
		mu.Unlock()
		if id%16 == 0 {
			run(db, "UPDATE ledger SET pad = NULL; VACUUM")
		}
	}
	expect.OK(errors.Join(db.Close(), store.Close()))

	for _, im := range images {
		expect.OK(os.WriteFile(path, im.disk.Contents("/db"), 0o600))
		store, err := simStore(im.disk)
		if err != nil {
			return 0, err
		}
		db := sql.OpenDB(expect.Must(libsql.NewConnector(path, libsql.WithStore(store))))
		audit, err1 := try(db, sqltest.Audit)
		rest, err2 := try(db, "SELECT count(*) - ? IN (0, 1), (SELECT * FROM pragma_integrity_check) FROM ledger", im.acknowledged)
		if err := errors.Join(err1, err2, db.Close(), store.Close()); err != nil || audit != sqltest.Balanced || rest != "1|ok" {
			return 0, fmt.Errorf("after %d transfers: %s, %s: %w", im.acknowledged, audit, rest, err)
		}
	}
	return len(images), nil
}

func TestPowerCutsDuringCommitsAndCheckpoints(t *testing.T) {
	defer expect.Recover(t)
	states, err := cutPower(t, map[bool]int64{true: 17, false: 70}[testing.Short()], "nothing")
	t.Log(states, "crash states")
	if err != nil {
		t.Fatal(err)
	}
	for _, file := range []string{"/db", ".seg"} {
		if _, err := cutPower(t, 12, file); err == nil {
			t.Errorf("nothing showed that %s was never synced", file)
		}
	}
}

func TestStoreErrorsReachSQL(t *testing.T) {
	defer expect.Recover(t)
	disk, failing := simfs.New(), new(atomic.Bool)
	disk.SetHook(func(op simfs.Op, path string) error {
		// Only a commit syncs a segment, whereas the background writes to it too.
		if op == simfs.Sync && strings.HasSuffix(path, ".seg") && failing.Swap(false) {
			return errors.New("input/output error")
		}
		return nil
	})
	store := expect.Must(simStore(disk, walstore.WithCacheSize(0)))
	defer store.Close()
	db := open(t, newPath(t)+"?_pragma=wal_autocheckpoint(0)", libsql.WithStore(store))
	conn := session(t, db)
	run(conn, "CREATE TABLE u (s); INSERT INTO u VALUES ('a marker'); CREATE TABLE t (b)")
	failing.Store(true)
	_ = wantCode(t, conn, "INSERT INTO t VALUES (1)", 10)
	disk.SetCapacity(disk.Used())
	expect.Is(t, wantCode(t, conn, sqltest.Fill(900, 3000), 13), walstore.ErrNoSpace)
	disk.SetCapacity(0)
	expect.Equal(t, run(conn, sqltest.Fill(900, 3000)+"SELECT count(*) FROM t"), "900")

	segment := expect.Must(disk.Open("/store/00000000000000000001.seg", directio.Write|directio.Cached))
	at := bytes.Index(disk.Contents("/store/00000000000000000001.seg"), []byte("a marker"))
	expect.Must(segment.WriteAt([]byte("A"), int64(at)))
	expect.Is(t, wantCode(t, db, "SELECT * FROM u", 11), walstore.ErrCorrupt)
}

func TestIdleDatabaseSurvivesBeingMoved(t *testing.T) {
	defer expect.Recover(t)
	disk := simfs.New()
	store := expect.Must(simStore(disk, walstore.WithCacheSize(0)))
	defer store.Close()
	db := open(t, newPath(t), libsql.WithStore(store))
	run(session(t, db), "CREATE TABLE t (b); INSERT INTO t VALUES ('old')")
	busy := expect.Must(store.OpenLog("busy"))
	for deadline := time.Now().Add(time.Minute); disk.Contents("/store/00000000000000000001.seg") != nil; {
		if time.Now().After(deadline) {
			t.Fatalf("nothing was moved: %+v", store.Stats())
		}
		run(session(t, db), "CREATE TABLE IF NOT EXISTS u (x); INSERT INTO u VALUES (1)")
		expect.OK(busy.DeleteRange(0, expect.Must(busy.Append(walstore.Entry{Value: make([]byte, 200<<10)})).Index))
		time.Sleep(5 * time.Millisecond)
	}
	expect.Equal(t, run(db, "SELECT b FROM t"), "old")
}
