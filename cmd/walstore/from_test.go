package main

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/sample"
	"github.com/walstore/walstore/raftadapter"
)

// damagedNode makes a store with entries 1 to last, appended from a time on, and damages some.
func damagedNode(t *testing.T, start time.Time, last uint64, damaged ...uint64) string {
	dir := filepath.Join(t.TempDir(), "node")
	store := expect.Must(raftadapter.Open(dir))
	for i := uint64(1); i <= last; i++ {
		expect.OK(store.StoreLog(&raft.Log{Index: i, Term: 2, Data: sample.Value(i, 100), AppendedAt: start.Add(time.Duration(i))}))
	}
	expect.OK(store.Close())
	path := expect.Must(filepath.Glob(filepath.Join(dir, "*.seg")))[0]
	data := expect.Must(os.ReadFile(path))
	for _, index := range damaged {
		// The whole page goes, so that no checksum is left to tell by.
		clear(data[bytes.Index(data, sample.Value(index, 100))&^4095:][:4096])
	}
	expect.OK(os.WriteFile(path, data, 0))
	return dir
}

func contents(dir string) string {
	var all []byte
	for _, path := range expect.Must(filepath.Glob(filepath.Join(dir, "*"))) {
		data, _ := os.ReadFile(path)
		all = slices.Concat(all, []byte(path), data)
	}
	return string(all)
}

func TestRepairTakesEntriesFromAPeer(t *testing.T) {
	defer expect.Recover(t)
	start := time.Now()
	dir, partial, whole := damagedNode(t, start, 20, 5, 6, 15), damagedNode(t, start, 20, 15), damagedNode(t, start, 30)
	otherCluster := damagedNode(t, start.Add(time.Hour), 20)
	before, peerBefore := contents(dir), contents(partial)
	want := func(status int, text string, args ...string) {
		t.Helper()
		var out bytes.Buffer
		if got := run(args, &out, &out); got != status || !strings.Contains(out.String(), text) {
			t.Fatalf("%v gave %d:\n%s", args, got, &out)
		}
	}
	want(2, "not from the same cluster", "repair", dir, "--from", otherCluster)
	want(2, "no store here", "repair", dir, "--from", t.TempDir())
	want(1, "after the repair, a raft node may keep its id", "repair", dir, "--from", whole, "--dry-run")
	want(1, `"may_keep_id"`, "repair", dir, "--from", whole, "--dry-run", "--json")
	expect.Equal(t, contents(dir) == before, true)

	want(1, "no copy of indexes 15", "repair", dir, "--from", partial)
	expect.Equal(t, contents(partial) == peerBefore, true)
	want(0, "a raft node may keep its id", "repair", dir, "--from", whole)
	want(0, "sound", "check", dir)
	store := expect.Must(raftadapter.Open(dir, walstore.VerifyAll()))
	defer store.Close()
	for i := uint64(1); i <= 20; i++ {
		var log raft.Log
		expect.OK(store.GetLog(i, &log))
		expect.Equal(t, bytes.Equal(log.Data, sample.Value(i, 100)), true)
	}
}
