package raftadapter_test

import (
	"fmt"
	"io"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/internal/testkit/simfs"
)

// Tests that also run without a wrapper show that raft needs it.
var (
	unguarded    = follower{}
	guarded      = follower{guarded: true}
	bothWrappers = follower{guarded: true, wrapped: true}
)

func TestRepeatedSnapshotLeavesAcknowledgedEntries(t *testing.T) {
	defer expect.Recover(t)
	for _, setup := range []follower{unguarded, guarded, bothWrappers} {
		withFollower(t, setup, func(t *testing.T, f *follower) {
			f.start(t)
			expect.OK(f.install(10, 1))
			expect.Equal(t, f.accepts(20, 1), true)
			expect.OK(f.install(10, 1))
			expect.Equal(t, bounds(f.store), [2]uint64{11, 20})
			expect.Equal(t, f.store.GetLog(10, new(raft.Log)), raft.ErrLogNotFound)
			// The leader sends these again if it has lost the reply.
			expect.Equal(t, f.accepts(22, 1), f.wrapped)
		})
	}
}

func TestSnapshotFromBeforeTheLogIsRefused(t *testing.T) {
	defer expect.Recover(t)
	withFollower(t, guarded, func(t *testing.T, f *follower) {
		f.start(t)
		expect.OK(f.install(10, 1))
		expect.Equal(t, f.install(5, 1) != nil, true)
		expect.Equal(t, f.accepts(20, 1), true)
		expect.Equal(t, f.install(5, 1) != nil, true)
		expect.Equal(t, f.install(10, 1, func() { expect.OK(f.store.DeleteRange(11, 12)) }) != nil, true)
		expect.OK(f.install(15, 1))
		expect.Equal(t, bounds(f.store), [2]uint64{13, 20})
	})
}

func TestLateSnapshotDoesNotBringBackAnOldConfiguration(t *testing.T) {
	defer expect.Recover(t)
	for _, setup := range []follower{unguarded, bothWrappers} {
		withFollower(t, setup, func(t *testing.T, f *follower) {
			f.start(t)
			expect.OK(f.install(10, 1))
			three := raft.EncodeConfiguration(rafttest.Members("leader", "follower", "third"))
			expect.Equal(t, f.send(10, 1, 11, &raft.Log{Index: 11, Term: 3, Type: raft.LogConfiguration, Data: three}), true)
			expect.OK(f.install(10, 1))
			expect.Equal(t, len(f.GetConfiguration().Configuration().Servers) == 3, f.wrapped)
		})
	}
}

func TestStaleLogIsReplacedAfterOneInstall(t *testing.T) {
	defer expect.Recover(t)
	for _, last := range []uint64{5, 10, 30} {
		for _, setup := range []follower{unguarded, bothWrappers, {guarded: true, wrapped: true, cached: true}} {
			withFollower(t, setup, func(t *testing.T, f *follower) {
				f.start(t)
				expect.Equal(t, f.send(0, 0, 0, logs(1, last)...), true)
				expect.OK(f.install(10, 2))
				// Only the snapshot's own term needs no check against the log.
				expect.Equal(t, f.send(10, 3, 0, ofTerm(3, 11, 12)...), false)
				expect.Equal(t, f.accepts(12, 2), f.wrapped || last < 10)
				if f.wrapped {
					expect.Equal(t, bounds(f.store), [2]uint64{11, 12})
				}
			})
		}
	}
}

func TestStaleEntriesAreNeitherMadeUpNorApplied(t *testing.T) {
	defer expect.Recover(t)
	for _, setup := range []follower{unguarded, guarded, bothWrappers} {
		withFollower(t, setup, func(t *testing.T, f *follower) {
			expect.OK(f.store.StoreLogs(logs(1, 30)))
			f.start(t)
			expect.OK(f.install(10, 2))
			var log raft.Log
			expect.OK(f.store.GetLog(10, &log))
			expect.Equal(t, log.Term, 1)
			// The leader has committed three more entries, and sends only its commit index.
			expect.Equal(t, f.send(10, 2, 13), f.wrapped)
			expect.Equal(t, f.fsm.applied.Load(), 0)
		})
	}
}

func TestFollowerCommitsOnlyWhatTheRequestHasChecked(t *testing.T) {
	defer expect.Recover(t)
	for _, setup := range []follower{unguarded, {wrapped: true}} {
		withFollower(t, setup, func(t *testing.T, f *follower) {
			expect.OK(f.store.StoreLogs(logs(1, 30)))
			f.start(t)
			expect.Equal(t, f.send(10, 1, 20, logs(11, 12)...), true)
			expect.Equal(t, f.fsm.applied.Load() == 12, f.wrapped)
		})
	}
}

