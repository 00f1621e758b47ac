//go:build cgo

package libsql_test

import (
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rig"
	"github.com/walstore/walstore/internal/testkit/sqltest"
	"github.com/walstore/walstore/libsql"
	"github.com/walstore/walstore/libsql/internal/settings"
	"github.com/walstore/walstore/libsql/internal/sqlite"
	"github.com/walstore/walstore/libsql/internal/wal"
)

const (
	twoRows = "CREATE TABLE t (b);INSERT INTO t VALUES (1);PRAGMA wal_checkpoint;INSERT INTO t VALUES (2)"
	sumRows = "SELECT sum(b) FROM t"
	addRow  = "INSERT INTO t VALUES (4)"
)

func openWith(t *testing.T, config sqlite.Config) *sql.DB {
	config.BusyTimeout = settings.DefaultBusyTimeout
	db := sql.OpenDB(expect.Must(sqlite.NewConnector(config)))
	t.Cleanup(func() { _ = db.Close() })
	return db
}

func openReader(t *testing.T, path string) *sql.DB {
	return openWith(t, sqlite.Config{Settings: settings.Settings{Path: path, ReadOnly: true}})
}

// unsynced fails a checkpoint after it has written the file.
type unsynced struct {
	wal.File
	written bool
}

func (f *unsynced) Truncate(size int64) error {
	f.written = true
	return f.File.Truncate(size)
}

func (f *unsynced) Sync() error {
	if f.written {
		return errors.New("input/output error")
	}
	return f.File.Sync()
}

// eachState runs a test for each state in which a database with twoRows can be
// left. The test calls build to make it.
func eachState(t *testing.T, test func(t *testing.T, build func(path string))) {
	for name, build := range map[string]func(t *testing.T, path string){
		"rollback journal": func(t *testing.T, path string) { shell(t, path, twoRows) },
		"WAL and no store": func(t *testing.T, path string) { shell(t, path, "PRAGMA journal_mode=WAL;"+twoRows) },
		"empty stock WAL": func(t *testing.T, path string) {
			crash(t, "libsql", "file:"+path, "PRAGMA journal_mode=WAL;"+twoRows+";PRAGMA wal_checkpoint(TRUNCATE)")
		},
		"closed": func(t *testing.T, path string) {
			db := open(t, path)
			run(db, twoRows)
			expect.OK(db.Close())
		},
		"closed and then edited": func(t *testing.T, path string) {
			db := open(t, path)
			run(db, "CREATE TABLE u (b)")
			expect.OK(db.Close())
			shell(t, path, twoRows)
		},
		"unapplied frames": func(t *testing.T, path string) { crash(t, "walstore", path, twoRows) },
		"half a checkpoint": func(t *testing.T, path string) {
			db := openWith(t, sqlite.Config{Settings: settings.Settings{Path: path}, WrapFile: func(f wal.File) wal.File { return &unsynced{File: f} }})
			run(db, "CREATE TABLE t (b); INSERT INTO t VALUES (1), (2)")
			expect.Equal(t, db.Close() != nil, true)
		},
	} {
		t.Run(name, func(t *testing.T) {
			defer expect.Recover(t)
			test(t, func(path string) { build(t, path) })
		})
	}
}

// tree describes all that is in a database's directory, without opening a file.
func tree(path string) string {
	var out strings.Builder
	expect.OK(filepath.Walk(filepath.Dir(path), func(name string, info fs.FileInfo, err error) error {
		if err == nil {
			_, err = fmt.Fprintln(&out, name, info.Size(), info.ModTime(), access(name))
		}
		return err
	}))
	return out.String()
}

func wantCause(t *testing.T, s sqltest.Session, query, cause string) {
	t.Helper()
	if rows, err := try(s, query); err == nil || !strings.Contains(err.Error(), cause) {
		t.Fatalf("%s: got %q, %v; want an error about %q", query, rows, err, cause)
	}
}

