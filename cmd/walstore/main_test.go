package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/raftadapter"
)

// command runs the program, checks its exit status and that the output has each
// text, and returns the output with runs of blanks folded.
func command(t *testing.T, status int, args []string, texts ...string) string {
	t.Helper()
	var out bytes.Buffer
	got := run(args, &out, &out)
	folded := strings.Join(strings.Fields(out.String()), " ")
	if got != status {
		t.Fatalf("%v exited with %d, want %d:\n%s", args, got, status, &out)
	}
	for _, text := range texts {
		if !strings.Contains(folded, text) {
			t.Fatalf("%v does not print %q:\n%s", args, text, &out)
		}
	}
	if bytes.ContainsAny(out.Bytes(), "\x1b\x00\x07") {
		t.Fatalf("%v prints control characters", args)
	}
	return folded
}

func args(words ...string) []string { return words }

func sampleStore(t *testing.T) string {
	dir := filepath.Join(t.TempDir(), "a store")
	store := expect.Must(walstore.Open(dir, walstore.WithCompression(walstore.LZ4)))
	log := expect.Must(store.OpenLog("events"))
	for _, text := range []string{"one", "two", "\x1b[2J\x00", "four", "undone"} {
		expect.Must(log.Append(walstore.Entry{Value: []byte(text), Time: time.Unix(86400, 0)}))
	}
	other := expect.Must(store.OpenLog("bell\x07"))
	expect.Must(other.AppendBatch([]walstore.Entry{{Value: make([]byte, 900)}, {Value: make([]byte, 900)}}))
	expect.OK(errors.Join(log.DeleteRange(5, 5), log.Set([]byte("offset"), []byte("7")), other.SetRetention(walstore.Retention{Age: time.Hour}), store.Close()))
	return dir
}

func TestInspectingASoundStore(t *testing.T) {
	defer expect.Recover(t)
	dir := sampleStore(t)
	command(t, 0, args("check", dir), "events plain 1 4 4", "sound")
	command(t, 0, args("repair", dir), "nothing was changed")
	command(t, 0, args("stats", dir), `"bell\a" plain 1 2 2`, "1h0m0s")
	command(t, 0, args("dump", dir), `1970-01-02T00:00:00Z - 5 "\x1b[2J\x00"`)
	command(t, 0, args("dump", dir, "--state"), `events "offset" "7"`)
	command(t, 0, args("dump", dir, "--all"), `events entry deleted 5 0 18 "undone"`, "delete-from", "2 entries (compressed)")
	if out := command(t, 0, args("dump", dir, "--chunks", "--reverse"), "chunk 2 record"); strings.Contains(out, "undone") {
		t.Error("a deleted record is shown without --all")
	}
	var entries []entryJSON
	expect.OK(json.Unmarshal([]byte(command(t, 0, args("dump", dir, "--json", "--log", "events", "--from", "2", "--to", "3", "--reverse"))), &entries))
	if len(entries) != 2 || entries[0].Index != 3 || string(entries[1].Value) != "two" {
		t.Errorf("got %+v", entries)
	}
	for _, line := range [][]string{{"check"}, {"stats"}, {"repair", "--dry-run"}, {"dump", "--all"}, {"dump", "--state"}, {"dump", "--from", "99"}} {
		expect.Equal(t, json.Valid([]byte(command(t, 0, append(line, dir, "--json")))), true)
	}
}

func TestRepairingADamagedStore(t *testing.T) {
	defer expect.Recover(t)
	dir := sampleStore(t)
	segment := filepath.Join(dir, "00000000000000000001.seg")
	damaged := bytes.Replace(expect.Must(os.ReadFile(segment)), []byte("two"), []byte("twp"), 1)
	expect.OK(os.WriteFile(segment, damaged, 0o600))

	command(t, 1, args("check", dir), "00000000000000000001.seg 8304 events 2 to 2 record checksum mismatch")
	command(t, 1, args("check", dir, "--json"), `"sound": false`, `"first": 2`)
	command(t, 1, args("dump", dir), `"one"`, "store is damaged")
	command(t, 0, args("dump", dir, "--log", "events", "--from", "3"), `"four"`)
	command(t, 1, args("repair", dir, "--dry-run"), "log events loses indexes 2 to 4")
	expect.Equal(t, bytes.Equal(expect.Must(os.ReadFile(segment)), damaged), true)
	command(t, 0, args("repair", dir), "log events loses indexes 2 to 4", "repaired")
	saved := expect.Must(os.ReadFile(filepath.Join(dir, "quarantine", "0001", filepath.Base(segment))))
	expect.Equal(t, bytes.Equal(saved, damaged), true)
	command(t, 0, args("check", dir), "events plain 1 1 1", `"bell\a" plain 1 2 2`)
}

