package raftadapter_test

import (
	"bytes"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/expect"
	"github.com/walstore/walstore/internal/rafttest"
)

func TestLateSnapshotDoesNotTakeAcknowledgedEntries(t *testing.T) {
	for _, guarded := range []bool{true, false} {
		s, network := open(t, t.TempDir()), rafttest.Network{}
		var snapshots raft.SnapshotStore = raft.NewInmemSnapshotStore()
		if guarded {
			snapshots = s.Snapshots(snapshots)
		}
		leader := network.Join("leader")
		follower := expect.Must(raft.NewRaft(rafttest.Config("follower", time.Minute), &raft.MockFSM{}, s, s, snapshots, network.Join("follower")))
		header := raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, ID: []byte("leader"), Addr: []byte("leader")}
		install := func(index, term uint64) error {
			const emptyState = "\x90"
			return leader.InstallSnapshot("follower", "follower", &raft.InstallSnapshotRequest{
				RPCHeader: header, SnapshotVersion: raft.SnapshotVersionMax, Term: 2, LastLogIndex: index, LastLogTerm: term,
				Configuration: raft.EncodeConfiguration(rafttest.Members("leader", "follower")), ConfigurationIndex: 1, Size: 1,
			}, new(raft.InstallSnapshotResponse), bytes.NewReader([]byte(emptyState)))
		}
		expect.OK(install(10, 1))
		expect.OK(leader.AppendEntries("follower", "follower", &raft.AppendEntriesRequest{
			RPCHeader: header, Term: 2, PrevLogEntry: 10, PrevLogTerm: 1, Entries: logs(11, 20),
		}, new(raft.AppendEntriesResponse)))
		expect.OK(install(10, 1))
		if guarded {
			expect.Equal(t, install(5, 1) != nil, true)
			expect.OK(install(15, 1))
			expect.Equal(t, bounds(s), [2]uint64{11, 20})
			// A snapshot that contradicts the log still clears it.
			expect.OK(install(18, 2))
		}
		expect.Equal(t, bounds(s), [2]uint64{})
		expect.OK(follower.Shutdown().Error())
	}
}
