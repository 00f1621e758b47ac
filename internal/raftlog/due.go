package raftlog

import (
	"sort"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/raftlog/logstore"
	"github.com/walstore/walstore/internal/raftlog/snapstore"
)

// Raft looks whether a snapshot is due every few minutes, and counts entries, not bytes. So
// a log of large entries can fill its volume first. This file watches the bytes instead.
//
// The log has a budget. A snapshot is due when the entries after the last one exceed it, and
// the entries that trail before the snapshot may take half of it.
const (
	// usualBudget is the budget of a node with a small snapshot and a large volume. With a larger
	// snapshot the budget is that one's size, so snapshots write no more than the log does.
	usualBudget = 256 << 20
	// volumeShare caps the budget at that part of the room that the log can have, which is its own
	// and the free space, less the next snapshot's. The rest is for the trailing entries, and for
	// what is appended while a snapshot is written.
	volumeShare = 4
	// However tight the volume, no snapshot is taken for less than worthCompacting of log, or
	// for less than one part in maxAmplification of the snapshot's size.
	worthCompacting, maxAmplification = 256 << 10, 4
	// The budget is checked after each dueStep bytes that are appended, and at each dueInterval.
	dueStep, dueInterval = 1 << 20, time.Second
	// longestRetryPause bounds the pause after a snapshot has failed, which doubles from dueInterval.
	longestRetryPause = time.Minute
)

// growthMeter is a log that signals each time it has grown by dueStep.
type growthMeter struct {
	engine.Owned
	grown atomic.Int64
	step  chan struct{}
}

func (m *growthMeter) Append(entries []format.Entry, o engine.AppendOptions) error {
	bytes := format.PageSize
	for i := range entries {
		bytes += len(entries[i].Value)
	}
	if m.grown.Add(int64(bytes)) >= dueStep {
		m.grown.Store(0)
		signal(m.step)
	}
	return m.Owned.Append(entries, o)
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// budget returns how many bytes of entries may follow a snapshot, which may be nil.
func (g *Group) budget(newest *raft.SnapshotMeta) uint64 {
	var size int64
	if newest != nil {
		size = newest.Size
	}
	budget := max(usualBudget, size)
	if g.monitor.Tight() {
		budget = size
	}
	if free, known := g.monitor.FreeSpace(); known {
		budget = min(budget, (free+int64(g.log.BytesAfter(0))-snapstore.RoomFor(size))/volumeShare)
	}
	return uint64(max(budget, worthCompacting, size/maxAmplification))
}

func (g *Group) newestIsDamaged() bool {
	own := g.ownSnapshots.Load()
	return own != nil && own.NewestIsDamaged()
}

// snapshotIsDue judges by the newest usable snapshot, which may be nil.
func (g *Group) snapshotIsDue(newest *raft.SnapshotMeta) bool {
	return g.newestIsDamaged() || g.bytesAfter(newest) > g.budget(newest)
}

// bytesAfter returns the size of the entries that follow a snapshot, which may be nil.
func (g *Group) bytesAfter(newest *raft.SnapshotMeta) uint64 {
	if newest == nil {
		return g.log.BytesAfter(0)
	}
	return g.log.BytesAfter(newest.Index)
}

// awaitCheck waits until the budget is to be checked, and reports whether the group is still open.
func (g *Group) awaitCheck() bool {
	select {
	case <-g.growth.step:
	case <-time.After(dueInterval):
	case <-g.closing:
		return false
	}
	return true
}

// SnapshotDue returns a channel that has a value while a snapshot is due, and is closed with the group.
func (g *Group) SnapshotDue() <-chan struct{} {
	g.dueOnce.Do(func() {
		g.due = make(chan struct{}, 1)
		go func() {
			defer close(g.due)
			for g.awaitCheck() {
				if g.snapshotIsDue(g.guard.Newest()) {
					signal(g.due)
					continue
				}
				// A value that came while the program took a snapshot is out of date.
				select {
				case <-g.due:
				default:
				}
			}
		}()
	})
	return g.due
}

// SnapshotWhenDue calls take whenever a snapshot is due, and bounds the trailing entries in
// bytes. It returns when the node has shut down or the group is closed.
func (g *Group) SnapshotWhenDue(node *raft.Raft, take func() error) {
	// After a failure the next attempt waits until notBefore, or until the log has grown to retryAt.
	// A pause alone could outlast the room on the volume, and then no snapshot would ever fit.
	pause, notBefore, retryAt := dueInterval, time.Time{}, uint64(0)
	for g.awaitCheck() && node.State() != raft.Shutdown {
		newest := g.guard.Newest()
		// This may make the room that the snapshot needs.
		g.trimTrailing(node, newest)
		pausing := time.Now().Before(notBefore) && g.bytesAfter(newest) < retryAt
		if pausing || !g.snapshotIsDue(newest) {
			continue
		}
		if g.newestIsDamaged() || pause > dueInterval {
			// Raft takes no snapshot unless the state machine has applied something since the node's
			// start and since the last change of membership. On a follower this fails, and does no harm.
			_ = node.Barrier(dueInterval).Error()
		}
		err := take()
		// Raft logs a failure. If the snapshot got no further, the entries after it are not committed yet.
		if after := g.guard.Newest(); err == nil && after != nil && (newest == nil || after.Index > newest.Index) {
			pause, notBefore = dueInterval, time.Time{}
			g.trimTrailing(node, after)
		} else {
			notBefore, pause = time.Now().Add(pause), min(2*pause, longestRetryPause)
			retryAt = g.bytesAfter(newest) + g.budget(newest)/4
		}
	}
}

// trimTrailing compacts the log as raft would with a lower TrailingLogs.
func (g *Group) trimTrailing(node *raft.Raft, newest *raft.SnapshotMeta) {
	if newest == nil {
		return
	}
	allowed := g.bytesAfter(newest) + g.budget(newest)/2
	if g.log.BytesAfter(0) <= allowed {
		return
	}
	// A store may list a snapshot that is unfinished, or that raft has failed to install. So this
	// goes by the one that raft itself would compact to.
	stats := node.Stats()
	index, _ := strconv.ParseUint(stats["last_snapshot_index"], 10, 64)
	term, _ := strconv.ParseUint(stats["last_snapshot_term"], 10, 64)
	first, _ := g.FirstIndex()
	if first == 0 || first > index || logstore.TermAt(g.log, index) != term {
		return
	}
	excess := sort.Search(int(index-first), func(n int) bool { return g.log.BytesAfter(first+uint64(n)) <= allowed })
	// The store reports a failure, and the next check tries again.
	_ = g.DeleteRange(first, first+uint64(excess))
}
