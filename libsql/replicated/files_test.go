//go:build cgo

package replicated

import (
	"bytes"
	"context"
	"crypto/sha256"
	"database/sql"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/internal/testkit/sqltest"
	"github.com/walstore/walstore/libsql"
)

const contents = `SELECT (SELECT group_concat(rowid || ':' || hex(substr(b, 1, 4))) FROM t), (SELECT * FROM pragma_user_version),
	(SELECT group_concat(name) FROM sqlite_schema), (SELECT * FROM pragma_integrity_check)`

func openStock(t *testing.T, path string) *sql.DB {
	db := sql.OpenDB(expect.Must(libsql.NewConnector(path, libsql.WithStockWAL())))
	db.SetMaxOpenConns(1)
	t.Cleanup(func() { _ = db.Close() })
	return db
}

// newFile makes a database whose rowids have gaps, and returns it with its contents.
func newFile(t *testing.T, layout, journal string, rows int) (path, want string) {
	path = filepath.Join(t.TempDir(), "app.db")
	db := openStock(t, path)
	want = run(db, layout+"; CREATE TABLE t (b);"+sqltest.Fill(rows, 3000)+"DELETE FROM t WHERE rowid % 3 = 0; PRAGMA user_version=7; PRAGMA journal_mode="+journal+";"+contents)
	expect.OK(db.Close())
	return path, want
}

// listing describes every file in a directory.
func listing(dir string) (all string) {
	for _, e := range expect.Must(os.ReadDir(dir)) {
		data, _ := os.ReadFile(filepath.Join(dir, e.Name()))
		all += fmt.Sprintf("%s %x %v\n", e.Name(), sha256.Sum256(data), expect.Must(e.Info()).ModTime())
	}
	return all
}

func TestImportReplacesTheDatabaseOnEveryNode(t *testing.T) {
	defer expect.Recover(t)
	c := newCluster(t)
	n := c.nodes[c.leader("")]
	prepared := expect.Must(c.nodes[c.follower()].LocalDB().Prepare("SELECT count(*) FROM t"))
	defer prepared.Close()
	for i, layout := range []string{"page_size=4096", "page_size=512", "page_size=65536", "auto_vacuum=FULL", "page_size=8192"} {
		rows := []int{600, 3}[i%2]
		path, want := newFile(t, "PRAGMA "+layout, []string{"WAL", "DELETE"}[i%2], rows)
		before := listing(filepath.Dir(path))
		pinned := expect.Must(n.LocalDB().BeginTx(t.Context(), &sql.TxOptions{ReadOnly: true}))
		old := run(pinned, contents)

		expect.OK(n.Import(t.Context(), path))
		c.agree(contents, want)
		expect.Equal(t, listing(filepath.Dir(path)), before)
		expect.Equal(t, run(pinned, "PRAGMA shrink_memory;"+contents), old)
		expect.OK(pinned.Rollback())
		var count int
		expect.OK(prepared.QueryRow().Scan(&count))
		expect.Equal(t, count, rows-rows/3)
		run(n.DB(), "CREATE TABLE more (x);"+sqltest.Fill(20, 3000))
	}
	want := run(n.DB(), contents)
	expect.OK(n.Raft().Snapshot().Error())
	c.start("d")
	expect.OK(n.Raft().AddVoter("d", "d", 0, 0).Error())
	id := c.follower()
	c.stop(id)
	c.start(id)
	c.agree(contents, want)
	expect.Equal(t, len(expect.Must(filepath.Glob(filepath.Join(n.dir, importPattern)))), 0)
}

func TestImportSeesTransactionsThatAreNotInTheFileYet(t *testing.T) {
	defer expect.Recover(t)
	c := newCluster(t)
	for _, opts := range [][]libsql.Option{nil, {libsql.WithStockWAL()}} {
		path := filepath.Join(t.TempDir(), "live.db")
		live := sql.OpenDB(expect.Must(libsql.NewConnector(path, opts...)))
		want := run(live, "CREATE TABLE t (b);"+sqltest.Fill(5, 3000)+contents)
		expect.OK(c.nodes[c.leader("")].Import(t.Context(), path))
		c.agree(contents, want)
		expect.OK(live.Close())
	}
}

func TestImportRefusesBadFilesAndChangesNothing(t *testing.T) {
	defer expect.Recover(t)
	c := newCluster(t, WithMaxTransaction(1<<20))
	n := c.nodes[c.leader("")]
	want := run(n.DB(), "INSERT INTO t VALUES ('kept');"+contents)
	good, _ := newFile(t, "SELECT 1", "DELETE", 30)
	data := expect.Must(os.ReadFile(good))
	file := func(data []byte) string {
		path := filepath.Join(t.TempDir(), "bad.db")
		expect.OK(os.WriteFile(path, data, 0o600))
		return path
	}
	large, _ := newFile(t, "SELECT 1", "DELETE", 400)
	utf16, _ := newFile(t, "PRAGMA encoding='UTF-16'", "DELETE", 3)
	last := n.Raft().LastIndex()
	for path, cause := range map[string]error{
		file(data[:len(data)/2&^4095]):                                     walstore.ErrCorrupt,
		file(data[:len(data)-1]):                                           walstore.ErrCorrupt,
		file(slices.Concat(data[:8192], make([]byte, 4096), data[12288:])): walstore.ErrCorrupt,
		file(bytes.Repeat([]byte("no database"), 1000)):                    walstore.ErrCorrupt,
		file([]byte("x")):                                                  walstore.ErrCorrupt,
		file(nil):                                                          walstore.ErrInvalid,
		t.TempDir():                                                        walstore.ErrInvalid,
		good + ".missing":                                                  os.ErrNotExist,
		filepath.Join(n.dir, FileName):                                     walstore.ErrLocked,
		large:                                                              walstore.ErrTooLarge,
		utf16:                                                              walstore.ErrUnsupported,
	} {
		err := n.Import(t.Context(), path)
		expect.Is(t, err, cause)
		expect.Equal(t, errors.Is(err, ErrNotCommitted) || errors.Is(err, ErrUnknownOutcome), false)
	}
	expect.Is(t, c.nodes[c.follower()].Import(t.Context(), good), raft.ErrNotLeader)
	expect.Equal(t, n.Raft().LastIndex(), last)
	c.agree(contents, want)
}

