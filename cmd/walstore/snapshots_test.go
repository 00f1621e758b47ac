package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/testkit/expect"
)

// raftNode describes a stopped node. Its entries from index 50 on have term 3, and the others term 2.
type raftNode struct {
	// cluster goes into every entry from forkedAt on.
	cluster, forkedAt uint64
	first, last       uint64
	snapshots         []uint64
}

func termAt(index uint64) uint64 { return 2 + min(index/50, 1) }

func (n raftNode) stateAt(index uint64) string {
	return fmt.Sprint("state of ", n.cluster, " at ", index)
}

// write returns the node's directory, and the files of its snapshots.
func (n raftNode) write(t *testing.T) (dir string, files []string) {
	dir = filepath.Join(t.TempDir(), "node")
	store := expect.Must(walstore.Open(dir))
	log := expect.Must(engine.Own(store, "raft", format.Raft))
	for index := n.first; index <= n.last && index > 0; index++ {
		e := format.Entry{Index: index, Term: termAt(index), Time: time.Unix(int64(index), 0)}
		if index >= n.forkedAt {
			e.Value = fmt.Append(nil, n.cluster)
		}
		expect.OK(log.Append([]format.Entry{e}, engine.AppendOptions{}))
	}
	for _, index := range n.snapshots {
		w := expect.Must(log.Snapshots().Create(index, termAt(index), []byte("members")))
		expect.Must(io.WriteString(w, n.stateAt(index)))
		expect.OK(w.Commit())
		files = append(files, filepath.Join(dir, w.ID()+".snap"))
	}
	expect.OK(store.Close())
	return dir, files
}

func newestSnapshot(dir, name string) (state string, count int) {
	store := expect.Must(walstore.Open(dir, walstore.ReadOnly(), walstore.WithLogger(hclog.NewNullLogger())))
	defer store.Close()
	log := expect.Must(store.Log(name))
	list := expect.Must(log.Snapshots())
	r := expect.Must(log.OpenSnapshot(list[0].ID))
	defer r.Close()
	return string(expect.Must(io.ReadAll(r))), len(list)
}

func flipBit(path string) {
	data := expect.Must(os.ReadFile(path))
	data[40] ^= 1
	expect.OK(os.WriteFile(path, data, 0))
}

func TestCheckStatsAndRepairCoverSnapshots(t *testing.T) {
	defer expect.Recover(t)
	node := raftNode{first: 11, last: 30, snapshots: []uint64{10, 20}}
	dir, files := node.write(t)
	command(t, 0, args("stats", dir), "raft 20 2 16 B unchecked")
	command(t, 0, args("check", dir), "raft 20 2 16 B sound")

	sound := string(expect.Must(os.ReadFile(files[1])))
	flipBit(files[1])
	damaged, before := string(expect.Must(os.ReadFile(files[1]))), contents(dir)
	command(t, 1, args("check", dir), "raft 20 2 16 B mendable", filepath.Base(files[1]))
	var doc reportJSON
	expect.OK(json.Unmarshal([]byte(command(t, 1, args("repair", dir, "--dry-run", "--json"))), &doc))
	expect.Equal(t, !doc.Sound && *doc.MayKeepID && doc.Snapshots[0].Action == "mend" && doc.Snapshots[1].State == "sound", true)
	expect.Equal(t, contents(dir) == before, true)
	command(t, 0, args("repair", dir), "the snapshot at index 20 is mended", "may keep its id")
	expect.Equal(t, string(expect.Must(os.ReadFile(files[1]))) == sound, true)
	expect.Equal(t, string(expect.Must(os.ReadFile(filepath.Join(dir, "quarantine", "0001", filepath.Base(files[1]))))) == damaged, true)

	// The older snapshot and the log lead to the same state.
	expect.OK(os.Truncate(files[1], 0))
	command(t, 0, args("stats", dir), "raft 20 2 16 B lost")
	command(t, 1, args("check", dir), "file is cut short")
	command(t, 0, args("repair", dir), "the snapshot at index 20 is removed", "may keep its id")
	command(t, 0, args("check", dir), "sound")

	expect.OK(os.Remove(files[0]))
	before = contents(dir)
	command(t, 1, args("check", dir), "file is missing")
	command(t, 1, args("repair", dir), "the snapshot at index 10 stays lost", "--from")
	command(t, 1, args("repair", dir, "--json"), `"may_keep_id": false`, `"sound": false`)
	expect.Equal(t, contents(dir) == before, true)
}

