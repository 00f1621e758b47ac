//go:build cgo

package clients_test

import (
	"database/sql"
	"os/exec"
	"strings"
	"testing"

	_ "modernc.org/sqlite"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rig"
	"github.com/walstore/walstore/internal/testkit/sqltest"
)

func wantShellLockedOut(t *testing.T, path, script string) {
	t.Helper()
	out, _ := exec.Command(rig.Tool(t, "sqlite3"), path, script).CombinedOutput()
	if !strings.Contains(string(out), "locked") {
		t.Fatalf("the shell got %q from %s", out, script)
	}
}

func TestModerncInTheSameProcessIsLockedOut(t *testing.T) {
	defer expect.Recover(t)
	path := newPath(t)
	ours := open(t, path)
	sqltest.Run(ours, "CREATE TABLE t (x); INSERT INTO t VALUES (1); PRAGMA wal_checkpoint; INSERT INTO t VALUES (2)")
	theirs := expect.Must(sql.Open("sqlite", path))
	if got, err := sqltest.Try(theirs, "SELECT sum(x) FROM t"); err == nil || !strings.Contains(err.Error(), "locked") {
		t.Fatalf("modernc got %q, %v", got, err)
	}
	expect.OK(theirs.Close())
	wantShellLockedOut(t, path, "SELECT sum(x) FROM t")
	expect.Equal(t, sqltest.Run(ours, "INSERT INTO t VALUES (4); SELECT sum(x) FROM t"), "7")
}

func TestModerncThatCameFirstKeepsItsLock(t *testing.T) {
	defer expect.Recover(t)
	path := newPath(t)
	theirs, ours := expect.Must(sql.Open("sqlite", path+"?_pragma=journal_mode(WAL)")), open(t, path)
	expect.Must(theirs.Exec("CREATE TABLE t (x); INSERT INTO t VALUES (1)"))
	for range 3 {
		expect.Is(t, ours.Ping(), walstore.ErrLocked)
		wantShellLockedOut(t, path, "PRAGMA journal_mode=DELETE")
	}
	expect.OK(theirs.Close())
	expect.Equal(t, sqltest.Run(ours, "SELECT sum(x) FROM t"), "1")
}
