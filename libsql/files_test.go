//go:build cgo

package libsql_test

import (
	"bytes"
	"database/sql"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/frames"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rig"
	"github.com/walstore/walstore/internal/testkit/sqltest"
	"github.com/walstore/walstore/libsql"
	"github.com/walstore/walstore/recovery"
)

// TestMain also serves as the child of the tests that kill one. The child runs
// each argument as "driver path script", and then the bank if asked.
func TestMain(m *testing.M) {
	role := rig.Role()
	if role == nil {
		os.Exit(m.Run())
	}
	if role[0] == "user" {
		actAs(role[1], role[2], role[3:])
		return
	}
	for ; len(role) >= 3; role = role[3:] {
		db := expect.Must(sql.Open(role[0], role[1]))
		if role[2] == "bank" {
			run(db, sqltest.Bank)
			for id := expect.Must(strconv.ParseInt(run(db, "SELECT count(*) FROM ledger"), 10, 64)) + 1; ; id++ {
				expect.OK(sqltest.Transfer(ctx, db, id, int(id%9*id%5)*4000))
				fmt.Println(id)
			}
		}
		conn := expect.Must(db.Conn(ctx))
		for statement := range strings.SplitSeq(role[2], ";") {
			if statement != "" {
				run(conn, statement)
			}
		}
	}
	fmt.Println("done")
	time.Sleep(time.Minute)
}

// crash runs a script in a process that is then killed.
func crash(t *testing.T, role ...string) { rig.KillAfter(t, rig.Child(role...), 0, func() {}) }

func shell(t *testing.T, path string, commands ...string) string {
	out, _ := exec.Command(rig.Tool(t, "sqlite3"), append([]string{path}, commands...)...).CombinedOutput()
	return strings.TrimSpace(string(out))
}

func TestGoLibsqlWorksBesideItWhicheverOpensFirst(t *testing.T) {
	defer expect.Recover(t)
	ours, theirs := []string{"walstore", newPath(t), "CREATE TABLE IF NOT EXISTS t (x)"}, []string{"libsql", ":memory:", "CREATE TABLE t (x)"}
	crash(t, append(ours, theirs...)...)
	crash(t, append(theirs, ours...)...)
	expect.Equal(t, run(open(t, ours[1]), "SELECT name FROM sqlite_schema"), "t")
}

func TestExistingFilesOpenAndStayOrdinary(t *testing.T) {
	defer expect.Recover(t)
	for _, mode := range []string{"DELETE", "TRUNCATE", "PERSIST", "OFF", "WAL"} {
		path := newPath(t)
		shell(t, path, "PRAGMA page_size=1024; PRAGMA journal_mode="+mode+"; CREATE TABLE t (x); INSERT INTO t VALUES (1)")
		db := open(t, path)
		run(db, "INSERT INTO t VALUES (2)")
		// The lock outlasts the pool's connections.
		db.SetMaxIdleConns(0)
		if out := shell(t, path, "SELECT * FROM t"); !strings.Contains(out, "locked") {
			t.Errorf("%s: the shell got %q from an open database", mode, out)
		}
		expect.OK(db.Close())
		expect.Equal(t, shell(t, path, "INSERT INTO t VALUES (3); SELECT sum(x) FROM t; PRAGMA integrity_check"), "6\nok")
		expect.Equal(t, run(open(t, path), "SELECT sum(x) FROM t"), "6")
	}
	garbage := newPath(t)
	expect.OK(os.WriteFile(garbage, bytes.Repeat([]byte("no database "), 500), 0o600))
	_ = wantCode(t, open(t, garbage), "SELECT 1", 26)
}

func TestLeftoverWALAndHotJournalAreApplied(t *testing.T) {
	defer expect.Recover(t)
	path := filepath.Join(t.TempDir(), "a.db")
	crash(t, "libsql", "file:"+path, "PRAGMA journal_mode=WAL;CREATE TABLE t (b);INSERT INTO t VALUES (1)")

	// The stock WAL is also the witness that our checksums follow SQLite's rule.
	stock, be := expect.Must(os.ReadFile(path+"-wal")), binary.BigEndian
	sum := frames.Start(4096, be.Uint32(stock[12:]), [2]uint32{be.Uint32(stock[16:]), be.Uint32(stock[20:])})
	sum = sum.Frame(be.Uint32(stock[32:]), be.Uint32(stock[36:]), stock[56:][:4096])
	expect.Equal(t, sum, frames.Checksum{be.Uint32(stock[48:]), be.Uint32(stock[52:])})
	expect.Equal(t, run(open(t, path), "SELECT b FROM t"), "1")

	path = filepath.Join(t.TempDir(), "b.db")
	crash(t, "libsql", "file:"+path, "CREATE TABLE t (b);"+sqltest.Fill(200, 3000)+"PRAGMA cache_size=5;BEGIN;UPDATE t SET b = 0")
	expect.Must(os.Stat(path + "-journal"))
	expect.Equal(t, run(open(t, path), "SELECT sum(length(b)), (SELECT * FROM pragma_integrity_check) FROM t"), "600000|ok")
}