func TestRepairTakesASnapshotFromAPeer(t *testing.T) {
	defer expect.Recover(t)
	ours := raftNode{first: 16, last: 30, snapshots: []uint64{20}}
	for _, c := range []struct {
		name       string
		node, peer raftNode
		// taken is the index of the snapshot that the node must get, or 0.
		taken  uint64
		status int
		says   string
	}{
		{"within the log", ours, raftNode{first: 21, last: 40, snapshots: []uint64{25, 35}}, 25, 0, "may keep its id"},
		{"just before the log", ours, raftNode{first: 16, last: 40, snapshots: []uint64{14, 15}}, 15, 0, "may keep its id"},
		{"beyond the log", ours, raftNode{first: 28, last: 45, snapshots: []uint64{40}}, 40, 0, "may keep its id"},
		{"the same, without entries", raftNode{snapshots: []uint64{20}}, raftNode{snapshots: []uint64{20}}, 20, 0, "may keep its id"},
		{"none", ours, raftNode{first: 1, last: 40}, 0, 1, "has no snapshot of this log"},
		{"too old", ours, raftNode{first: 1, last: 40, snapshots: []uint64{14}}, 0, 1, "too old for this log"},
		{"no common entry", ours, raftNode{first: 35, last: 45, snapshots: []uint64{40}}, 0, 1, "may be from another cluster"},
		{"of a later term", ours, raftNode{cluster: 1, forkedAt: 50, first: 16, last: 60, snapshots: []uint64{55}}, 0, 1, "no intact entry of its term 3"},
		{"other bytes, without entries", raftNode{snapshots: []uint64{20}}, raftNode{cluster: 1, snapshots: []uint64{20}}, 0, 1, "may be from another cluster"},
		{"another cluster", ours, raftNode{cluster: 1, first: 16, last: 40, snapshots: []uint64{25}}, 0, 2, "not from the same cluster"},
	} {
		t.Run(c.name, func(t *testing.T) {
			defer expect.Recover(t)
			c.node.forkedAt = c.peer.forkedAt
			dir, files := c.node.write(t)
			peer, _ := c.peer.write(t)
			expect.OK(os.Remove(files[0]))
			before, peerBefore := contents(dir), contents(peer)
			command(t, max(c.status, 1), args("repair", dir, "--from", peer, "--dry-run"), c.says)
			expect.Equal(t, contents(dir) == before, true)
			command(t, c.status, args("repair", dir, "--from", peer), c.says)
			expect.Equal(t, contents(peer) == peerBefore, true)
			if c.taken == 0 {
				expect.Equal(t, contents(dir) == before, true)
				return
			}
			command(t, 0, args("check", dir))
			state, count := newestSnapshot(dir, "raft")
			expect.Equal(t, state, c.peer.stateAt(c.taken))
			expect.Equal(t, count, 1)
		})
	}
}

func TestRepairPassesOverARunningPeersLostSnapshot(t *testing.T) {
	defer expect.Recover(t)
	dir, files := raftNode{first: 16, last: 30, snapshots: []uint64{20}}.write(t)
	node := raftNode{first: 16, last: 40, snapshots: []uint64{22, 25}}
	peer, theirs := node.write(t)
	expect.OK(errors.Join(os.Remove(files[0]), os.Remove(theirs[0])))
	flipBit(theirs[1])
	running := expect.Must(walstore.Open(peer, walstore.WithLogger(hclog.NewNullLogger())))
	defer running.Close()
	command(t, 0, args("repair", dir, "--from", peer), "snapshot at index 25 takes its place")
	state, _ := newestSnapshot(dir, "raft")
	expect.Equal(t, state, node.stateAt(25))
}

func TestAPlainLogTakesOnlyTheSameSnapshot(t *testing.T) {
	defer expect.Recover(t)
	write := func(state string) (dir, file string) {
		dir = t.TempDir()
		store := expect.Must(walstore.Open(dir))
		defer store.Close()
		log := expect.Must(store.OpenLog("events"))
		expect.Must(log.Append(walstore.Entry{Time: time.Unix(1, 0)}))
		saved := expect.Must(log.SaveSnapshot(1, func(w io.Writer) error {
			_, err := io.WriteString(w, state)
			return err
		}))
		expect.OK(log.DeleteRange(0, 1))
		return dir, filepath.Join(dir, saved.ID+".snap")
	}
	dir, file := write("one")
	backup, _ := write("one")
	other, _ := write("two")
	expect.OK(os.Remove(file))
	command(t, 1, args("repair", dir, "--dry-run"), "is removed: the state that it held is gone")
	command(t, 1, args("repair", dir, "--from", other), "is not the same snapshot")
	command(t, 0, args("repair", dir, "--from", backup), "is replaced")
	state, _ := newestSnapshot(dir, "events")
	expect.Equal(t, state, "one")
}

func TestCheckBesideAWriterThatRemovesSnapshots(t *testing.T) {
	defer expect.Recover(t)
	dir := t.TempDir()
	store := expect.Must(walstore.Open(dir))
	defer store.Close()
	log := expect.Must(store.OpenLog("events"))
	done := make(chan struct{})
	go func() {
		defer close(done)
		defer expect.Recover(t)
		for range 150 {
			saved := expect.Must(log.SaveSnapshot(0, func(io.Writer) error { return nil }))
			expect.OK(log.RemoveSnapshot(saved.ID))
		}
	}()
	defer func() { <-done }()
	for {
		command(t, 0, args("check", dir))
		var doc statsJSON
		expect.OK(json.Unmarshal([]byte(command(t, 0, args("stats", dir, "--json"))), &doc))
		expect.Equal(t, len(doc.Snapshots) > 0 && doc.Snapshots[0].State == "lost", false)
		select {
		case <-done:
			return
		default:
		}
	}
}
