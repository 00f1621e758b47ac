package raftadapter_test

import (
	"io"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/expect"
	"github.com/walstore/walstore/internal/rafttest"
	"github.com/walstore/walstore/raftadapter"
)

// follower is a raft node whose leader is the test.
type follower struct {
	*raft.Raft
	leader *raft.InmemTransport
}

var fromLeader = raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, ID: []byte("leader"), Addr: []byte("leader")}

func follow(t *testing.T, s *raftadapter.Store, snapshots raft.SnapshotStore) follower {
	network := rafttest.Network{}
	r := expect.Must(raft.NewRaft(rafttest.Config("follower", time.Minute), &raft.MockFSM{}, s, s, snapshots, network.Join("follower")))
	t.Cleanup(func() { expect.OK(r.Shutdown().Error()) })
	return follower{r, network.Join("leader")}
}

const emptyState = "\x90"

// install sends a snapshot, and calls meanwhile once the follower is reading it.
func (f follower) install(index, term uint64, meanwhile ...func()) error {
	return f.leader.InstallSnapshot("follower", "follower", &raft.InstallSnapshotRequest{
		RPCHeader: fromLeader, SnapshotVersion: raft.SnapshotVersionMax, Term: 2, LastLogIndex: index, LastLogTerm: term,
		Configuration: raft.EncodeConfiguration(rafttest.Members("leader", "follower")), ConfigurationIndex: 1, Size: 1,
	}, new(raft.InstallSnapshotResponse), io.MultiReader(callsReader(meanwhile), strings.NewReader(emptyState)))
}

type callsReader []func()

func (calls callsReader) Read([]byte) (int, error) {
	for _, call := range calls {
		call()
	}
	return 0, io.EOF
}

// accepts sends the entries that follow a snapshot at index 10.
func (f follower) accepts(last uint64) bool {
	var reply raft.AppendEntriesResponse
	expect.OK(f.leader.AppendEntries("follower", "follower", &raft.AppendEntriesRequest{
		RPCHeader: fromLeader, Term: 2, PrevLogEntry: 10, PrevLogTerm: 1, Entries: logs(11, last),
	}, &reply))
	return reply.Success
}

// withAndWithoutGuard also shows that raft needs the guard.
func withAndWithoutGuard(t *testing.T, test func(s *raftadapter.Store, snapshots raft.SnapshotStore, guarded bool)) {
	test(open(t, t.TempDir()), raft.NewInmemSnapshotStore(), false)
	s := open(t, t.TempDir())
	test(s, s.Snapshots(raft.NewInmemSnapshotStore()), true)
}

func TestLateSnapshotDoesNotTakeAcknowledgedEntries(t *testing.T) {
	withAndWithoutGuard(t, func(s *raftadapter.Store, snapshots raft.SnapshotStore, guarded bool) {
		f := follow(t, s, snapshots)
		expect.OK(f.install(10, 1))
		expect.Equal(t, f.accepts(20), true)
		expect.OK(f.install(10, 1))
		if guarded {
			expect.Equal(t, f.install(5, 1) != nil, true)
			expect.Equal(t, f.install(10, 1, func() { expect.OK(s.DeleteRange(11, 12)) }) != nil, true)
			expect.OK(f.install(15, 1))
			expect.Equal(t, bounds(s), [2]uint64{13, 20})
			// A snapshot that contradicts the log still clears it.
			expect.OK(f.install(18, 2))
		}
		expect.Equal(t, bounds(s), [2]uint64{})
	})
}

func TestEntriesAfterASnapshotCanBeSentTwice(t *testing.T) {
	withAndWithoutGuard(t, func(s *raftadapter.Store, snapshots raft.SnapshotStore, guarded bool) {
		f := follow(t, s, snapshots)
		expect.OK(f.install(10, 1))
		expect.Equal(t, f.accepts(12), true)
		expect.Equal(t, f.accepts(13), guarded)
		expect.Is(t, s.GetLog(9, new(raft.Log)), raft.ErrLogNotFound)
	})
}

func TestKillDuringAnInstallLeavesNoOldEntries(t *testing.T) {
	withAndWithoutGuard(t, func(s *raftadapter.Store, snapshots raft.SnapshotStore, guarded bool) {
		// The snapshot was stored, and the log not yet cleared.
		expect.OK(s.StoreLogs(logs(1, 5)))
		_, transport := raft.NewInmemTransport("")
		sink := expect.Must(snapshots.Create(raft.SnapshotVersionMax, 10, 1, rafttest.Members("leader", "follower"), 1, transport))
		expect.Must(io.WriteString(sink, emptyState))
		expect.OK(sink.Close())
		expect.Equal(t, follow(t, s, snapshots).accepts(12), true)
		expect.Equal(t, bounds(s) == [2]uint64{11, 12}, guarded)
	})
}
