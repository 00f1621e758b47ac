package raftadapter_test

import (
	"errors"
	"io"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/raftadapter"
)

// follower is a raft node whose leader is the test. That leads in term 3.
type follower struct {
	*raft.Raft
	store     *raftadapter.Store
	snapshots raft.SnapshotStore
	fsm       *countingFSM
	leader    *raft.InmemTransport
	// These say how it is started.
	guarded, wrapped, cached, noRestore bool
}

// countingFSM counts the commands that it applies.
type countingFSM struct {
	rafttest.EmptyFSM
	applied atomic.Int64
	// failRestores is how many of the next snapshots it cannot restore.
	failRestores atomic.Int64
}

func (f *countingFSM) Apply(*raft.Log) any { return f.applied.Add(1) }

func (f *countingFSM) Restore(io.ReadCloser) error {
	if f.failRestores.Add(-1) >= 0 {
		return errors.New("cannot restore")
	}
	return nil
}

var fromLeader = raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, ID: []byte("leader"), Addr: []byte("leader")}

func openSimulated(t *testing.T, disk *simfs.FS) *raftadapter.Store {
	return open(t, "/s", walstore.WithFS(disk), walstore.WithLogger(hclog.NewNullLogger()))
}

// withFollower runs a test on a simulated clock. The test starts the follower.
func withFollower(t *testing.T, f follower, test func(t *testing.T, f *follower)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		f.store, f.snapshots, f.fsm = openSimulated(t, simfs.New()), raft.NewInmemSnapshotStore(), new(countingFSM)
		test(t, &f)
	})
}

func (f *follower) start(t *testing.T) {
	network, config := rafttest.Network{}, rafttest.Config("follower", time.Hour)
	config.NoSnapshotRestoreOnStart = f.noRestore
	var log raft.LogStore = f.store
	var transport raft.Transport = network.Join("follower")
	snapshots := f.snapshots
	if f.cached {
		log = expect.Must(raft.NewLogCache(64, log))
	}
	if f.guarded {
		snapshots = f.store.Snapshots(snapshots)
	}
	if f.wrapped {
		transport = f.store.Transport(transport)
	}
	r := expect.Must(raft.NewRaft(config, f.fsm, log, f.store, snapshots, transport))
	t.Cleanup(func() {
		defer expect.Recover(t)
		expect.OK(r.Shutdown().Error())
	})
	f.Raft, f.leader = r, network.Join("leader")
}

// install sends a snapshot, and calls meanwhile once the follower is reading it.
func (f *follower) install(index, term uint64, meanwhile ...func()) error {
	var reply raft.InstallSnapshotResponse
	err := f.leader.InstallSnapshot("follower", "follower", &raft.InstallSnapshotRequest{
		RPCHeader: fromLeader, SnapshotVersion: raft.SnapshotVersionMax, Term: 3, LastLogIndex: index, LastLogTerm: term,
		Configuration: raft.EncodeConfiguration(rafttest.Members("leader", "follower")), ConfigurationIndex: 1, Size: 1,
	}, &reply, io.MultiReader(callsReader(meanwhile), strings.NewReader("x")))
	if err == nil && !reply.Success {
		return errors.New("refused")
	}
	return err
}

type callsReader []func()

func (calls callsReader) Read([]byte) (int, error) {
	for _, call := range calls {
		call()
	}
	return 0, io.EOF
}

// send reports whether the follower accepts entries after a previous one.
func (f *follower) send(previous, previousTerm, commitIndex uint64, entries ...*raft.Log) bool {
	var reply raft.AppendEntriesResponse
	expect.OK(f.leader.AppendEntries("follower", "follower", &raft.AppendEntriesRequest{
		RPCHeader: fromLeader, Term: 3, PrevLogEntry: previous, PrevLogTerm: previousTerm, Entries: entries, LeaderCommitIndex: commitIndex,
	}, &reply))
	synctest.Wait()
	return reply.Success
}

// accepts sends the entries that follow a snapshot at index 10.
func (f *follower) accepts(last, term uint64) bool {
	return f.send(10, term, 0, ofTerm(term, 11, last)...)
}

func ofTerm(term, first, last uint64) []*raft.Log {
	entries := logs(first, last)
	for _, e := range entries {
		e.Term = term
	}
	return entries
}

// saveSnapshot puts a snapshot into a store, as an earlier process did.
func saveSnapshot(store raft.SnapshotStore, index, term uint64) {
	_, transport := raft.NewInmemTransport("")
	sink := expect.Must(store.Create(raft.SnapshotVersionMax, index, term, rafttest.Members("leader", "follower"), 1, transport))
	expect.Must(io.WriteString(sink, "x"))
	expect.OK(sink.Close())
}
