//go:build cgo

package libsql_test

import (
	"errors"
	"reflect"
	"sync/atomic"
	"testing"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/libsql"
)

func TestCountOverACompoundRespectsDistinct(t *testing.T) {
	defer expect.Recover(t)
	expect.Equal(t, run(open(t, newPath(t)), `CREATE TABLE t (x); INSERT INTO t VALUES (1), (1), (2);
		SELECT count(*) FROM (SELECT x FROM t UNION ALL SELECT DISTINCT x FROM t)`), "5")
}

func TestRepeatedConflictTargetIsRefusedBeforeItCorrupts(t *testing.T) {
	defer expect.Recover(t)
	db := open(t, newPath(t))
	run(db, "CREATE TABLE t (a INTEGER PRIMARY KEY, b UNIQUE, c UNIQUE); INSERT INTO t VALUES (1, 2, 3); CREATE TABLE u (x)")
	const upsert = "REPLACE INTO t VALUES (1, 20, 30) ON CONFLICT (b) DO UPDATE SET b = '' ON CONFLICT (b) DO UPDATE SET b = '';"
	for _, query := range []string{upsert, "CREATE TRIGGER r AFTER INSERT ON u BEGIN SELECT 1; " + upsert + " END; INSERT INTO u VALUES (1)"} {
		_, err := try(db, query)
		wantRefusal(t, err, "ON CONFLICT(b) is repeated")
	}
	expect.Equal(t, run(db, "PRAGMA integrity_check"), "ok")
}

func TestScanTypesHoldNull(t *testing.T) {
	defer expect.Recover(t)
	db := open(t, newPath(t)+"?_null_scan_types=1")
	run(db, "CREATE TABLE t (i INTEGER NOT NULL, f REAL, s TEXT, b BLOB, ok BOOLEAN, at DATETIME, n)")
	run(db, "INSERT INTO t VALUES (1, 1.5, 'a', x'00', 1, '2020-01-02', 1)")
	rows := expect.Must(db.Query("SELECT t.* FROM (VALUES (1), (2)) LEFT JOIN t ON i = column1"))
	defer rows.Close()
	var targets []any
	for _, c := range expect.Must(rows.ColumnTypes()) {
		nullable, known := c.Nullable()
		expect.Equal(t, nullable && known, true)
		targets = append(targets, reflect.New(c.ScanType()).Interface())
	}
	scanned := 0
	for ; rows.Next(); scanned++ {
		expect.OK(rows.Scan(targets...))
	}
	expect.Equal(t, scanned, 2)
}

func TestAttachedMemoryIsSharedByName(t *testing.T) {
	defer expect.Recover(t)
	t.Chdir(t.TempDir())
	const tables = "SELECT count(*) FROM aux.sqlite_schema"
	for name, seenByOthers := range map[string]string{
		"file:aux?mode=memory&cache=shared": "1", "file::memory:?cache=shared": "1", "file:/aux?vfs=memdb": "1",
		"file:aux?mode=memory": "0", ":memory:": "0",
	} {
		pool := open(t, newPath(t))
		first, second := session(t, pool), session(t, pool)
		run(first, "ATTACH '"+name+"' AS aux; CREATE TABLE aux.t (x)")
		expect.Equal(t, run(second, "ATTACH ? AS aux;"+tables, name), seenByOthers)
		direct := open(t, name)
		expect.Equal(t, run(direct, "SELECT count(*) FROM sqlite_schema"), seenByOthers)
		expect.OK(direct.Close())
		// The database outlives the connection that made it.
		pool.SetMaxIdleConns(0)
		expect.OK(first.Close())
		expect.Equal(t, run(second, "CREATE TABLE aux.u (x); DROP TABLE aux.u;"+tables), seenByOthers)
		expect.OK(errors.Join(second.Close(), pool.Close()))
	}
	expect.Equal(t, namesIn("."), "")
}

func TestPingFailsWhileTheStoreDoes(t *testing.T) {
	defer expect.Recover(t)
	disk, failing := simfs.New(), new(atomic.Bool)
	disk.SetHook(func(op simfs.Op, _ string) error {
		if op == simfs.Sync && failing.Load() {
			return errBrokenDisk
		}
		return nil
	})
	store := expect.Must(simStore(disk))
	defer store.Close()
	db := open(t, newPath(t), libsql.WithStore(store))
	run(db, "CREATE TABLE t (x)")
	expect.OK(db.Ping())
	failing.Store(true)
	_, err := db.Exec("INSERT INTO t VALUES (1)")
	expect.Is(t, err, errBrokenDisk)
	expect.Is(t, db.Ping(), errBrokenDisk)
	failing.Store(false)
	_ = store.Close()
	expect.Is(t, db.Ping(), walstore.ErrClosed)
}