func TestCannotRun(t *testing.T) {
	defer expect.Recover(t)
	dir, empty := sampleStore(t), t.TempDir()
	for _, name := range []string{"check", "repair", "stats", "dump"} {
		command(t, 2, args(name), "usage: walstore "+name+" DIR")
		command(t, 2, args(name, empty), "no store here")
		command(t, 2, args(name, filepath.Join(dir, "CURRENT")), "directory")
	}
	expect.Equal(t, len(expect.Must(os.ReadDir(empty))), 0)
	command(t, 2, args("dump", dir, "--log", "x"), "no log")
	command(t, 2, args("dump", dir, "--from", "2", "--to", "1"), "above")
	command(t, 2, args("frobnicate"), "unknown command")
	defer expect.Must(walstore.Open(dir)).Close()
	command(t, 2, args("repair", dir), "locked")
}

func TestReadOnlyCommandsBesideABusyWriter(t *testing.T) {
	defer expect.Recover(t)
	dir := t.TempDir()
	store := expect.Must(walstore.Open(dir, walstore.WithSegmentSize(64<<10)))
	log := expect.Must(store.OpenLog("events"))
	stop, done := make(chan struct{}), make(chan struct{})
	go func() {
		defer expect.Recover(t)
		defer close(done)
		for {
			select {
			case <-stop:
				return
			default:
			}
			if p := expect.Must(log.Append(walstore.Entry{Value: make([]byte, 6000)})); p.Index%20 == 0 {
				expect.OK(log.DeleteRange(0, p.Index-15))
			}
		}
	}()
	for range 40 {
		for _, line := range [][]string{{"check"}, {"stats"}, {"dump"}, {"dump", "--all"}, {"repair", "--dry-run"}} {
			command(t, 0, append(line, dir))
		}
	}
	close(stop)
	<-done
	if st := store.Stats(); st.SegmentsReused == 0 {
		t.Errorf("the writer reused no segment: %+v", st)
	}
	expect.OK(store.Close())
}

func TestMigrateAndArchiveCommands(t *testing.T) {
	defer expect.Recover(t)
	base := t.TempDir()
	in := func(name string) string { return filepath.Join(base, name) }
	group := expect.Must(raftadapter.Open(in("first")))
	expect.OK(errors.Join(group.StoreLog(&raft.Log{Index: 4, Data: []byte("kept")}), group.SetUint64([]byte("CurrentTerm"), 2), group.Close()))
	command(t, 0, args("migrate", "--to", "boltdb", in("first"), in("raft.db")), "needs --time-format new")
	command(t, 0, args("migrate", in("raft.db"), in("store")), "1 entries (4 to 4) and 1 stable keys from raft-boltdb")
	command(t, 2, args("migrate", in("raft.db"), in("store")), "not a new or empty directory")

	url := "file://" + filepath.ToSlash(in("archive"))
	command(t, 2, args("archive", "list", url), "empty")
	command(t, 0, args("archive", "push", in("store"), in("archive")), "pushed")
	command(t, 0, args("archive", "list", url, "--json"), `"sha256"`)
	command(t, 0, args("archive", "verify", url), "sound")
	command(t, 0, args("archive", "restore", url, in("restored")), "restored")
	command(t, 0, args("migrate", "--to", "boltdb", "--json", in("restored"), in("back.db")), `"entries": 1`)
	expect.OK(os.RemoveAll(in("archive/segments")))
	command(t, 1, args("archive", "verify", url), "object is missing")
}

func TestMigrateWritesTheChosenTimeFormat(t *testing.T) {
	defer expect.Recover(t)
	dir := t.TempDir()
	group := expect.Must(raftadapter.Open(dir))
	expect.OK(errors.Join(group.StoreLog(&raft.Log{Index: 1, AppendedAt: time.Unix(0x01020304, 0)}), group.Close()))
	for format, field := range map[string]string{"old": "AppendedAt\xaf\x01", "new": "AppendedAt\xa4\x01\x02\x03\x04"} {
		file := filepath.Join(t.TempDir(), "raft.db")
		command(t, 0, args("migrate", "--to", "boltdb", "--time-format", format, dir, file))
		expect.Equal(t, bytes.Contains(expect.Must(os.ReadFile(file)), []byte(field)), true)
		command(t, 2, args("migrate", "--time-format", format, file, t.TempDir()), "needs --to boltdb")
	}
	command(t, 2, args("migrate", "--to", "boltdb", "--time-format", "newer", dir, dir+".db"), "old or new")
}
