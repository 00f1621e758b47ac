//go:build cgo

package libsql_test

import (
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rig"
	"github.com/walstore/walstore/internal/testkit/sqltest"
	"github.com/walstore/walstore/libsql"
)

// Each user is in the group of its own id, and in no other.
const service, stranger = 61001, 61003

// outcome returns a query's rows, or its primary result code.
func outcome(s sqltest.Session, query string) string {
	rows, err := try(s, query)
	if coded, ok := errors.AsType[*libsql.Error](err); ok {
		return fmt.Sprint("error ", coded.Code)
	}
	expect.OK(err)
	return rows
}

// actAs is the child of asUser.
func actAs(user, path string, queries []string) {
	id := expect.Must(strconv.Atoi(user))
	expect.OK(syscall.Setgroups(nil))
	expect.OK(syscall.Setgid(id))
	expect.OK(syscall.Setuid(id))
	db := expect.Must(sql.Open("walstore", path))
	var outcomes []string
	for _, query := range queries {
		outcomes = append(outcomes, outcome(db, query))
	}
	expect.OK(db.Close())
	fmt.Print(strings.Join(outcomes, ", "))
}

// asUser runs queries in a process of that user, and returns their outcomes.
func asUser(user int, path string, queries ...string) string {
	return string(expect.Must(rig.Child(append([]string{"user", strconv.Itoa(user), path}, queries...)...).Output()))
}

// servicePath returns a path in a directory of the service's that all can enter.
func servicePath(t *testing.T) string {
	rig.Root(t)
	dir := expect.Must(os.MkdirTemp("", "service"))
	t.Cleanup(func() {
		defer expect.Recover(t)
		expect.OK(os.RemoveAll(dir))
	})
	expect.OK(os.Chmod(dir, 0o755))
	if err := os.Chown(dir, service, service); err != nil {
		rig.Skip(t, "cannot act as another user: "+err.Error())
	}
	return filepath.Join(dir, "app.db")
}

// serviceFile makes a database of the service's that has no store yet.
func serviceFile(t *testing.T, mode fs.FileMode) string {
	path := servicePath(t)
	shell(t, path, "CREATE TABLE t (b); INSERT INTO t VALUES (1)")
	expect.OK(os.Chown(path, service, service))
	expect.OK(os.Chmod(path, mode))
	return path
}

func access(path string) string {
	info := expect.Must(os.Stat(path))
	stat := info.Sys().(*syscall.Stat_t)
	return fmt.Sprintf("%d:%d %o", stat.Uid, stat.Gid, info.Mode().Perm())
}

func wantStoreAccess(t *testing.T, path, dir, files string) {
	t.Helper()
	expect.Equal(t, access(path+"-walstore"), dir)
	for _, file := range expect.Must(filepath.Glob(path + "-walstore/*")) {
		expect.Equal(t, file+" "+access(file), file+" "+files)
	}
}

func TestStoreHasTheFilesOwnerAndPermissions(t *testing.T) {
	defer expect.Recover(t)
	for mode, dirMode := range map[fs.FileMode]string{0o600: "700", 0o640: "750", 0o664: "775"} {
		path := serviceFile(t, mode)
		db := open(t, path)
		expect.Equal(t, run(db, "SELECT b FROM t"), "1")
		expect.OK(db.Close())
		wantStoreAccess(t, path, "61001:61001 "+dirMode, access(path))
		expect.Equal(t, asUser(service, path, "INSERT INTO t VALUES (2); SELECT sum(b) FROM t"), "3")
	}
}

func TestLaterFilesOfAKilledRootBelongToTheService(t *testing.T) {
	defer expect.Recover(t)
	path := serviceFile(t, 0o640)
	db := open(t, path+"?_pragma=wal_autocheckpoint(0)")
	run(db, sqltest.Fill(5000, 4000))
	expect.Equal(t, len(expect.Must(filepath.Glob(path+"-walstore/*.seg"))) > 2, true)
	expect.OK(db.Close())
	wantStoreAccess(t, path, "61001:61001 750", "61001:61001 640")

	crash(t, "walstore", path, "DELETE FROM t WHERE rowid > 2")
	expect.Equal(t, asUser(service, path, "INSERT INTO t VALUES (2); SELECT count(*) FROM t"), "3")
}

func TestStoreFollowsAChangeOfOwnerOrPermissions(t *testing.T) {
	defer expect.Recover(t)
	path := servicePath(t)
	crash(t, "walstore", path, "CREATE TABLE t (b)")
	expect.OK(os.Chown(path, service, service))
	db := open(t, path)
	expect.OK(errors.Join(db.Ping(), db.Close()))
	expect.OK(os.Chmod(path, 0o600))
	expect.Equal(t, asUser(service, path, "SELECT count(*) FROM t"), "0")
	wantStoreAccess(t, path, "61001:61001 700", "61001:61001 600")
}

func TestAnotherGroupDoesNotGetTheAccessOfTheFilesGroup(t *testing.T) {
	defer expect.Recover(t)
	path := serviceFile(t, 0o660)
	expect.OK(os.Chown(path, service, stranger))
	expect.Equal(t, asUser(service, path, "SELECT b FROM t"), "1")
	wantStoreAccess(t, path, "61001:61001 700", "61001:61001 600")
}

func TestEmptyStoreThatRootLeftIsReplaced(t *testing.T) {
	defer expect.Recover(t)
	path := serviceFile(t, 0o600)
	expect.OK(os.Mkdir(path+"-walstore", 0o700))
	expect.Equal(t, asUser(service, path, "INSERT INTO t VALUES (2); SELECT sum(b) FROM t"), "3")
}

func TestWhatALinkLeadsToKeepsItsOwner(t *testing.T) {
	defer expect.Recover(t)
	path, elsewhere := serviceFile(t, 0o644), t.TempDir()
	before := access(elsewhere)
	expect.OK(os.Symlink(elsewhere, path+"-walstore"))
	expect.OK(open(t, path).Ping())
	expect.Equal(t, access(elsewhere), before)

	path = serviceFile(t, 0o644)
	asUser(service, path, "SELECT b FROM t")
	for name, link := range map[string]func(from, to string) error{"soft": os.Symlink, "hard": os.Link} {
		notes := filepath.Join(filepath.Dir(path), name)
		expect.OK(os.WriteFile(notes, nil, 0o600))
		expect.OK(link(notes, filepath.Join(path+"-walstore", name)))
		db := open(t, path)
		expect.OK(errors.Join(db.Ping(), db.Close()))
		expect.Equal(t, access(notes), "0:0 600")
	}
}
