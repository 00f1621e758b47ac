//go:build unix && cgo

package upgrade

import (
	"database/sql"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/internal/testkit/sqltest"
	_ "github.com/walstore/walstore/libsql"
	"github.com/walstore/walstore/libsql/replicated"
)

const (
	legacy      = "_legacy_functions=1"
	createNames = "CREATE TABLE names (a, b, c AS (concat_ws('+', a, b)) STORED); CREATE INDEX joined ON names (concat_ws('-', a, b));"
	listNames   = "SELECT concat_ws('-', a, b), c FROM names INDEXED BY joined ORDER BY 1"
)

// addName adds a row for which concat_ws has another result in the releases.
func addName(name string) string { return "INSERT INTO names VALUES ('', '" + name + "');" }

func startRelease(t *testing.T, program string) *member {
	m := newMember(t, program)
	m.startReleased()
	return m
}

// queryFile runs a query on a local database with this version.
func queryFile(name, query string) (string, error) {
	db := expect.Must(sql.Open("walstore", name))
	rows, err := sqltest.Try(db, query)
	return rows, errors.Join(err, db.Close())
}

func upgradeFunctionsOfAFile(t *testing.T, _, program string) {
	release := startRelease(t, program)
	path := filepath.Join(t.TempDir(), "app.db")

	t.Log("the setting keeps the release's results")
	for call := range strings.FieldsSeq(`log(100) floor(7.5)/2 floor(1e30) ceil('x') exp(-1000) acos(2) power(2,'x') sign(-2.5)
		concat_ws('-','',1,NULL,'',2) concat_ws('-','') concat_ws(NULL,1) strftime('%V','2021-01-03')`) {
		query := fmt.Sprintf("SELECT quote(%s)", call)
		want, failure := release.ask("file", path, query)
		if got, err := queryFile(path+"?"+legacy, query); got != want || (err == nil) != (failure == nil) {
			t.Errorf("%s: got %s, %v; the release has %s, %v", call, got, err, want, failure)
		}
	}

	t.Log("what the release stored is refused by a reader, and rebuilt by a writer")
	expect.Equal(t, expect.Must(release.ask("file", path, createNames+addName("a")+listNames)), "a|a")
	_, err := queryFile(path+"?mode=ro", listNames)
	expect.Is(t, err, walstore.ErrInvalid)
	expect.Equal(t, expect.Must(queryFile(path, listNames)), "-a|+a")

	t.Log("after a careless rollback the table holds both kinds of result, and is rebuilt again")
	expect.Must(release.ask("file", path, addName("b")))
	expect.Equal(t, expect.Must(queryFile(path, listNames)), "-a|+a -b|+b")

	t.Log("the setting readies it for a rollback")
	expect.Equal(t, expect.Must(queryFile(path+"?"+legacy, "PRAGMA integrity_check")), "ok")
	expect.Equal(t, expect.Must(release.ask("file", path, listNames)), "a|a b|b")
	expect.Equal(t, expect.Must(release.ask("file", path, "PRAGMA integrity_check")), "ok")
}

// awaitOutcome waits until a query's rows are as wanted, or its error mentions that.
func awaitOutcome(query func(string) (string, error), text, want string) {
	expect.OK(rafttest.Eventually(func() error {
		got, err := query(text)
		if err == nil && got == want || err != nil && strings.Contains(err.Error(), want) {
			return nil
		}
		return fmt.Errorf("%s gives %q, %w; want %q", text, got, err, want)
	}))
}

func upgradeFunctionsOfACluster(t *testing.T, _, program string) {
	a, b := startRelease(t, program), startRelease(t, program)
	all := cluster{a, b}
	expect.Must(a.ask("bootstrap", a.address, b.address))
	a.startCurrent()
	all.elect(b)
	expect.Must(b.asLeader(createNames + "INSERT INTO names VALUES ('x', 'y')"))

	t.Log("an upgraded leader stores nothing that the release would misread")
	all.elect(a)
	awaitOutcome(a.asLeader, "CREATE INDEX i ON names (floor(a))", b.address)
	awaitOutcome(a.asLeader, addName("a"), legacy)
	expect.Must(a.asLeader("UPDATE names SET b = 'z'"))
	awaitOutcome(b.local, listNames, "x-z|x+z")

	t.Log("an upgraded follower refuses what the release has stored, and as the leader leaves it")
	all.elect(b)
	awaitOutcome(a.local, listNames, "x-z|x+z")
	expect.Must(b.asLeader(addName("a")))
	awaitOutcome(a.local, listNames, "only the leader")
	all.elect(a)
	awaitOutcome(a.asLeader, listNames, "until every node is upgraded")
	expect.Equal(t, expect.Must(b.local(listNames)), "a|a x-z|x+z")

	t.Log("once no release is left, the leader rebuilds")
	b.startCurrent(replicated.WithSettings(legacy))
	all.elect(a)
	awaitOutcome(a.asLeader, listNames, "-a|+a x-z|x+z")
	awaitOutcome(b.local, listNames, "only the leader")
}
