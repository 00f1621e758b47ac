//go:build cgo && linux

package clients_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rig"
)

// With this tag mattn/go-sqlite3 calls our library, and may be the first to initialise it.
func TestBesideMattnsDriverOnTheSystemsLibrary(t *testing.T) {
	defer expect.Recover(t)
	if testing.Short() {
		t.Skip("it builds another driver")
	}
	if _, err := os.Stat("/usr/include/sqlite3.h"); err != nil {
		rig.Skip(t, "needs SQLite's header")
	}
	program := filepath.Join(t.TempDir(), "beside")
	if out, err := exec.Command("go", "build", "-buildvcs=false", "-tags", "libsqlite3", "-o", program, "./testdata/beside").CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	for _, drivers := range [][]string{{"sqlite3", "walstore"}, {"walstore", "sqlite3"}} {
		cmd := exec.Command(program, drivers...)
		cmd.Dir = t.TempDir()
		if out, err := cmd.CombinedOutput(); err != nil || strings.Count(string(out), " 3.45.1 <nil>\n") != 2 {
			t.Errorf("%v: %v\n%s", drivers, err, out)
		}
	}
}