func TestReadOnlyModeReadsAllAndChangesNothing(t *testing.T) {
	defer expect.Recover(t)
	eachState(t, func(t *testing.T, build func(string)) {
		path := newPath(t)
		build(path)
		before, db := tree(path), openReader(t, path)
		expect.Equal(t, run(db, sumRows), "3")
		for _, write := range []string{addRow, "CREATE TABLE v (x)", "VACUUM", "PRAGMA user_version=1"} {
			_ = wantCode(t, db, write, 8)
		}
		// Whether these fail depends on the journal mode.
		for _, query := range []string{"PRAGMA wal_checkpoint(TRUNCATE)", "PRAGMA journal_mode=DELETE", "PRAGMA journal_mode=WAL"} {
			_, _ = try(db, query)
		}
		copied := newPath(t)
		run(db, "VACUUM INTO ?", copied)
		expect.Equal(t, shell(t, copied, sumRows), "3")
		expect.Equal(t, run(db, "CREATE TEMP TABLE scratch AS SELECT * FROM t; SELECT sum(b) FROM scratch"), "3")
		expect.OK(db.Close())

		db = open(t, newPath(t))
		expect.Equal(t, run(db, "ATTACH ? AS other; "+sumRows, "file:"+path+"?mode=ro"), "3")
		expect.OK(db.Close())
		expect.Equal(t, tree(path), before)
	})
}

func TestMissingFileIsNotCreated(t *testing.T) {
	defer expect.Recover(t)
	path := newPath(t)
	before := tree(path)
	_ = wantCode(t, openReader(t, path), "SELECT 1", 14)
	mustExist := openWith(t, sqlite.Config{Settings: settings.Settings{Path: path, MustExist: true}})
	_ = wantCode(t, mustExist, "SELECT 1", 14)
	_ = wantCode(t, openWith(t, sqlite.Config{Settings: settings.Settings{Path: path, MustExist: true}, Stock: true}), "SELECT 1", 14)
	expect.Equal(t, tree(path), before)
	shell(t, path, twoRows)
	expect.Equal(t, run(mustExist, addRow+";"+sumRows), "7")
}

func TestReadOnlyFileAndDirectoryAreRead(t *testing.T) {
	defer expect.Recover(t)
	eachState(t, func(t *testing.T, build func(string)) {
		path := servicePath(t)
		build(path)
		dir := filepath.Dir(path)
		expect.OK(exec.Command("chown", "-R", fmt.Sprint(service, ":", service), dir).Run())
		for _, c := range []struct {
			user      int
			file, dir fs.FileMode
		}{{service, 0o444, 0o755}, {service, 0o644, 0o555}, {stranger, 0o644, 0o755}, {stranger, 0o666, 0o755}} {
			expect.OK(errors.Join(os.Chmod(path, c.file), os.Chmod(dir, c.dir)))
			before := tree(path)
			expect.Equal(t, asUser(c.user, path, sumRows, addRow, sumRows), "3, error 8, 3")
			expect.Equal(t, tree(path), before)
		}
	})
}

func TestOwnFileAndStoreStayWritableInAnothersDirectory(t *testing.T) {
	defer expect.Recover(t)
	path := servicePath(t)
	asUser(service, path, twoRows)
	expect.OK(os.Chown(filepath.Dir(path), 0, 0))
	expect.Equal(t, asUser(service, path, addRow+";"+sumRows), "7")
}

func TestStoreThatCannotBeReadIsAnError(t *testing.T) {
	defer expect.Recover(t)
	path := servicePath(t)
	crash(t, "walstore", path, twoRows)
	expect.OK(os.Chmod(path+"-walstore", 0o700))
	expect.Equal(t, asUser(stranger, path, sumRows), "error 14")
}

func TestReadOnlyMountIsRead(t *testing.T) {
	defer expect.Recover(t)
	eachState(t, func(t *testing.T, build func(string)) {
		dir := rig.Mount(t, "tmpfs", "64M", "")
		path := filepath.Join(dir, "app.db")
		build(path)
		expect.OK(exec.Command("mount", "-o", "remount,ro", dir).Run())
		db := open(t, path)
		expect.Equal(t, run(db, sumRows), "3")
		_ = wantCode(t, db, addRow, 8)
		expect.OK(db.Close())
	})
}

