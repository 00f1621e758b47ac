package migrate

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"io/fs"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/sample"
	"github.com/walstore/walstore/internal/testkit/simfs"
)

const sampleEntries, sampleSize, sampleTerm = 12, 3000, 9

func onDisk(disk *simfs.FS) []walstore.Option {
	return []walstore.Option{walstore.WithFS(disk), walstore.WithSegmentSize(16 << 10), walstore.WithLogger(hclog.NewNullLogger())}
}

// addSample migrates a small log, a vote and perhaps a snapshot into a group of the store on a simulated disk.
func addSample(t *testing.T, disk *simfs.FS, group string, withSnapshot bool) error {
	node := raft.NewInmemStore()
	for index := uint64(1); index <= sampleEntries; index++ {
		expect.OK(node.StoreLog(&raft.Log{Index: index, Term: 1, Data: sample.Value(index, sampleSize)}))
	}
	expect.OK(errors.Join(node.SetUint64([]byte(termKey), sampleTerm), node.SetUint64([]byte(voteTermKey), sampleTerm), node.Set([]byte(voteKey), []byte("peer"))))
	o := newOptions([]Option{WithGroup(group)})
	o.storeOptions = onDisk(disk)
	snapshots := raft.NewInmemSnapshotStore()
	if withSnapshot {
		_, transport := raft.NewInmemTransport("")
		sink := expect.Must(snapshots.Create(1, sampleEntries, 1, raft.Configuration{}, 1, transport))
		expect.Must(sink.Write(sample.Value(0, sampleSize)))
		expect.OK(sink.Close())
	}
	open := func(string, *options) (*source, error) {
		return &source{logs: node, stable: node, snapshots: snapshots}, nil
	}
	_, err := migrate(t.Context(), location{open: open}, "/s", o, (*copier).addGroup)
	return err
}

// stateOf returns what raft finds in a group: "nothing", "an error" or "everything".
// It fails the test if raft could start on a part of the sample.
func stateOf(t *testing.T, disk *simfs.FS, name string, withSnapshot bool) string {
	t.Helper()
	group := expect.Must(openGroup("/s", name, append(onDisk(disk.Kill()), walstore.VerifyAll())...))
	defer group.Close()
	exists, err := raft.HasExistingState(group, group, raft.NewInmemSnapshotStore())
	if err != nil {
		return "an error"
	}
	if !exists {
		expect.Equal(t, len(expect.Must(group.Keys())), 0)
		expect.Equal(t, hasSnapshots(group.Underlying(), name), false)
		return "nothing"
	}
	snapshots := expect.Must(group.snapshotReader())
	list := expect.Must(snapshots.List())
	expect.Equal(t, len(list) == 1, withSnapshot)
	for _, meta := range list {
		_, sum, err := digestSnapshot(snapshots, meta.ID)
		expect.OK(err)
		expect.Equal(t, [sha256.Size]byte(sum), sha256.Sum256(sample.Value(0, sampleSize)))
	}
	wantSample(t, group)
	return "everything"
}

func wantSample(t *testing.T, group groupStore) {
	t.Helper()
	for index := uint64(1); index <= sampleEntries; index++ {
		var log raft.Log
		expect.Is(t, group.GetLog(index, &log), nil)
		expect.Equal(t, bytes.Equal(log.Data, sample.Value(index, sampleSize)), true)
	}
	expect.Equal(t, expect.Must(group.GetUint64([]byte(termKey))), sampleTerm)
	expect.Equal(t, expect.Must(group.GetUint64([]byte(voteTermKey))), sampleTerm)
	expect.Equal(t, string(expect.Must(group.Get([]byte(voteKey)))), "peer")
}

func TestACrashAtAnyCallLeavesNoUsablePartOfAGroup(t *testing.T) {
	defer expect.Recover(t)
	crashAtEveryCall(t, false)
}

func TestACrashAtAnyCallLeavesNoGroupWithoutItsSnapshot(t *testing.T) {
	defer expect.Recover(t)
	crashAtEveryCall(t, true)
}

func TestAFailureOfAnyCallLeavesNoGroupWithoutItsSnapshot(t *testing.T) {
	defer expect.Recover(t)
	empty := simfs.New()
	expect.OK(expect.Must(walstore.Open("/s", onDisk(empty)...)).Close())
	for failing, reached := int64(1), true; reached; failing++ {
		disk := empty.Kill()
		var calls atomic.Int64
		disk.SetHook(func(op simfs.Op, _ string) error {
			if op != simfs.Read && op != simfs.Open && calls.Add(1) == failing {
				return errors.New("injected failure")
			}
			return nil
		})
		err := addSample(t, disk, "group", true)
		disk.SetHook(nil)
		reached = calls.Load() >= failing
		if stateOf(t, disk, "group", true) != "everything" {
			expect.Equal(t, err != nil, true)
			expect.OK(addSample(t, disk, "group", true))
			expect.Equal(t, stateOf(t, disk, "group", true), "everything")
		}
	}
}

func crashAtEveryCall(t *testing.T, withSnapshot bool) {
	disk := simfs.New()
	expect.OK(expect.Must(walstore.Open("/s", onDisk(disk)...)).Close())
	expect.OK(addSample(t, disk, "first", false))

	var mu sync.Mutex
	var crashes []*simfs.FS
	random := rand.New(rand.NewPCG(1, 1))
	disk.SetHook(func(op simfs.Op, _ string) error {
		mu.Lock()
		defer mu.Unlock()
		if op != simfs.Read && op != simfs.Open {
			crashes = append(crashes, disk.Kill(), disk.PowerCut(random))
		}
		return nil
	})
	expect.OK(addSample(t, disk, "second", withSnapshot))
	disk.SetHook(nil)
	expect.Equal(t, stateOf(t, disk.PowerCut(random), "second", withSnapshot), "everything")

	seen := make(map[string]int)
	for _, crashed := range crashes {
		expect.Equal(t, stateOf(t, crashed, "first", false), "everything")
		state := stateOf(t, crashed, "second", withSnapshot)
		seen[state]++
		if err := addSample(t, crashed, "second", withSnapshot); state == "everything" {
			expect.Is(t, err, fs.ErrExist)
		} else {
			expect.Is(t, err, nil)
		}
		expect.Equal(t, stateOf(t, crashed, "first", false), "everything")
		expect.Equal(t, stateOf(t, crashed, "second", withSnapshot), "everything")
	}
	t.Log("raft found:", seen)
	expect.Equal(t, len(seen), 3)
}