func TestSnapshotThatWasNotRestoredChecksNoRequest(t *testing.T) {
	defer expect.Recover(t)
	withFollower(t, bothWrappers, func(t *testing.T, f *follower) {
		expect.OK(f.store.StoreLogs(logs(1, 30)))
		f.start(t)
		f.fsm.failRestores.Store(1)
		expect.Equal(t, f.install(10, 2) != nil, true)
		expect.Equal(t, f.send(10, 2, 10), false)
	})
	for failures, accepted := range map[int64]bool{0: true, 1: false} {
		withFollower(t, bothWrappers, func(t *testing.T, f *follower) {
			f.snapshots = expect.Must(raft.NewFileSnapshotStore(t.TempDir(), 2, io.Discard))
			expect.OK(f.store.StoreLogs(logs(1, 30)))
			saveSnapshot(f.snapshots, 4, 1)
			saveSnapshot(f.snapshots, 10, 2)
			f.fsm.failRestores.Store(failures)
			f.start(t)
			expect.Equal(t, f.send(10, 2, 10), accepted)
			expect.Equal(t, f.fsm.applied.Load(), 0)
		})
	}
}

func TestOlderSnapshotDoesNotStandInWithoutTheEntriesBetween(t *testing.T) {
	defer expect.Recover(t)
	for _, setup := range []follower{unguarded, guarded} {
		withFollower(t, setup, func(t *testing.T, f *follower) {
			snapshots := raft.SnapshotStore(expect.Must(raft.NewFileSnapshotStore(t.TempDir(), 2, io.Discard)))
			saveSnapshot(snapshots, 4, 1)
			saveSnapshot(snapshots, 10, 1)
			if f.guarded {
				snapshots = f.store.Snapshots(snapshots)
			}
			f.fsm.failRestores.Store(1)
			_, err := raft.GetConfiguration(rafttest.Config("follower", time.Hour), f.fsm, f.store, f.store, snapshots, rafttest.Network{}.Join("follower"))
			expect.Equal(t, err != nil, f.guarded)
		})
	}
}

func TestFallbackAcrossMissingEntriesIsAnErrorRatherThanAPanic(t *testing.T) {
	defer expect.Recover(t)
	withFollower(t, guarded, func(t *testing.T, f *follower) {
		snapshots := expect.Must(raft.NewFileSnapshotStore(t.TempDir(), 2, io.Discard))
		saveSnapshot(snapshots, 4, 1)
		saveSnapshot(snapshots, 10, 1)
		expect.OK(f.store.StoreLogs(logs(8, 12)))
		f.fsm.failRestores.Store(1)
		_, err := raft.GetConfiguration(rafttest.Config("follower", time.Hour), f.fsm, f.store, f.store, f.store.Snapshots(snapshots), rafttest.Network{}.Join("follower"))
		expect.Equal(t, err != nil, true)
	})
}

func TestRecoverClusterRefusesEntriesThatWereNeverCommitted(t *testing.T) {
	defer expect.Recover(t)
	withFollower(t, guarded, func(t *testing.T, f *follower) {
		expect.OK(f.store.StoreLogs(logs(1, 30)))
		saveSnapshot(f.snapshots, 10, 2)
		recoverCluster := func() error {
			return raft.RecoverCluster(rafttest.Config("follower", time.Hour), f.fsm, f.store, f.store, f.store.Snapshots(f.snapshots),
				rafttest.Network{}.Join("follower"), rafttest.Members("follower"))
		}
		expect.Equal(t, strings.Contains(fmt.Sprint(recoverCluster()), "entries 11 to 30 were never committed"), true)
		expect.OK(f.store.DeleteRange(11, 30))
		expect.OK(recoverCluster())
	})
}

func TestKillDuringAnInstallLeavesNoOldEntries(t *testing.T) {
	defer expect.Recover(t)
	for _, setup := range []follower{unguarded, guarded, {guarded: true, noRestore: true}} {
		withFollower(t, setup, func(t *testing.T, f *follower) {
			// The snapshot was stored, and the log not yet cleared.
			expect.OK(f.store.StoreLogs(logs(1, 5)))
			saveSnapshot(f.snapshots, 10, 1)
			f.start(t)
			expect.Equal(t, f.accepts(12, 1), true)
			expect.Equal(t, bounds(f.store) == [2]uint64{11, 12}, f.guarded)
		})
	}
}

