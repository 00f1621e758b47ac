package raftadapter_test

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/raftadapter"
)

func wantError(t *testing.T, err, kind error, text string) {
	t.Helper()
	if !errors.Is(err, kind) || !strings.Contains(fmt.Sprint(err), text) {
		t.Fatalf("got %v, want %v with %q", err, kind, text)
	}
}

func TestSnapshotStoreKeepsTheNewestOfEachGroup(t *testing.T) {
	defer expect.Recover(t)
	first := openSimulated(t, simfs.New())
	second := expect.Must(raftadapter.New(first.Store(), "second"))
	_, err := first.SnapshotStore(0)
	expect.Is(t, err, walstore.ErrInvalid)
	for i, group := range []*raftadapter.Store{first, second} {
		snapshots, offset := expect.Must(group.SnapshotStore(2)), uint64(100*i)
		for index := range uint64(4) {
			saveSnapshot(snapshots, offset+index+1, 1)
		}
		cancelled := expect.Must(snapshots.Create(1, offset+9, 1, raft.Configuration{}, 1, nil))
		expect.OK(cancelled.Cancel())
		list := expect.Must(snapshots.List())
		expect.Equal(t, len(list), 2)
		meta, data, err := snapshots.Open(list[0].ID)
		expect.OK(err)
		want := raft.SnapshotMeta{Version: 1, ID: meta.ID, Index: offset + 4, Term: 1, Configuration: rafttest.Members("leader", "follower"), ConfigurationIndex: 1, Size: 1}
		expect.Equal(t, fmt.Sprint(*meta, string(expect.Must(io.ReadAll(data)))), fmt.Sprint(want, "x"))
		expect.OK(data.Close())
	}
	expect.OK(second.Close())
	_, err = second.SnapshotStore(2)
	expect.Is(t, err, walstore.ErrClosed)
}

func TestNodeStartsWhereverItsDataExists(t *testing.T) {
	flip := func(m *member, files []string) { m.disk.Rot(files[1], 100<<10) }
	emptyNewer := func(m *member, files []string) { m.disk.Replace(files[1], []byte{}) }
	ruinNewer := func(m *member, files []string) { m.ruin(files[1]) }
	deleteBoth := func(m *member, files []string) { m.disk.Replace(files[0], nil); m.disk.Replace(files[1], nil) }
	for name, tc := range map[string]struct {
		trailing uint64
		harm     func(*member, []string)
		starts   bool
	}{
		"a flipped bit":                        {0, flip, true},
		"an empty file, and the entries":       {12, emptyNewer, true},
		"wide damage, and the entries":         {12, ruinNewer, true},
		"no file, and the whole log":           {100, deleteBoth, true},
		"an empty file, and a compacted log":   {0, emptyNewer, false},
		"wide damage, and a compacted log":     {0, ruinNewer, false},
		"no file, and a partly compacted log ": {12, deleteBoth, false},
	} {
		t.Run(name, func(t *testing.T) {
			defer expect.Recover(t)
			m := &member{trailing: tc.trailing}
			withMember(t, m, func(t *testing.T) {
				for range 2 {
					m.apply(10, 1)
					expect.OK(m.Snapshot().Error())
				}
				m.stop()
				tc.harm(m, m.snapshotFiles())
				err := m.start()
				if !tc.starts {
					wantError(t, err, walstore.ErrCorrupt, "walstore repair DIR --from")
					return
				}
				expect.OK(err)
				m.apply(1, 1)
				expect.Equal(t, m.fsm.count.Load(), 21)
			})
		})
	}
}

func TestForgottenSnapshotsAreARefusalUntilTheyAreImported(t *testing.T) {
	defer expect.Recover(t)
	for _, trailing := range []uint64{0, 3} {
		old := expect.Must(raft.NewFileSnapshotStore(t.TempDir(), 2, io.Discard))
		m := &member{trailing: trailing, external: old}
		withMember(t, m, func(t *testing.T) {
			m.apply(10, 1)
			expect.OK(m.Snapshot().Error())
			m.stop()
			m.external = nil
			wantError(t, m.start(), walstore.ErrInvalid, "ImportSnapshots")
			for range 2 {
				m.stop()
				m.open()
				expect.OK(errors.Join(m.store.ImportSnapshots(old), m.store.Close()))
				expect.OK(m.start())
				expect.Equal(t, len(expect.Must(m.snapshots.List())), 1)
				expect.Equal(t, m.fsm.count.Load(), 10)
			}
		})
	}
}

