package upkeep

import (
	"container/heap"
	"errors"
	"time"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/engine/background"
	"github.com/walstore/walstore/internal/engine/commit"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/read"
)

// retentionSchedule says which logs to check for expired entries: those that have
// changed, and those whose oldest entries have reached their age limit. All other logs
// cost nothing.
type retentionSchedule struct {
	checks checkHeap
	byLog  map[uint32]*check
}

// check is the time, on the monotonic clock, at which to check a log again.
type check struct {
	log uint32
	at  time.Time
	// position is the index in the heap.
	position int
	// future is set while the log's first entries have a time in the future.
	future futureEntries
}

// futureEntries were appended under a clock that was ahead. Their age is counted from
// when they were noticed, or they might not expire for years.
type futureEntries struct {
	last, epoch uint64
	noticed     time.Time
}

// checkHeap is a heap, earliest first.
type checkHeap []*check

func (h checkHeap) Len() int           { return len(h) }
func (h checkHeap) Less(i, j int) bool { return h[i].at.Before(h[j].at) }

func (h checkHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].position, h[j].position = i, j
}

func (h *checkHeap) Push(c any) {
	c.(*check).position = len(*h)
	*h = append(*h, c.(*check))
}

func (h *checkHeap) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}

// set schedules a check. The log must have no other.
func (e *retentionSchedule) set(c *check) {
	if e.byLog == nil {
		e.byLog = make(map[uint32]*check)
	}
	e.byLog[c.log] = c
	heap.Push(&e.checks, c)
}

// take removes and returns a log's check, or returns a new one.
func (e *retentionSchedule) take(log uint32) *check {
	c := e.byLog[log]
	if c == nil {
		return &check{log: log}
	}
	delete(e.byLog, log)
	heap.Remove(&e.checks, c.position)
	return c
}

// due removes and returns the checks of the changed logs, and those whose time has
// come.
func (e *retentionSchedule) due(changed map[uint32]struct{}, now time.Time) (due []*check) {
	for log := range changed {
		due = append(due, e.take(log))
	}
	for len(e.checks) > 0 && !e.checks[0].at.After(now) {
		due = append(due, e.take(e.checks[0].log))
	}
	return due
}

// expired is [catalog.Log.Expired], and also lets entries with a time in the future
// expire.
func (c *check) expired(l *catalog.Log, now time.Time) (last uint64, ok bool, next time.Duration) {
	last, ok, next = l.Expired(now)
	var ahead uint64
	for i := 0; l.Retention.Age > 0 && i < len(l.Extents) && l.Extents[i].Time > now.UnixNano(); i++ {
		ahead = l.Extents[i].Last
	}
	if ahead == 0 || ok {
		c.future = futureEntries{}
		return last, ok, next
	}
	if c.future.noticed.IsZero() || c.future.epoch != l.Epoch {
		c.future = futureEntries{ahead, l.Epoch, now}
	}
	wait := l.Retention.Age - now.Sub(c.future.noticed)
	if wait < 0 {
		last, c.future = c.future.last, futureEntries{}
		return last, true, next
	}
	if next == 0 || wait < next {
		next = wait + 1
	}
	return 0, false, next
}

// applyRetention deletes the expired entries of the logs that are due.
func (u *Runner) applyRetention() (err error) {
	for _, c := range u.retention.due(u.Catalog.TakeRetentionDue(), time.Now()) {
		next, failed := u.expire(c)
		if failed != nil {
			next = background.Interval
		}
		if next > 0 {
			c.at = time.Now().Add(next)
			u.retention.set(c)
		}
		if !errors.Is(failed, read.ErrNotFound) && !errors.Is(failed, commit.ErrConflict) {
			err = errors.Join(err, failed)
		}
	}
	return err
}

// expire deletes the expired entries of one log, and returns the time until its next check, or 0.
func (u *Runner) expire(c *check) (next time.Duration, err error) {
	var state *catalog.Log
	var last, epoch uint64
	var retention format.Retention
	var some bool
	u.Catalog.View(func(cat *catalog.Catalog) {
		if state = cat.Log(c.log); state != nil {
			last, some, next = c.expired(state, time.Now())
			epoch, retention = state.Epoch, state.Retention
		}
	})
	if !some {
		return next, nil
	}
	// A purge spreads a log over more segments for a while, as it writes before it deletes.
	if retention.Segments > 0 && u.Purging.Load() {
		return background.Interval, nil
	}
	l := u.Queue.Log(state)
	if l == nil {
		return 0, nil
	}
	return next, l.Expire(last, epoch, retention)
}
