package snapstore

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/raftlog/logstore"
	"github.com/walstore/walstore/internal/snapshot"
)

const (
	// maxRetained bounds the bytes of log that are kept for a follower.
	maxRetained = 1 << 30
	// catchUpIdle is how long entries are kept for a follower that is sent none. It outlasts raft's longest back-off.
	catchUpIdle = 30 * time.Second
	// resendMargin is how many entries raft may have to send again after a lost request.
	resendMargin = 4096
)

// Retainer is a log whose compaction spares what a follower needs after an install.
//
// Raft compacts without regard for a follower that is still installing an older snapshot.
// That follower is then sent the next snapshot, and so on for ever. But raft asks for the
// first index before each compaction, so a store may keep more than it was asked to.
//
// The retainer sees no followers. It takes an open snapshot for one that is being sent, and
// reads that go on from its last index for that follower's catching up. It changes nothing
// until a [Store] uses it.
type Retainer struct {
	engine.Owned
	// tight reports whether the volume is short of room, in which case nothing is spared.
	tight func() bool
	files atomic.Pointer[snapshot.Set]
	// active is len(catchUps) > 0, so that reads take no lock otherwise.
	active atomic.Bool

	mu       sync.Mutex
	catchUps []*catchUp
}

// catchUp is one follower's way from a snapshot to the end of the log.
type catchUp struct {
	// snapshot is that snapshot's last index, and next the first entry that has not been read for the follower.
	snapshot, next uint64
	installing     bool
	lastProgress   time.Time
}

// NewRetainer wraps a log.
func NewRetainer(log engine.Owned, tight func() bool) *Retainer {
	return &Retainer{Owned: log, tight: tight}
}

// keepAfter notes that a snapshot was opened. The caller calls the result when it is closed.
func (r *Retainer) keepAfter(index uint64) (closed func()) {
	c := &catchUp{snapshot: index, next: index + 1, installing: true}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.expire()
	r.catchUps = append(r.catchUps, c)
	r.active.Store(true)
	return func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		c.installing, c.lastProgress = false, time.Now()
	}
}

// expire forgets the followers that have stopped catching up. The caller holds mu.
func (r *Retainer) expire() {
	r.catchUps = slices.DeleteFunc(r.catchUps, func(c *catchUp) bool { return !c.installing && time.Since(c.lastProgress) > catchUpIdle })
	r.active.Store(len(r.catchUps) > 0)
}

// Read notes the progress of the followers that are catching up.
func (r *Retainer) Read(index uint64) (format.Entry, error) {
	if r.active.Load() {
		r.noteRead(index)
	}
	return r.Owned.Read(index)
}

func (r *Retainer) noteRead(index uint64) {
	_, last, _, _ := r.Bounds()
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, c := range r.catchUps {
		if c.installing || index != c.next {
			continue
		}
		c.next++
		// A follower that has reached the end is an ordinary one again.
		c.lastProgress = time.Time{}
		if index < last {
			c.lastProgress = time.Now()
		}
	}
	r.expire()
}

// DeleteRange keeps more than it is asked to, if the range is a compaction.
func (r *Retainer) DeleteRange(first, last uint64) error {
	files := r.files.Load()
	start, end, nonEmpty, _ := r.Bounds()
	if files == nil || !nonEmpty || first > start {
		return r.Owned.DeleteRange(first, last)
	}
	var newest snapshot.Info
	if list, _ := files.List(); len(list) > 0 {
		newest = list[0]
	}
	switch {
	case last >= end && end > newest.Index:
		if err := noteEmptiedByConflict(r.Owned, end); err != nil {
			return err
		}
	case last >= end:
		// Nothing is spared. RecoverCluster empties the log, and none of the old cluster's entries
		// may reach a follower in place of the snapshot with the new servers.
	case last <= newest.Index && logstore.TermAt(r.Owned, newest.Index) == newest.Term:
		// The snapshot's own last entry stays too: raft needs it once it has taken a newer snapshot.
		keep := r.firstNeeded(newest.Index)
		if keep <= first {
			return nil
		}
		last = min(last, keep-1)
	}
	return r.Owned.DeleteRange(first, last)
}

// firstNeeded returns the lowest index that a follower needs and that is within the bound, or else the given one.
func (r *Retainer) firstNeeded(index uint64) uint64 {
	if r.tight() {
		return index
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.expire()
	for _, c := range r.catchUps {
		needed := max(c.snapshot, c.next-min(c.next, resendMargin))
		if r.BytesAfter(needed) <= maxRetained {
			index = min(index, needed)
		}
	}
	return index
}