func TestChangedFileIsRefused(t *testing.T) {
	defer expect.Recover(t)
	for name, change := range map[string]func(path string){
		"edited":  func(path string) { shell(t, path, "UPDATE t SET x = 9") },
		"emptied": func(path string) { expect.OK(os.Truncate(path, 0)) },
		"swapped": func(path string) {
			shell(t, path+"2", "PRAGMA journal_mode=WAL; CREATE TABLE t (x); INSERT INTO t VALUES (5)")
			expect.OK(os.Rename(path+"2", path))
		},
	} {
		path := newPath(t)
		crash(t, "walstore", path, "CREATE TABLE t (x);INSERT INTO t VALUES (1);PRAGMA wal_checkpoint;INSERT INTO t VALUES (2)")
		original := expect.Must(os.ReadFile(path))
		change(path)
		changed, db := expect.Must(os.ReadFile(path)), open(t, path)
		if err := db.Ping(); !errors.Is(err, libsql.ErrFileChanged) || !bytes.Equal(expect.Must(os.ReadFile(path)), changed) {
			t.Fatalf("%s: %v", name, err)
		}
		// Nothing was lost: with the right file back, the frames apply.
		expect.OK(os.WriteFile(path, original, 0o600))
		expect.Equal(t, run(db, "INSERT INTO t VALUES (3); SELECT x FROM t"), "1 2 3")

		expect.OK(os.Rename(path, path+".moved"))
		expect.Is(t, db.Close(), libsql.ErrFileChanged)
	}
}

func TestAttachVacuumIntoAndLeavingWALMode(t *testing.T) {
	defer expect.Recover(t)
	path, other, copied := newPath(t), newPath(t), newPath(t)
	crash(t, "walstore", path, fmt.Sprintf("CREATE TABLE t (x);ATTACH '%s' AS o;CREATE TABLE o.u (x);BEGIN;INSERT INTO t VALUES (1);INSERT INTO u VALUES (2);COMMIT", other))
	expect.Equal(t, expect.Must(recovery.Check(other+"-walstore")).Frames > 0, true)
	conn := session(t, open(t, path))
	expect.Equal(t, run(conn, "ATTACH ? AS o; SELECT * FROM t, u", other), "1|2")
	run(conn, "DETACH o; VACUUM INTO ?", copied)
	expect.Equal(t, shell(t, copied, "SELECT * FROM t")+shell(t, other, "SELECT * FROM u"), "12")
	expect.Equal(t, run(conn, "ATTACH ? AS c; SELECT * FROM c.t", "file:"+copied+"?mode=ro"), "1")
	run(conn, "DETACH c; INSERT INTO t VALUES (3); PRAGMA journal_mode=DELETE; PRAGMA page_size=512; VACUUM; PRAGMA journal_mode=WAL")
	expect.Equal(t, run(conn, "PRAGMA locking_mode=EXCLUSIVE; INSERT INTO t VALUES (4); SELECT sum(x), page_size FROM t, pragma_page_size"), "8|512")
}

func TestKilledWriterLosesNothing(t *testing.T) {
	defer expect.Recover(t)
	path := newPath(t)
	for round := range map[bool]int{true: 3, false: 20}[testing.Short()] {
		child := rig.Child("walstore", path+"?_pragma=wal_autocheckpoint(40)&_pragma=cache_size(4)", "bank")
		last := rig.KillAfter(t, child, time.Duration(3+round*7%50)*time.Millisecond, func() {
			expect.Is(t, open(t, path).Ping(), walstore.ErrLocked)
		})
		expect.Equal(t, expect.Must(recovery.Check(path+"-walstore")).Sound(), true)
		db := open(t, path)
		expect.Equal(t, run(db, sqltest.Audit), sqltest.Balanced)
		expect.Equal(t, run(db, "SELECT count(*) - ? IN (0, 1), (SELECT * FROM pragma_integrity_check) FROM ledger", last), "1|ok")
		expect.OK(db.Close())
	}
}

func TestImmutableAttachmentGivesNoStaleAnswer(t *testing.T) {
	defer expect.Recover(t)
	other := filepath.Join(t.TempDir(), "other.db")
	writer := open(t, other)
	run(writer, "CREATE TABLE t (b); PRAGMA wal_checkpoint; INSERT INTO t VALUES (1)")
	conn := session(t, open(t, newPath(t)))
	query := "ATTACH 'file:" + other + "?immutable=1' AS o; SELECT count(*) FROM o.t"
	if got, err := try(conn, query); err == nil {
		t.Fatalf("it sees %s rows", got)
	}
	expect.OK(writer.Close())
	expect.Equal(t, run(conn, query), "1")
}
