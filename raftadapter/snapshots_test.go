package raftadapter_test

import (
	"io"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/raftadapter"
)

// follower is a raft node whose leader is the test.
type follower struct {
	*raft.Raft
	leader *raft.InmemTransport
}

var fromLeader = raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, ID: []byte("leader"), Addr: []byte("leader")}

func follow(t *testing.T, s *raftadapter.Store, snapshots raft.SnapshotStore, noRestore bool) follower {
	network, config := rafttest.Network{}, rafttest.Config("follower", time.Minute)
	config.NoSnapshotRestoreOnStart = noRestore
	r := expect.Must(raft.NewRaft(config, &raft.MockFSM{}, s, s, snapshots, network.Join("follower")))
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
func (f follower) accepts(last, term uint64) bool {
	entries := logs(11, last)
	for _, e := range entries {
		e.Term = term
	}
	var reply raft.AppendEntriesResponse
	expect.OK(f.leader.AppendEntries("follower", "follower", &raft.AppendEntriesRequest{
		RPCHeader: fromLeader, Term: 2, PrevLogEntry: 10, PrevLogTerm: term, Entries: entries,
	}, &reply))
	return reply.Success
}

// withAndWithoutGuard also shows that raft needs the guard.
func withAndWithoutGuard(t *testing.T, test func(s *raftadapter.Store, guard func(raft.SnapshotStore) raft.SnapshotStore, guarded bool)) {
	test(open(t, t.TempDir()), func(plain raft.SnapshotStore) raft.SnapshotStore { return plain }, false)
	s := open(t, t.TempDir())
	test(s, s.Snapshots, true)
}

func TestRepeatedSnapshotLeavesAcknowledgedEntries(t *testing.T) {
	withAndWithoutGuard(t, func(s *raftadapter.Store, guard func(raft.SnapshotStore) raft.SnapshotStore, _ bool) {
		f := follow(t, s, guard(raft.NewInmemSnapshotStore()), false)
		expect.OK(f.install(10, 1))
		expect.Equal(t, f.accepts(20, 1), true)
		expect.OK(f.install(10, 1))
		expect.Equal(t, bounds(s), [2]uint64{11, 20})
		expect.Equal(t, s.GetLog(10, new(raft.Log)), raft.ErrLogNotFound)
	})
}

func TestSnapshotFromBeforeTheLogIsRefused(t *testing.T) {
	s := open(t, t.TempDir())
	f := follow(t, s, s.Snapshots(raft.NewInmemSnapshotStore()), false)
	expect.OK(f.install(10, 1))
	expect.Equal(t, f.install(5, 1) != nil, true)
	expect.Equal(t, f.accepts(20, 1), true)
	expect.Equal(t, f.install(5, 1) != nil, true)
	expect.Equal(t, f.install(10, 1, func() { expect.OK(s.DeleteRange(11, 12)) }) != nil, true)
	expect.OK(f.install(15, 1))
	expect.Equal(t, bounds(s), [2]uint64{13, 20})
}

func TestLogThatContradictsTheSnapshotIsReplaced(t *testing.T) {
	withAndWithoutGuard(t, func(s *raftadapter.Store, guard func(raft.SnapshotStore) raft.SnapshotStore, guarded bool) {
		expect.OK(s.StoreLogs(logs(1, 30)))
		f := follow(t, s, guard(raft.NewInmemSnapshotStore()), false)
		expect.OK(f.install(10, 2))
		expect.Equal(t, f.accepts(12, 2), guarded)
		if guarded {
			expect.Equal(t, bounds(s), [2]uint64{11, 12})
			expect.Equal(t, s.GetLog(10, new(raft.Log)), raft.ErrLogNotFound)
		}
	})
}

func TestKillDuringAnInstallLeavesNoOldEntries(t *testing.T) {
	for _, noRestore := range []bool{false, true} {
		withAndWithoutGuard(t, func(s *raftadapter.Store, guard func(raft.SnapshotStore) raft.SnapshotStore, guarded bool) {
			// The snapshot was stored, and the log not yet cleared.
			expect.OK(s.StoreLogs(logs(1, 5)))
			snapshots := raft.NewInmemSnapshotStore()
			_, transport := raft.NewInmemTransport("")
			sink := expect.Must(snapshots.Create(raft.SnapshotVersionMax, 10, 1, rafttest.Members("leader", "follower"), 1, transport))
			expect.Must(io.WriteString(sink, emptyState))
			expect.OK(sink.Close())
			expect.Equal(t, follow(t, s, guard(snapshots), noRestore).accepts(12, 1), true)
			expect.Equal(t, bounds(s) == [2]uint64{11, 12}, guarded)
		})
	}
}
