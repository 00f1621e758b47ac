package snapguard

import (
	"io"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
)

// watchedLog calls a function before each deletion.
type watchedLog struct {
	engine.Owned
	beforeDelete func()
}

func (w *watchedLog) DeleteRange(first, last uint64) error {
	w.beforeDelete()
	return w.Owned.DeleteRange(first, last)
}

// afterInstall returns a log with entries 1 to last of term 1, whose node has opened a snapshot at index 5.
func afterInstall(t *testing.T, last, snapshotTerm uint64) (*Log, *watchedLog) {
	store, _ := simstore.Open(t, simfs.New())
	inner := &watchedLog{expect.Must(engine.Own(store, "raft", format.Raft)), func() {}}
	flushed := false
	l := NewLog(inner, func() { flushed = true })
	snapshots := l.Wrap(raft.NewInmemSnapshotStore(), Options{})
	for index := range last {
		expect.OK(l.Append([]format.Entry{{Index: index + 1, Term: 1}}, engine.AppendOptions{}))
	}
	sink := expect.Must(snapshots.Create(raft.SnapshotVersionMax, 5, snapshotTerm, raft.Configuration{}, 1, nil))
	expect.Equal(t, flushed, true)
	_, _, err := snapshots.Open(sink.ID())
	expect.OK(err)
	return l, inner
}

func TestOnlyAWhollyStaleLogMayBeCleared(t *testing.T) {
	defer expect.Recover(t)
	for _, tc := range []struct {
		last, snapshotTerm uint64
		allStale           bool
	}{{3, 1, true}, {5, 2, true}, {5, 1, false}, {6, 1, false}, {6, 2, false}} {
		if l, _ := afterInstall(t, tc.last, tc.snapshotTerm); l.AllStale() != tc.allStale {
			t.Errorf("%+v is wrong", tc)
		}
	}
}

func TestStaleEntriesAreNotSent(t *testing.T) {
	defer expect.Recover(t)
	for snapshotTerm, stale := range map[uint64]bool{1: false, 2: true} {
		l, _ := afterInstall(t, 5, snapshotTerm)
		expect.Equal(t, l.CheckSend(&raft.AppendEntriesRequest{PrevLogEntry: 4}) != nil, stale)
		expect.Equal(t, l.CheckSend(&raft.AppendEntriesRequest{Entries: []*raft.Log{{Index: 1}}}) != nil, stale)
		expect.OK(l.CheckSend(&raft.AppendEntriesRequest{PrevLogEntry: 5}))
		expect.OK(l.CheckSend(&raft.AppendEntriesRequest{PrevLogEntry: 4, PrevLogTerm: snapshotTerm}))
		expect.OK(l.CheckSend(new(raft.AppendEntriesRequest)))
	}
}

func TestStaleEntriesCannotBeReadWhileTheyAreDeleted(t *testing.T) {
	defer expect.Recover(t)
	for _, last := range []uint64{3, 5} {
		l, inner := afterInstall(t, last, 2)
		var during error
		inner.beforeDelete = func() { _, during = l.Read(2) }
		expect.OK(l.Append([]format.Entry{{Index: 6, Term: 2}}, engine.AppendOptions{}))
		expect.Is(t, during, walstore.ErrNotFound)
		first, _, _, _ := l.Bounds()
		expect.Equal(t, first, 6)
	}
}

// listed is a snapshot store in which each listed snapshot opens.
type listed struct {
	raft.SnapshotStore
	list []*raft.SnapshotMeta
}

func (l listed) List() ([]*raft.SnapshotMeta, error) { return l.list, nil }

func (listed) Open(string) (*raft.SnapshotMeta, io.ReadCloser, error) {
	return nil, io.NopCloser(nil), nil
}

func TestOnlyTheSnapshotThatRaftStartsFromCoversAnEntry(t *testing.T) {
	defer expect.Recover(t)
	l, _ := afterInstall(t, 5, 1)
	// The second is a Restore that was never replicated.
	l.Wrap(listed{list: []*raft.SnapshotMeta{{Index: 3, Term: 3}, {Index: 1000, Term: 2}}}, Options{})
	expect.Equal(t, [2]bool{l.Covers(3), l.Covers(4)}, [2]bool{true, false})
}
