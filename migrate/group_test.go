package migrate

import (
	"bytes"
	"errors"
	"io/fs"
	"math/rand/v2"
	"sync"
	"testing"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/sample"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/raftadapter"
)

const sampleEntries, sampleSize, sampleTerm = 12, 3000, 9

func onDisk(disk *simfs.FS) []walstore.Option {
	return []walstore.Option{walstore.WithFS(disk), walstore.WithSegmentSize(16 << 10), walstore.WithLogger(hclog.NewNullLogger())}
}

// addSample migrates a small log and a vote into a group of the store on a simulated disk.
func addSample(t *testing.T, disk *simfs.FS, group string) error {
	node := raft.NewInmemStore()
	for index := uint64(1); index <= sampleEntries; index++ {
		expect.OK(node.StoreLog(&raft.Log{Index: index, Term: 1, Data: sample.Value(index, sampleSize)}))
	}
	expect.OK(errors.Join(node.SetUint64([]byte(termKey), sampleTerm), node.SetUint64([]byte(voteTermKey), sampleTerm), node.Set([]byte(voteKey), []byte("peer"))))
	o := newOptions([]Option{WithGroup(group)})
	o.storeOptions = onDisk(disk)
	open := func(string, *options) (*source, error) { return &source{logs: node, stable: node}, nil }
	_, err := migrate(t.Context(), location{open: open}, "/s", o, (*copier).addGroup)
	return err
}

// stateOf returns what raft finds in a group: "nothing", "an error" or "everything".
// It fails the test if raft could start on a part of the sample.
func stateOf(t *testing.T, disk *simfs.FS, name string) string {
	t.Helper()
	group := expect.Must(openGroup("/s", name, append(onDisk(disk.Kill()), walstore.VerifyAll())...))
	defer group.Close()
	exists, err := raft.HasExistingState(group, group, raft.NewInmemSnapshotStore())
	if err != nil {
		return "an error"
	}
	if !exists {
		expect.Equal(t, len(expect.Must(group.Keys())), 0)
		return "nothing"
	}
	wantSample(t, group.Store)
	return "everything"
}

func wantSample(t *testing.T, group *raftadapter.Store) {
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
	disk := simfs.New()
	expect.OK(expect.Must(walstore.Open("/s", onDisk(disk)...)).Close())
	expect.OK(addSample(t, disk, "first"))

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
	expect.OK(addSample(t, disk, "second"))
	disk.SetHook(nil)
	expect.Equal(t, stateOf(t, disk.PowerCut(random), "second"), "everything")

	seen := make(map[string]int)
	for _, crashed := range crashes {
		expect.Equal(t, stateOf(t, crashed, "first"), "everything")
		state := stateOf(t, crashed, "second")
		seen[state]++
		if err := addSample(t, crashed, "second"); state == "everything" {
			expect.Is(t, err, fs.ErrExist)
		} else {
			expect.Is(t, err, nil)
		}
		expect.Equal(t, stateOf(t, crashed, "first"), "everything")
		expect.Equal(t, stateOf(t, crashed, "second"), "everything")
	}
	t.Log("raft found:", seen)
	expect.Equal(t, len(seen), 3)
}
