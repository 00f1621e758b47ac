package main

import (
	"encoding/binary"
	"errors"
	"regexp"
	"testing"

	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/raftadapter"
)

func TestVersion(t *testing.T) {
	out := command(t, 0, args("--version"))
	if !regexp.MustCompile(`^walstore version (v\d\S+|devel\S*) go1\.`).MatchString(out) {
		t.Errorf("got %q", out)
	}
}

func TestStateShowsNumbersAsNumbers(t *testing.T) {
	defer expect.Recover(t)
	dir := t.TempDir()
	group := expect.Must(raftadapter.Open(dir))
	migrated := binary.LittleEndian.AppendUint64(nil, 300)
	expect.OK(errors.Join(
		group.SetUint64([]byte("CurrentTerm"), 7),
		group.SetUint64([]byte("Zero"), 0),
		group.SetUint64([]byte("Largest"), 1<<64-1),
		group.Set([]byte("LastVoteCand"), []byte("node-001")),
		group.Set([]byte("Short"), []byte{0, 7}),
		group.Set([]byte("Migrated"), migrated),
		group.Set(format.LittleEndianKey([]byte("Migrated")), migrated),
		group.Close(),
	))
	command(t, 0, args("dump", dir, "--state", "--width", "0"), `"CurrentTerm" 7`, `"Zero" 0`, `"Largest" 18446744073709551615`,
		`"LastVoteCand" "node-001"`, `"Short" "\x00\a"`, `"Migrated" 300`, `/Migrated" 300`)
	command(t, 0, args("dump", dir, "--state", "--json"), `"value":"AAAAAAAAAAc=","number":7}`, `"number":0}`, `"value":"bm9kZS0wMDE="}`)
}
