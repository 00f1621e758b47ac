//go:build unix && cgo

package upgrade

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rig"
	"github.com/walstore/walstore/recovery"
)

// rollLocalDatabaseBackAndForth has a release write a database whose hashes this version has
// stored. The release leaves those stale.
func rollLocalDatabaseBackAndForth(t *testing.T, _, program string) {
	const (
		grow    = "INSERT INTO t SELECT randomblob(3000) FROM generate_series(1, 100);"
		summary = "SELECT count(*), (SELECT * FROM pragma_integrity_check) FROM t"
	)
	release := startRelease(t, program)
	path := filepath.Join(t.TempDir(), "app.db")
	isSound := func() bool { return expect.Must(recovery.Check(path + "-walstore")).Sound() }
	expect.Must(queryFile(path, "CREATE TABLE u (s); INSERT INTO u VALUES ('a marker'); CREATE TABLE t (b);"+grow))
	for _, step := range []struct {
		verb, script string
		rows         int
	}{
		{"file", "UPDATE t SET b = randomblob(3000);", 100},
		{"file", grow, 200},
		{"hold", grow + "PRAGMA wal_checkpoint; DELETE FROM t WHERE rowid > 250;", 250},
		{"file", "DELETE FROM t WHERE rowid > 20; VACUUM;", 20},
		{"file", "PRAGMA journal_mode=DELETE; PRAGMA page_size=1024; VACUUM; PRAGMA journal_mode=WAL;", 20},
		{"hold", grow, 120},
	} {
		t.Log(step.verb, step.script)
		want := fmt.Sprint(step.rows, "|ok")
		expect.Equal(t, expect.Must(release.ask(step.verb, path, step.script+summary)), want)
		if step.verb == "hold" {
			release.kill()
			release = startRelease(t, program)
		}
		expect.Equal(t, isSound(), true)
		expect.Equal(t, expect.Must(queryFile(path+"?mode=ro", summary)), want)
		expect.Equal(t, expect.Must(queryFile(path, "UPDATE t SET b = randomblob(3000) WHERE rowid = 1;"+summary)), want)
	}

	t.Log("the stale hashes still locate a page that rots after the release has written others")
	expect.Must(release.ask("file", path, "UPDATE t SET b = randomblob(3000);"+summary))
	rig.Rot(path, int64(bytes.Index(expect.Must(os.ReadFile(path)), []byte("a marker"))))
	expect.Equal(t, isSound(), false)
	_, err := queryFile(path, "SELECT * FROM u")
	expect.Is(t, err, walstore.ErrCorrupt)
	expect.Equal(t, expect.Must(queryFile(path, "SELECT count(*) FROM t")), "120")
}