func TestReaderRefusesWhatOnlyAWriterCanRecover(t *testing.T) {
	defer expect.Recover(t)
	for cause, script := range map[string]string{
		"-wal":     "PRAGMA journal_mode=WAL;" + twoRows,
		"-journal": twoRows + ";CREATE TABLE u AS SELECT zeroblob(900000) b;PRAGMA cache_size=5;BEGIN;DELETE FROM t;UPDATE u SET b = randomblob(900000)",
	} {
		path := filepath.Join(t.TempDir(), "app.db")
		crash(t, "libsql", "file:"+path, script)
		before, reader := tree(path), openReader(t, path)
		wantCause(t, reader, sumRows, path+cause)
		expect.Equal(t, tree(path), before)
		expect.Equal(t, run(open(t, path), sumRows), "3")
		expect.Equal(t, run(reader, sumRows), "3")
	}
}

func TestReaderAndWriterShareAFileInEitherOrder(t *testing.T) {
	defer expect.Recover(t)
	eachState(t, func(t *testing.T, build func(string)) {
		for _, readerFirst := range []bool{true, false} {
			path := filepath.Join(t.TempDir(), "app.db")
			build(path)
			reader, writer := openReader(t, path), open(t, path)
			if !readerFirst {
				expect.OK(writer.Ping())
			}
			expect.Equal(t, run(reader, sumRows), "3")
			run(writer, addRow)
			expect.Equal(t, run(reader, sumRows), "7")
			_ = wantCode(t, reader, addRow, 8)
			_ = wantCode(t, reader, "PRAGMA wal_checkpoint", 8)
			expect.Equal(t, strings.Contains(shell(t, path, sumRows), "locked"), true)

			// The commit is in the store, where recovery would find it.
			copied := t.TempDir()
			expect.OK(exec.Command("cp", "-r", path, path+"-walstore", copied).Run())
			expect.Equal(t, run(open(t, filepath.Join(copied, "app.db")), sumRows), "7")

			expect.OK(writer.Close())
			expect.Equal(t, run(reader, sumRows), "7")
			expect.OK(reader.Close())
			expect.Equal(t, shell(t, path, sumRows+"; PRAGMA integrity_check"), "7\nok")
		}
	})
}

func TestSnapshotsOutlastTheArrivalOfAWriter(t *testing.T) {
	defer expect.Recover(t)
	path := newPath(t)
	crash(t, "walstore", path, "CREATE TABLE t (b);"+sqltest.Fill(50, 3000)+"PRAGMA wal_checkpoint;"+sqltest.Fill(50, 3000))
	reader := openWith(t, sqlite.Config{Settings: settings.Settings{Path: path, ReadOnly: true, Pragmas: []string{"cache_size=2"}}})
	const size = "SELECT sum(length(hex(b))) / 6000 FROM t"
	pinned := session(t, reader)
	expect.Equal(t, run(pinned, "BEGIN;"+size), "100")
	var readers sync.WaitGroup
	for range 3 {
		readers.Go(func() {
			defer expect.Recover(t)
			for range 50 {
				if got, err := try(reader, size); got != "100" && got != "10" {
					t.Errorf("got %q, %v", got, err)
				}
			}
		})
	}
	run(open(t, path), "DELETE FROM t WHERE rowid > 10; VACUUM; PRAGMA wal_checkpoint")
	readers.Wait()
	expect.Equal(t, run(pinned, size), "100")
	expect.Equal(t, run(pinned, "COMMIT;"+size), "10")
}

