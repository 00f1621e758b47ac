package damage

import (
	"errors"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/engine/background"
	"github.com/walstore/walstore/internal/engine/commit"
	"github.com/walstore/walstore/internal/engine/health"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/read"
)

const (
	// maxFailedRequests bounds the requests that one round makes in vain for one log and segment.
	maxFailedRequests = 4
	// maxPause bounds the time between two rounds for one segment.
	maxPause = time.Minute
)

// Config is what a tracker works with.
type Config struct {
	Catalog *catalog.Shared
	Queue   *commit.Queue
	Reader  *read.Reader
	Status  *health.Status
	Tasks   *background.Group
	// Upkeep is notified when a segment may be ready to be rewritten.
	Upkeep background.Signal
}

// Tracker knows a store's damaged segments, and has their entries healed. It is safe for concurrent use.
type Tracker struct {
	Config
	// Found counts damaged segments, and Healed entries.
	Found, Healed atomic.Uint64
	wake          background.Signal

	mu       sync.Mutex
	segments map[uint64]*damagedSegment
	healers  map[*commit.Log]*logHealer
}

type damagedSegment struct {
	// due is the time of the next attempt to heal it. pause follows that attempt, and then doubles.
	due   time.Time
	pause time.Duration
	// readable says that the last attempt left all its entries readable.
	readable bool
}

// NewTracker returns a tracker that knows of no damage.
func NewTracker(config Config) *Tracker {
	return &Tracker{Config: config, wake: background.NewSignal(), segments: make(map[uint64]*damagedSegment), healers: make(map[*commit.Log]*logHealer)}
}

// Start heals in the background.
func (t *Tracker) Start() {
	run := func() error {
		t.Round(false)
		return nil
	}
	t.Tasks.Start(background.Task{Run: run, Interval: background.Interval, Wake: t.wake})
}

// Report records the segment in which damage lies. The first time, it also tells the logger and the listener.
func (t *Tracker) Report(found *format.Damage) {
	seq, ok := disk.SegmentOf(found.File)
	if !ok {
		return
	}
	t.mu.Lock()
	known := t.segments[seq] != nil
	if !known {
		t.segments[seq] = &damagedSegment{pause: background.Interval}
	}
	t.mu.Unlock()
	if known {
		return
	}
	t.Announce(found, seq)
	t.wake.Notify()
}

// Announce counts damage, and tells the logger and the listener. seq is 0 unless it is in a segment.
func (t *Tracker) Announce(found *format.Damage, seq uint64) {
	t.Found.Add(1)
	t.Status.Dir.Logger.Error("found damage", "damage", found)
	t.Status.Listener.Emit(health.Event{Kind: health.EventDamage, Start: time.Now(), Segment: seq, Err: new(*found)})
}

// exists reports whether a segment has not been freed.
func (t *Tracker) exists(seq uint64) bool {
	return catalog.Query(t.Catalog, func(c *catalog.Catalog) bool { return c.Segment(seq) != nil })
}

// takeDue returns the segments to heal now, and forgets those that have been freed.
func (t *Tracker) takeDue() (segments []uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	now := time.Now()
	for seq, seg := range t.segments {
		if !t.exists(seq) {
			delete(t.segments, seq)
		} else if !now.Before(seg.due) {
			seg.due = now.Add(seg.pause)
			seg.pause = min(2*seg.pause, maxPause)
			segments = append(segments, seq)
		}
	}
	slices.Sort(segments)
	return segments
}

// Round reads the live entries of the segments that are due, and heals the damaged
// ones. With exhaustive set, it asks for every entry, however many requests fail. Only
// one goroutine may call it at a time.
func (t *Tracker) Round(exhaustive bool) {
	for _, seq := range t.takeDue() {
		readable := true
		for _, l := range t.Queue.LogsIn(seq) {
			if !t.healLog(l, seq, exhaustive) {
				readable = false
			}
		}
		t.mu.Lock()
		t.segments[seq].readable = readable
		t.mu.Unlock()
		t.Upkeep.Notify()
	}
}

// healLog reads a log's entries in a segment, and reports whether all are intact or were healed.
func (t *Tracker) healLog(l *commit.Log, seq uint64, exhaustive bool) bool {
	failed := 0
	for index := uint64(0); !t.Tasks.Stopping() && (failed < maxFailedRequests || exhaustive); index++ {
		var ok bool
		t.Catalog.View(func(*catalog.Catalog) { index, ok = l.State.Extents.CeilingIn(seq, index) })
		if !ok {
			return failed == 0
		}
		if last, readable := t.healEntry(l, index); !readable {
			failed++
			if !exhaustive {
				index = last
			}
		}
		if index == math.MaxUint64 {
			return failed == 0
		}
	}
	return false
}

// healEntry reports whether an entry is intact, deleted or was healed. If not, last is
// the last index that the healer was asked for.
func (t *Tracker) healEntry(l *commit.Log, index uint64) (last uint64, readable bool) {
	err := t.Reader.Entry(l.State, index, new(format.Entry))
	if err == nil || errors.Is(err, read.ErrNotFound) {
		return index, true
	}
	h := t.healerFor(l, err)
	if h == nil {
		return index, false
	}
	last, err = t.heal(l, h, index, false)
	if err != nil && !errors.Is(err, disk.ErrClosed) {
		t.Status.Dir.Logger.Error("cannot heal an entry yet", "log", l.Name, "index", index, "error", err)
	}
	return last, err == nil
}

// TakeHealed returns the damaged segments that a round has found fully readable since the last call.
func (t *Tracker) TakeHealed() (segments []uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for seq, seg := range t.segments {
		if seg.readable {
			seg.readable = false
			segments = append(segments, seq)
		}
	}
	slices.Sort(segments)
	return segments
}

// Outstanding returns how many damaged segments the store still has.
func (t *Tracker) Outstanding() (segments int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for seq := range t.segments {
		if t.exists(seq) {
			segments++
		}
	}
	return segments
}
