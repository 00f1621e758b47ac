package differential

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	wal "github.com/hashicorp/raft-wal"

	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/raftadapter"
)

func TestAnotherLibrarysLogIsRefused(t *testing.T) {
	defer expect.Recover(t)
	bolt := func(name string) func(dir string) string {
		return func(dir string) string {
			expect.OK(expect.Must(raftboltdb.NewBoltStore(filepath.Join(dir, name))).Close())
			return dir
		}
	}
	for name, create := range map[string]func(dir string) string{
		"bolt":         bolt("raft.db"),
		"renamed bolt": bolt("logs.dat"),
		"bolt itself":  func(dir string) string { return filepath.Join(bolt("x")(dir), "x") },
		"raft-wal": func(dir string) string {
			expect.OK(expect.Must(wal.Open(dir)).Close())
			return dir
		},
	} {
		dir := t.TempDir()
		path := create(dir)
		before := len(expect.Must(os.ReadDir(dir)))
		if _, err := raftadapter.Open(path); err == nil || !strings.Contains(err.Error(), "walstore migrate") {
			t.Errorf("%s: %v", name, err)
		}
		expect.Equal(t, len(expect.Must(os.ReadDir(dir))), before)
	}
}
