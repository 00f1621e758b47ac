//go:build linux

package operators

import (
	"io"
	"path/filepath"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/internal/testkit/rig"
	"github.com/walstore/walstore/raftadapter"
)

// Unpacked, the 10,240 trailing entries and the 8,192 between two snapshots take 72 MiB.
func TestRaftWithDefaultsRunsOnA64MiBVolume(t *testing.T) {
	defer expect.Recover(t)
	if testing.Short() {
		t.Skip("applies 40,000 commands")
	}
	t.Parallel()
	volume := rig.Mount(t, "ext4", "64M", "512")
	store := expect.Must(raftadapter.Open(filepath.Join(volume, "raft")))
	defer store.Close()
	config := raft.DefaultConfig()
	config.LocalID, config.LogOutput = "a", io.Discard
	// This only says how often raft looks whether a snapshot is due.
	config.SnapshotInterval = 5 * time.Second
	snapshots := expect.Must(raft.NewFileSnapshotStore(volume, 2, io.Discard))
	node := expect.Must(raft.NewRaft(config, rafttest.EmptyFSM{}, store, store, snapshots, rafttest.Network{}.Join("a")))
	defer func() { expect.OK(node.Shutdown().Error()) }()
	expect.OK(node.BootstrapCluster(rafttest.Members("a")).Error())
	expect.OK(rafttest.Eventually(func() error { return node.Barrier(0).Error() }))

	for i := range uint64(40_000) {
		if err := node.Apply(value("c", i)[:128], 0).Error(); err != nil {
			t.Fatalf("command %d: %v", i, err)
		}
	}
	if first := expect.Must(store.FirstIndex()); first <= 1 || store.Store().Stats().EntriesMoved == 0 {
		t.Errorf("the log starts at %d, and nothing was packed", first)
	}
}