func TestOldEntriesUnderASnapshotGoAtTheNextAppend(t *testing.T) {
	defer expect.Recover(t)
	withFollower(t, guarded, func(t *testing.T, f *follower) {
		// The node installed the snapshot while it ran without the wrapper.
		expect.OK(f.store.StoreLogs(append(logs(1, 5), ofTerm(2, 11, 12)...)))
		saveSnapshot(f.snapshots, 10, 2)
		f.start(t)
		expect.Equal(t, f.send(12, 2, 0, ofTerm(3, 13, 13)...), true)
		expect.Equal(t, bounds(f.store), [2]uint64{11, 13})
	})
}

func TestTransportSendsNoEntryOfAStaleLog(t *testing.T) {
	defer expect.Recover(t)
	withFollower(t, bothWrappers, func(t *testing.T, f *follower) {
		expect.OK(f.store.StoreLogs(logs(1, 5)))
		saveSnapshot(f.snapshots, 10, 2)
		expect.Must(f.store.Snapshots(f.snapshots).List())
		network := rafttest.Network{}
		network.Join("peer")
		transport := f.store.Transport(network.Join("node"))
		stale := &raft.AppendEntriesRequest{Term: 3, PrevLogEntry: 3, PrevLogTerm: 1, Entries: logs(4, 5)}
		pipeline := expect.Must(transport.AppendEntriesPipeline("peer", "peer"))
		defer pipeline.Close()
		_, pipelined := pipeline.AppendEntries(stale, new(raft.AppendEntriesResponse))
		for _, err := range []error{pipelined, transport.AppendEntries("peer", "peer", stale, new(raft.AppendEntriesResponse))} {
			expect.Equal(t, strings.Contains(fmt.Sprint(err), "replaced by a snapshot"), true)
		}
	})
}

func TestGapThatNoSnapshotFillsIsRefused(t *testing.T) {
	defer expect.Recover(t)
	withFollower(t, guarded, func(t *testing.T, f *follower) {
		saveSnapshot(f.store.Snapshots(f.snapshots), 3, 1)
		expect.OK(f.store.StoreLogs(logs(1, 5)))
		expect.Is(t, f.store.StoreLogs(logs(8, 9)), walstore.ErrInvalid)
		expect.Equal(t, bounds(f.store), [2]uint64{1, 5})
	})
}

func TestRestoreWaitsForARoutineSnapshot(t *testing.T) {
	defer expect.Recover(t)
	for takes, waits := range map[time.Duration]time.Duration{3 * time.Second: 3 * time.Second, time.Hour: 30 * time.Second} {
		synctest.Test(t, func(t *testing.T) {
			defer expect.Recover(t)
			s := openSimulated(t, simfs.New())
			snapshots := s.Snapshots(expect.Must(raft.NewFileSnapshotStore(t.TempDir(), 2, io.Discard)))
			expect.OK(s.StoreLogs(logs(1, 5)))
			routine := expect.Must(snapshots.Create(raft.SnapshotVersionMax, 5, 1, raft.Configuration{}, 1, nil))
			defer routine.Close()
			defer time.AfterFunc(takes, func() {
				defer expect.Recover(t)
				expect.OK(routine.Close())
			}).Stop()
			start := time.Now()
			saveSnapshot(snapshots, 6, 1)
			expect.Equal(t, time.Since(start).Round(time.Second), waits)

			// In the other order, the routine one is refused.
			expect.OK(s.StoreLogs(logs(7, 8)))
			restore := expect.Must(snapshots.Create(raft.SnapshotVersionMax, 9, 1, raft.Configuration{}, 1, nil))
			defer restore.Close()
			_, err := snapshots.Create(raft.SnapshotVersionMax, 8, 1, raft.Configuration{}, 1, nil)
			expect.Equal(t, err != nil, true)
		})
	}
}

func TestWrappersHandOnTheProgramsOwnValues(t *testing.T) {
	defer expect.Recover(t)
	s, inner := openSimulated(t, simfs.New()), raft.NewInmemSnapshotStore()
	snapshots := s.Snapshots(inner)
	_, ownSink := expect.Must(snapshots.Create(raft.SnapshotVersionMax, 1, 1, raft.Configuration{}, 1, nil)).(*raft.InmemSnapshotSink)
	expect.Equal(t, ownSink, true)
	expect.Equal(t, snapshots.(interface{ Unwrap() raft.SnapshotStore }).Unwrap(), raft.SnapshotStore(inner))
	_, transport := raft.NewInmemTransport("")
	expect.Equal(t, s.Transport(transport).(interface{ Unwrap() raft.Transport }).Unwrap(), raft.Transport(transport))
}
