package main

import (
	"errors"
	"path/filepath"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/testkit/expect"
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
