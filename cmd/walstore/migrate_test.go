package main

import (
	"errors"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/raftadapter"
)

// votedNode returns a store with one entry of term 3 and a vote in term 4, and
// a function that names files beside it.
func votedNode(t *testing.T) (dir string, beside func(name string) string) {
	base := t.TempDir()
	beside = func(name string) string { return filepath.Join(base, name) }
	group := expect.Must(raftadapter.Open(beside("node")))
	expect.OK(group.StoreLog(&raft.Log{Index: 1, Term: 3}))
	expect.OK(errors.Join(group.SetUint64([]byte("CurrentTerm"), 4), group.SetUint64([]byte("LastVoteTerm"), 4)))
	expect.OK(errors.Join(group.Set([]byte("LastVoteCand"), []byte("peer")), group.Close()))
	return beside("node"), beside
}

func TestMigrateWithASeparateStableFile(t *testing.T) {
	defer expect.Recover(t)
	dir, in := votedNode(t)
	logs, stable := in("logs.dat"), in("stable.dat")
	command(t, 0, args("migrate", "--to", "boltdb", dir, logs, "--stable", stable), "3 stable keys", stable)
	command(t, 2, args("migrate", logs, in("store")), "no current term", "--stable", "--allow-missing-term")
	command(t, 2, args("migrate", logs, in("store"), "--stable", ""), "--stable needs")
	command(t, 0, args("migrate", logs, in("store"), "--stable", stable), "1 entries (1 to 1) and 3 stable keys")
	command(t, 0, args("dump", in("store"), "--state"), `"LastVoteCand" "peer"`)
	command(t, 0, args("migrate", logs, in("only entries"), "--allow-missing-term"), "0 stable keys")
	command(t, 0, args("migrate", stable, in("only keys")), "warning: the source has stable keys but no entries")
}

func TestMigrateAddsAGroupToAStore(t *testing.T) {
	defer expect.Recover(t)
	dir, in := votedNode(t)
	file := in("shard.db")
	command(t, 0, args("migrate", "--to", "boltdb", dir, file))
	command(t, 0, args("migrate", file, dir, "--group", "shard"), "1 entries")
	command(t, 0, args("check", dir), "raft raft 1 1 1", "shard raft 1 1 1")
	command(t, 2, args("migrate", file, dir, "--group", "shard"), `already has a log named "shard"`)
	command(t, 2, args("migrate", file, dir), "--group")
}

func TestSnapshotsAreMigratedAndArchived(t *testing.T) {
	defer expect.Recover(t)
	dir, in := votedNode(t)
	group := expect.Must(raftadapter.Open(dir))
	expect.OK(group.StoreLog(&raft.Log{Index: 2, Term: 3}))
	sink := expect.Must(expect.Must(group.SnapshotStore(1)).Create(1, 2, 3, rafttest.Members("a"), 1, nil))
	expect.OK(errors.Join(sink.Close(), group.DeleteRange(1, 1), group.Close()))

	command(t, 0, args("migrate", "--to", "boltdb", dir, in("old/raft.db")), "1 snapshots to "+in("old/snapshots"))
	command(t, 2, args("migrate", "--to", "boltdb", dir, in("old/again.db")), "not empty", "--snapshot-dir")
	command(t, 0, args("migrate", "--to", "boltdb", dir, in("bare/raft.db"), "--no-snapshots"))
	command(t, 0, args("migrate", in("old"), in("log only")), "warning: this log needs a snapshot", "--snapshots")
	expect.Equal(t, strings.Contains(command(t, 0, args("migrate", in("old"), in("quiet"), "--no-snapshots")), "warning"), false)
	command(t, 0, args("migrate", in("old"), in("whole"), "--snapshots"), "1 snapshots from "+in("old/snapshots"))
	command(t, 2, args("migrate", in("bare"), in("named"), "--snapshots"), "lacks entries before index 2", "--snapshot-dir")
	command(t, 2, args("migrate", in("bare"), in("named"), "--snapshots", "--no-snapshots"), "contradicts")
	command(t, 2, args("migrate", in("bare"), in("named"), "--snapshot-dir", ""), "--snapshot-dir needs")
	command(t, 0, args("migrate", in("bare"), in("named"), "--snapshot-dir", in("old"), "--json"), `"snapshots": 1`)

	url := "file://" + filepath.ToSlash(in("archive"))
	command(t, 0, args("archive", "push", in("whole"), url), "SNAPSHOTS", "KiB 1 pushed")
	command(t, 0, args("archive", "list", url, "--json"), `"log": "raft", "index": 2, "term": 3`)
	command(t, 0, args("archive", "restore", url, in("restored")))
	command(t, 0, args("migrate", "--to", "boltdb", in("restored"), in("back/raft.db")), "1 snapshots")
}
