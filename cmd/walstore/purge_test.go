package main

import (
	"os"
	"strings"
	"testing"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
)

func TestPurgeCommand(t *testing.T) {
	defer expect.Recover(t)
	dir, empty := sampleStore(t), t.TempDir()
	command(t, 0, args("dump", dir, "--all"), "undone")
	command(t, 0, args("purge", dir), "purged: moved 6 entries")
	if out := command(t, 0, args("dump", dir, "--all"), `"four"`); strings.Contains(out, "undone") {
		t.Error("the deleted entry is still there")
	}
	command(t, 0, args("purge", dir, "--json"), `"entries_moved": 0`)
	command(t, 0, args("check", dir), "events plain 1 4 4", "sound")
	command(t, 2, args("purge", empty), "no store here")
	expect.Equal(t, len(expect.Must(os.ReadDir(empty))), 0)
	defer expect.Must(walstore.Open(dir)).Close()
	command(t, 2, args("purge", dir), "locked")
}