func TestReaderUsesTheCallersStore(t *testing.T) {
	defer expect.Recover(t)
	path := newPath(t)
	shell(t, path, "PRAGMA journal_mode=WAL;"+twoRows)
	store := expect.Must(walstore.Open(t.TempDir()))
	defer store.Close()
	reader := openWith(t, sqlite.Config{Store: store, Settings: settings.Settings{Path: path, ReadOnly: true}})
	expect.Equal(t, run(reader, sumRows), "3")
	expect.Equal(t, len(store.Logs()), 0)
	writer := open(t, path, libsql.WithStore(store))
	run(writer, addRow)
	expect.Equal(t, run(reader, sumRows), "7")
	expect.OK(errors.Join(reader.Close(), writer.Close()))
}

func TestReadersAndAWriterOfAnotherProcessExcludeEachOther(t *testing.T) {
	defer expect.Recover(t)
	path := servicePath(t)
	rig.KillAfter(t, rig.Child("walstore", path, twoRows), 0, func() {
		expect.Is(t, openReader(t, path).Ping(), walstore.ErrLocked)
	})
	reader := openReader(t, path)
	expect.Equal(t, run(reader, sumRows), "3")
	expect.Equal(t, asUser(0, path, addRow), "error 5")
	expect.Equal(t, asUser(stranger, path, sumRows), "3")
	expect.OK(reader.Close())

	// This VFS locks in a way of its own, which does not keep the writer out.
	reader = open(t, path+"?mode=ro&vfs=unix-dotfile")
	expect.Equal(t, run(reader, sumRows), "3")
	crash(t, "walstore", path, addRow)
	wantCause(t, reader, sumRows, "changed")
	expect.Equal(t, run(reader, sumRows), "7")
}

func TestWriterThatIsLockedOutLeavesTheReaderWorking(t *testing.T) {
	defer expect.Recover(t)
	path := filepath.Join(t.TempDir(), "app.db")
	shell(t, path, twoRows)
	reader, writer := openReader(t, path), open(t, path)
	rig.KillAfter(t, rig.Child("libsql", "file:"+path, "PRAGMA synchronous=OFF;BEGIN;"+addRow), 0, func() {
		expect.Equal(t, run(reader, sumRows), "3")
		expect.Is(t, writer.Ping(), walstore.ErrLocked)
		expect.Equal(t, run(reader, sumRows), "3")
	})
	expect.Equal(t, strings.Contains(shell(t, path, addRow), "locked"), true)
	run(writer, addRow)
	expect.Equal(t, run(reader, sumRows), "7")
}

func TestReaderNoticesAStockWriter(t *testing.T) {
	defer expect.Recover(t)
	path := newPath(t)
	shell(t, path, "PRAGMA journal_mode=WAL;"+twoRows+";CREATE TABLE u AS SELECT 1 b")
	reader := openReader(t, path)
	pinned := session(t, reader)
	expect.Equal(t, run(pinned, "BEGIN;"+sumRows), "3")
	expect.Equal(t, shell(t, path, sumRows), "3")
	expect.Equal(t, run(reader, sumRows), "3")

	// The checkpoint knows nothing of the snapshot, and overwrites its pages.
	shell(t, path, addRow+"; UPDATE u SET b = 2; PRAGMA wal_checkpoint(TRUNCATE)")
	wantCause(t, pinned, "SELECT b FROM u", "changed")
	wantCause(t, reader, sumRows, "changed")
	expect.Equal(t, run(reader, sumRows), "7")

	shell(t, path, addRow)
	wantCause(t, reader, sumRows, path+"-wal")
	expect.Equal(t, run(open(t, path), sumRows), "11")
	expect.Equal(t, run(reader, sumRows), "11")
}

func TestReaderNoticesAReplacedFile(t *testing.T) {
	defer expect.Recover(t)
	path := newPath(t)
	shell(t, path, twoRows)
	reader := openReader(t, path)
	expect.Equal(t, run(reader, sumRows), "3")
	shell(t, path+".new", twoRows+";"+addRow)
	expect.OK(os.Rename(path+".new", path))
	wantCause(t, reader, sumRows, "changed")
	expect.Equal(t, run(reader, sumRows), "7")
}
