//go:build linux

package operators

import (
	"bytes"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
)

func contentsOf(dir string) map[string][]byte {
	files := make(map[string][]byte)
	for _, f := range expect.Must(os.ReadDir(dir)) {
		// A quarantine shows as a name without contents.
		files[f.Name()], _ = os.ReadFile(filepath.Join(dir, f.Name()))
	}
	return files
}

// testRollbackWithEncryption is run for each release, with the program that opens or repairs a store.
func testRollbackWithEncryption(t *testing.T, program string) {
	key := walstore.WithEncryptionKey(make([]byte, 32))
	wantRefused := func(dir string) {
		t.Helper()
		for _, lost := range [][]string{nil, {"TAIL-0"}, {"TAIL-1", "CURRENT"}, {"TAIL-0", "TAIL-1"}, {"TAIL-0", "TAIL-1", "CURRENT"}} {
			copied := t.TempDir()
			eventually(t, "a copy succeeds", func() bool { return exec.Command("cp", "-a", dir+"/.", copied).Run() == nil })
			for _, name := range lost {
				expect.OK(os.Remove(filepath.Join(copied, name)))
			}
			before := contentsOf(copied)
			// Without any metadata, an Open fails for that, and only a repair reads the segments.
			if out, _ := exec.Command(program, copied).CombinedOutput(); len(lost) < 3 && !strings.HasPrefix(string(out), "ErrUnsupported: ") {
				t.Fatalf("without %v, the release was not refused: %s", lost, out)
			}
			if out, _ := exec.Command(program, copied, "repair").CombinedOutput(); string(out) != "true true" {
				t.Fatalf("without %v, the release's repairs were not refused: %s", lost, out)
			}
			if !maps.EqualFunc(before, contentsOf(copied), bytes.Equal) {
				t.Fatalf("without %v, the release changed the store", lost)
			}
		}
	}

	empty := t.TempDir()
	store, _ := open(t, empty, key)
	wantRefused(empty)
	expect.OK(store.Close())

	dir := t.TempDir()
	store, _ = open(t, dir)
	expect.Must(expect.Must(store.OpenLog("events")).Append(walstore.Entry{Value: []byte("clear")}))
	expect.OK(store.Close())
	store, _ = open(t, dir, key)
	wantRefused(dir)
	expect.Must(expect.Must(store.OpenLog("events")).Append(walstore.Entry{Value: []byte("encrypted")}))
	expect.OK(store.Purge(t.Context()))
	expect.OK(store.Close())
	wantRefused(dir)
}