func TestNodeDoesNotStartFromASnapshotThatItsEmptyLogHasPassed(t *testing.T) {
	defer expect.Recover(t)
	old := expect.Must(raft.NewFileSnapshotStore(t.TempDir(), 2, io.Discard))
	m := &member{external: old}
	withMember(t, m, func(t *testing.T) {
		for round := range 2 {
			m.apply(10, 1)
			expect.OK(m.Snapshot().Error())
			if round == 0 {
				expect.OK(m.store.ImportSnapshots(old))
			}
		}
		m.stop()
		m.external = nil
		wantError(t, m.start(), walstore.ErrInvalid, "ImportSnapshots")

		// An import also replaces a copy that has been damaged.
		expect.OK(m.store.ImportSnapshots(old))
		m.stop()
		m.ruin(m.snapshotFiles()[1])
		m.open()
		expect.OK(errors.Join(m.store.ImportSnapshots(old), m.store.Close(), m.start()))
		expect.Equal(t, m.fsm.count.Load(), 20)
	})
}

func TestAnotherSnapshotStoreIsRefusedWhileTheNewestIsInOurs(t *testing.T) {
	defer expect.Recover(t)
	s, other := openSimulated(t, simfs.New()), raft.NewInmemSnapshotStore()
	saveSnapshot(expect.Must(s.SnapshotStore(1)), 10, 1)
	_, err := s.Snapshots(other).List()
	wantError(t, err, walstore.ErrInvalid, "SnapshotStore")
	saveSnapshot(other, 10, 1)
	expect.Must(s.Snapshots(other).List())
}

func TestLogThatAConflictHasEmptiedNeedsNoLaterSnapshot(t *testing.T) {
	defer expect.Recover(t)
	s := openSimulated(t, simfs.New())
	saveSnapshot(expect.Must(s.SnapshotStore(1)), 10, 1)
	expect.OK(errors.Join(s.StoreLogs(logs(11, 15)), s.DeleteRange(11, 15)))
	expect.Equal(t, len(expect.Must(expect.Must(s.SnapshotStore(1)).List())), 1)
}

// join adds a member that does not vote.
func (m *member) join(joiner *member) {
	joiner.id, joiner.network, joiner.disk = "b", m.network, simfs.New()
	expect.OK(joiner.start())
	expect.OK(m.AddNonvoter("b", "b", 0, 0).Error())
}

func TestFollowerCatchesUpThoughTheLeadersSnapshotIsLost(t *testing.T) {
	defer expect.Recover(t)
	m := &member{}
	withMember(t, m, func(t *testing.T) {
		m.apply(10, 1)
		expect.OK(m.Snapshot().Error())
		go m.store.SnapshotWhenDue(m.Raft)
		m.ruin(m.snapshotFiles()[0])
		joiner := new(member)
		m.join(joiner)
		defer joiner.stop()
		time.Sleep(2 * time.Minute)
		expect.Equal(t, joiner.fsm.count.Load(), 10)
		expect.Equal(t, len(m.snapshotFiles()), 1)
	})
}

func TestSlowFollowerCatchesUpAfterOneInstall(t *testing.T) {
	defer expect.Recover(t)
	control := expect.Must(raft.NewFileSnapshotStore(t.TempDir(), 2, io.Discard))
	for _, external := range []raft.SnapshotStore{nil, control} {
		m := &member{trailing: 1, external: external}
		withMember(t, m, func(t *testing.T) {
			m.apply(10, 1)
			expect.OK(m.Snapshot().Error())
			joiner := &member{restoreTime: 4 * time.Second}
			m.join(joiner)
			defer joiner.stop()
			for range 20 {
				time.Sleep(2 * time.Second)
				m.apply(3, 1)
				time.Sleep(time.Second)
				expect.OK(m.Snapshot().Error())
			}
			expect.Equal(t, joiner.fsm.restores.Load() == 1, external == nil)
			// Once the follower has caught up, the leader keeps no more for it.
			expect.Equal(t, m.LastIndex()-expect.Must(m.store.FirstIndex()) < 5 || external != nil, true)
		})
	}
}

func TestRecoverClusterLeavesNoEntryOfTheOldCluster(t *testing.T) {
	defer expect.Recover(t)
	m := &member{trailing: 100}
	withMember(t, m, func(t *testing.T) {
		m.apply(3, 1)
		expect.OK(m.Snapshot().Error())
		m.apply(3, 1)
		m.stop()
		m.open()
		snapshots := expect.Must(m.store.SnapshotStore(2))
		expect.OK(raft.RecoverCluster(rafttest.Config("a", time.Minute), m.fsm, m.store, m.store, snapshots, m.network["a"], rafttest.Members("a", "b")))
		expect.Equal(t, bounds(m.store), [2]uint64{})
	})
}