func TestBackupIsConsistentBesideWriters(t *testing.T) {
	defer expect.Recover(t)
	c := newCluster(t)
	db := c.nodes[c.leader("")].DB()
	run(db, sqltest.Bank+";"+sqltest.Fill(500, 3000))
	c.agree("SELECT count(*) FROM t", "500")
	var stop atomic.Bool
	writing := later(t, func() (err error) {
		for id := int64(1); err == nil && !stop.Load(); id++ {
			err = sqltest.Transfer(t.Context(), db, id, 2000)
		}
		return err
	})
	path := filepath.Join(t.TempDir(), "backup.db")
	for _, n := range c.nodes {
		expect.OK(n.Backup(t.Context(), path))
		expect.Equal(t, len(expect.Must(os.ReadDir(filepath.Dir(path)))), 1)
		backup := openStock(t, path)
		expect.Equal(t, run(backup, sqltest.Audit)+" "+run(backup, digest), sqltest.Balanced+" 500|1.5e+06|ok")
		expect.OK(backup.Close())
	}
	stop.Store(true)
	expect.OK(<-writing)
	expect.OK(c.nodes[c.leader("")].Import(t.Context(), path))
	c.agree(sqltest.Audit, sqltest.Balanced)
}

func TestFailedBackupLeavesWhatWasThere(t *testing.T) {
	defer expect.Recover(t)
	c := newCluster(t)
	n := c.nodes[c.follower()]
	path, _ := newFile(t, "SELECT 1", "DELETE", 3)
	dir := filepath.Dir(path)
	notes, crashed := filepath.Join(dir, "notes.txt"), filepath.Join(dir, "crashed.db")
	expect.OK(errors.Join(os.WriteFile(notes, []byte("text"), 0o600), os.WriteFile(crashed+"-wal", []byte("frames"), 0o600)))
	before := listing(dir)
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	expect.Is(t, n.Backup(cancelled, path), context.Canceled)
	expect.Is(t, n.Backup(t.Context(), filepath.Join(dir, "missing", "backup.db")), os.ErrNotExist)
	for _, target := range []string{"", dir, notes, crashed, filepath.Join(n.dir, FileName), filepath.Join(n.dir, "CURRENT")} {
		expect.Is(t, n.Backup(t.Context(), target), walstore.ErrInvalid)
	}
	expect.OK(n.Close())
	expect.Is(t, n.Backup(t.Context(), path), walstore.ErrClosed)
	expect.Equal(t, listing(dir), before)
}

func TestPragmasThatCannotTakeEffectAreRefused(t *testing.T) {
	defer expect.Recover(t)
	for pragma, accepted := range map[string]bool{
		"page_size=4096": true, "foreign_keys=0": true, "page_size=8192": false, "auto_vacuum=FULL": false,
		"encoding='UTF-16'": false, "journal_mode=DELETE": false, "key='x'": false, "cache_size=9; PRAGMA rekey(x)": false,
	} {
		n, err := Open(t.TempDir(), rafttest.Config("a", time.Second), raft.NewInmemSnapshotStore(), rafttest.Network{}.Join("a"), WithPragmas(pragma))
		if accepted {
			expect.OK(err)
			expect.OK(errors.Join(n.LocalDB().Ping(), n.Close()))
		} else {
			expect.Is(t, err, walstore.ErrInvalid)
		}
	}
}

func TestImportTakesASchemaWithDoubleQuotedStrings(t *testing.T) {
	defer expect.Recover(t)
	c := newCluster(t)
	n := c.nodes[c.leader("")]
	for _, size := range []string{"1024", "4096"} {
		path := filepath.Join(t.TempDir(), "app.db")
		db := openStock(t, path)
		run(db, "PRAGMA page_size="+size+`; CREATE TABLE t (b CHECK (b IN ('y', 'n'))); INSERT INTO t VALUES ('y');
			PRAGMA writable_schema=1; UPDATE sqlite_schema SET sql = replace(sql, '''', '"')`)
		expect.OK(db.Close())
		if err := n.Import(t.Context(), path); err != nil {
			t.Errorf("page size %s: %v", size, err)
		} else if _, err := try(n.DB(), "VACUUM"); err != nil {
			t.Errorf("page size %s: VACUUM: %v", size, err)
		}
	}
}

func TestNodeWithoutTheDatabaseMakesNoBackup(t *testing.T) {
	defer expect.Recover(t)
	c := &cluster{t: t, dir: t.TempDir(), net: rafttest.Network{}, nodes: map[string]*Node{}}
	err := c.start("a").Backup(t.Context(), filepath.Join(t.TempDir(), "backup.db"))
	expect.Equal(t, err != nil, true)
}
