//go:build cgo

package libsql_test

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/libsql"
)

// readAllFiles opens and closes every file of a database, as a program's own backup would.
func readAllFiles(path string) {
	expect.OK(filepath.WalkDir(filepath.Dir(path), func(name string, e fs.DirEntry, err error) error {
		if err == nil && !e.IsDir() {
			_, _ = os.ReadFile(name) // the store may remove a file meanwhile
		}
		return err
	}))
}

func wantLockedOut(t *testing.T, path, script string) {
	t.Helper()
	if out := shell(t, path, script); !strings.Contains(out, "locked") {
		t.Fatalf("the shell got %q from %s", out, script)
	}
}

func TestLockSurvivesTheClosingOfOtherDescriptors(t *testing.T) {
	defer expect.Recover(t)
	for _, settings := range []string{"?mode=rwc", "?vfs=unix-excl"} {
		path := newPath(t)
		shell(t, path, twoRows)
		reader := open(t, path+settings+"&mode=ro")
		expect.Equal(t, run(reader, sumRows), "3")
		readAllFiles(path)
		expect.Equal(t, shell(t, path, sumRows), "3")
		wantLockedOut(t, path, addRow)

		writer := open(t, path+settings)
		run(writer, addRow)
		for range 2 {
			readAllFiles(path)
			wantLockedOut(t, path, sumRows)
			expect.OK(errors.Join(reader.Close(), writer.Close()))
			expect.Equal(t, shell(t, path, sumRows), "7")
			writer = open(t, path+settings)
			expect.OK(writer.Ping())
		}
	}
}

func TestStockConnectionOfTheSameProcessKeepsItsLock(t *testing.T) {
	defer expect.Recover(t)
	path := newPath(t)
	stock, ours := open(t, path, libsql.WithStockWAL()), open(t, path)
	run(stock, twoRows)
	for range 3 {
		expect.Is(t, ours.Ping(), walstore.ErrLocked)
		wantLockedOut(t, path, "PRAGMA journal_mode=DELETE")
	}
	expect.OK(stock.Close())
	expect.Equal(t, run(ours, sumRows), "3")
}

// rescued returns the copies that the driver has saved of a database's file.
func rescued(path string) []string { return expect.Must(filepath.Glob(path + "-rescued-*")) }

func TestCommitsStopWhenTheFileIsGoneAndNoneIsLost(t *testing.T) {
	moveOver := func(path string) { expect.OK(os.Rename(path+".backup", path)) }
	for name, tc := range map[string]struct {
		change func(path string)
		// wait is how long the program goes on, and checkpoint says that the store has no frames.
		wait       time.Duration
		checkpoint bool
	}{
		"removed":                 {func(path string) { expect.OK(os.Remove(path)) }, time.Second, false},
		"replaced":                {moveOver, time.Second, false},
		"replaced without frames": {moveOver, time.Second, true},
		"closed at once":          {moveOver, 0, false},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				defer expect.Recover(t)
				path := newPath(t)
				db := open(t, path)
				run(db, twoRows+"; VACUUM INTO ?", path+".backup")
				conn, early := session(t, db), session(t, db)
				sum := 3
				if tc.checkpoint {
					run(conn, "PRAGMA wal_checkpoint")
				}
				expect.OK(os.Chmod(path, 0o664))
				tc.change(path)
				if !tc.checkpoint {
					run(conn, addRow)
					sum += 4
				}
				if tc.wait > 0 {
					run(early, "BEGIN;"+addRow)
					time.Sleep(tc.wait)
					_, err := try(early, "COMMIT")
					expect.Is(t, err, libsql.ErrFileChanged)
					wantCause(t, conn, addRow, rescued(path)[0])
					expect.Equal(t, run(conn, sumRows), fmt.Sprint(sum))
					// This needs a new connection, which would read the other file.
					expect.Is(t, db.Ping(), libsql.ErrFileChanged)
				}
				expect.OK(errors.Join(conn.Close(), early.Close()))
				expect.Is(t, db.Close(), libsql.ErrFileChanged)
				expect.Equal(t, len(rescued(path)), 1)
				expect.OK(os.Rename(rescued(path)[0], path))
				expect.Equal(t, expect.Must(os.Stat(path)).Mode(), 0o664)
				expect.Equal(t, run(open(t, path), "SELECT sum(b), (SELECT * FROM pragma_integrity_check) FROM t"), fmt.Sprint(sum, "|ok"))
			})
		})
	}
}

func TestCommitsResumeWhenTheFileIsBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		path := newPath(t)
		db := open(t, path)
		run(db, twoRows+"; VACUUM INTO ?", path+".backup")
		original, backup := expect.Must(os.ReadFile(path)), expect.Must(os.ReadFile(path+".backup"))
		// Writes in quick succession can leave the same time of modification.
		write := func(data []byte) error {
			return errors.Join(os.WriteFile(path, data, 0o600), os.Chtimes(path, time.Time{}, time.Now()))
		}
		for _, steps := range [][2]func() error{
			{func() error { return os.Rename(path, path+".away") }, func() error { return os.Rename(path+".away", path) }},
			{func() error { return write(backup) }, func() error { return write(original) }},
		} {
			expect.OK(steps[0]())
			time.Sleep(time.Second)
			_, err := try(db, addRow)
			expect.Is(t, err, libsql.ErrFileChanged)
			expect.OK(steps[1]())
			time.Sleep(time.Second)
			run(db, addRow)
		}
		expect.OK(db.Close())
		expect.Equal(t, len(rescued(path)), 0)
		expect.Equal(t, run(open(t, path), sumRows), "11")
	})
}

func TestOverwrittenFileStaysRefusedWhileThePoolIsEmpty(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		path := closedDatabase(t, twoTables)
		db := open(t, path)
		run(db, "SELECT * FROM u")
		changed := bytes.Replace(expect.Must(os.ReadFile(path)), []byte("a marker"), []byte("replaced"), 1)
		expect.OK(errors.Join(os.WriteFile(path, changed, 0o600), os.Chtimes(path, time.Time{}, time.Now())))
		time.Sleep(time.Second)
		db.SetMaxIdleConns(0)
		time.Sleep(time.Second)
		_, err := try(db, "INSERT INTO t VALUES (1)")
		expect.Is(t, err, libsql.ErrFileChanged)
	})
}