func TestSnapshotFromBeforeRecoverClusterDoesNotStandIn(t *testing.T) {
	defer expect.Recover(t)
	disk := simfs.New()
	s := openSimulated(t, disk)
	snapshots := expect.Must(s.SnapshotStore(2))
	saveSnapshot(snapshots, 10, 1)
	recovered := expect.Must(snapshots.Create(1, 10, 1, rafttest.Members("follower", "new"), 1, nil))
	expect.OK(recovered.Close())

	fsm := new(countingFSM)
	fsm.failRestores.Store(1)
	_, err := raft.GetConfiguration(rafttest.Config("follower", time.Hour), fsm, s, s, expect.Must(s.SnapshotStore(2)), rafttest.Network{}.Join("follower"))
	expect.Equal(t, err != nil, true)

	expect.OK(s.Close())
	disk.Replace("/s/"+recovered.ID()+".snap", nil)
	_, err = expect.Must(openSimulated(t, disk).SnapshotStore(2)).List()
	expect.Is(t, err, walstore.ErrCorrupt)
}

func TestLogDoesNotOutgrowItsVolume(t *testing.T) {
	defer expect.Recover(t)
	const volume, command = 32 << 20, 200 << 10
	for _, watched := range []bool{true, false} {
		m := &member{trailing: raft.DefaultConfig().TrailingLogs}
		withMember(t, m, func(t *testing.T) {
			m.disk.SetCapacity(volume)
			if watched {
				go m.store.SnapshotWhenDue(m.Raft)
			}
			m.apply(0, 0)
			var err error
			for written := 0; written < 5*volume && err == nil; written += command {
				err = m.Apply(make([]byte, command), 0).Error()
				time.Sleep(20 * time.Millisecond)
			}
			expect.Equal(t, err == nil, watched)
		})
	}
}

func TestLargeSnapshotsAndTheLogShareAVolume(t *testing.T) {
	defer expect.Recover(t)
	const volume, command = 40 << 20, 200 << 10
	m := &member{trailing: raft.DefaultConfig().TrailingLogs, padding: 10 << 20}
	withMember(t, m, func(t *testing.T) {
		m.disk.SetCapacity(volume)
		go m.store.SnapshotWhenDue(m.Raft)
		for range 2 * volume / command {
			m.apply(1, command)
			time.Sleep(100 * time.Millisecond)
		}
		expect.Equal(t, m.disk.Written() < 8*2*volume, true)
	})
}

func TestUnfinishedSnapshotIsNoReasonToCompact(t *testing.T) {
	defer expect.Recover(t)
	m := &member{trailing: 100}
	withMember(t, m, func(t *testing.T) {
		m.disk.SetCapacity(64 << 20)
		m.apply(20, 1<<20)
		// This store lists a snapshot as soon as it is begun.
		expect.Must(m.store.Snapshots(raft.NewInmemSnapshotStore()).Create(1, m.LastIndex(), m.CurrentTerm(), raft.Configuration{}, 1, m.network["a"]))
		go m.store.SnapshotWhenDue(m.Raft)
		time.Sleep(5 * time.Second)
		expect.Equal(t, expect.Must(m.store.FirstIndex()), 1)
	})
}

func TestSnapshotDueSaysWhenTheLogExceedsItsBudget(t *testing.T) {
	defer expect.Recover(t)
	m := &member{}
	withMember(t, m, func(t *testing.T) {
		m.disk.SetCapacity(64 << 20)
		due := m.store.SnapshotDue()
		isDue := func() bool {
			time.Sleep(3 * time.Second)
			return len(due) > 0
		}
		m.apply(8, 1<<20)
		expect.Equal(t, isDue(), false)
		m.apply(10, 1<<20)
		expect.Equal(t, isDue(), true)
		expect.OK(m.Snapshot().Error())
		expect.Equal(t, isDue(), false)
		m.stop()
		_, open := <-due
		expect.Equal(t, open, false)
	})
}

func TestOwnStoreRefusesARoutineSnapshotThatWasOvertaken(t *testing.T) {
	defer expect.Recover(t)
	s := openSimulated(t, simfs.New())
	snapshots := expect.Must(s.SnapshotStore(2))
	expect.Equal(t, s.Snapshots(snapshots), snapshots)
	expect.OK(s.StoreLogs(logs(1, 5)))
	routine := expect.Must(snapshots.Create(1, 5, 1, raft.Configuration{}, 1, nil))
	saveSnapshot(snapshots, 6, 1)
	for range 2 {
		expect.Equal(t, strings.Contains(fmt.Sprint(routine.Close()), "overtaken"), true)
	}
	expect.Equal(t, len(expect.Must(snapshots.List())), 1)
}
