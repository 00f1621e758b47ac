package engine

import (
	"container/heap"
	"errors"
	"time"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/read"
)

// expirySchedule says which logs to look at for retention: those that have
// changed, and those whose oldest entries have come of age. The others cost nothing.
type expirySchedule struct {
	alarms alarms
	byLog  map[uint32]*alarm
}

// alarm is the time, on the monotonic clock, to look at a log again.
type alarm struct {
	log   uint32
	at    time.Time
	place int
	// future has the log's first entries if they bear a time in the future.
	future futureEntries
}

// futureEntries were appended under a clock that was ahead. They are at least as
// old as the time since they were noticed.
type futureEntries struct {
	last, cuts uint64
	noticed    time.Time
}

// alarms is a heap, earliest first.
type alarms []*alarm

func (h alarms) Len() int           { return len(h) }
func (h alarms) Less(i, j int) bool { return h[i].at.Before(h[j].at) }

func (h alarms) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].place, h[j].place = i, j
}

func (h *alarms) Push(a any) {
	a.(*alarm).place = len(*h)
	*h = append(*h, a.(*alarm))
}

func (h *alarms) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}

// set gives a log its one alarm.
func (e *expirySchedule) set(a *alarm) {
	if e.byLog == nil {
		e.byLog = make(map[uint32]*alarm)
	}
	e.byLog[a.log] = a
	heap.Push(&e.alarms, a)
}

// take removes and returns a log's alarm, or a new one.
func (e *expirySchedule) take(log uint32) *alarm {
	a := e.byLog[log]
	if a == nil {
		return &alarm{log: log}
	}
	delete(e.byLog, log)
	heap.Remove(&e.alarms, a.place)
	return a
}

// due removes and returns the alarms of the changed logs, and those that ring.
func (e *expirySchedule) due(changed map[uint32]struct{}, now time.Time) (due []*alarm) {
	for log := range changed {
		due = append(due, e.take(log))
	}
	for len(e.alarms) > 0 && !e.alarms[0].at.After(now) {
		due = append(due, e.take(e.alarms[0].log))
	}
	return due
}

// expired is [Log.expired] that also counts the age of future entries.
func (a *alarm) expired(l *catalog.Log, now time.Time) (last uint64, ok bool, next time.Duration) {
	last, ok, next = l.Expired(now)
	var ahead uint64
	for i := 0; l.Retention.Age > 0 && i < len(l.Extents) && l.Extents[i].Time > now.UnixNano(); i++ {
		ahead = l.Extents[i].Last
	}
	if ahead == 0 || ok {
		a.future = futureEntries{}
		return last, ok, next
	}
	if a.future.noticed.IsZero() || a.future.cuts != l.Cuts {
		a.future = futureEntries{ahead, l.Cuts, now}
	}
	wait := l.Retention.Age - now.Sub(a.future.noticed)
	if wait < 0 {
		last, a.future = a.future.last, futureEntries{}
		return last, true, next
	}
	if next == 0 || wait < next {
		next = wait + 1
	}
	return 0, false, next
}

func (j *janitor) applyRetention() (err error) {
	j.cat.Lock()
	changed := j.cat.TakeRetentionDue()
	j.cat.Unlock()
	for _, a := range j.expiry.due(changed, time.Now()) {
		next, failed := j.expire(a)
		if failed != nil {
			next = choreInterval
		}
		if next > 0 {
			a.at = time.Now().Add(next)
			j.expiry.set(a)
		}
		if !errors.Is(failed, read.ErrNotFound) && !errors.Is(failed, errOvertaken) {
			err = errors.Join(err, failed)
		}
	}
	return err
}

// expire deletes what a log's retention lets go, and returns when to look again, or 0.
func (j *janitor) expire(a *alarm) (next time.Duration, err error) {
	j.cat.RLock()
	state := j.cat.Logs[a.log]
	if state == nil {
		j.cat.RUnlock()
		return 0, nil
	}
	last, some, next := a.expired(state, time.Now())
	cuts, retention := state.Cuts, state.Retention
	j.cat.RUnlock()
	if !some {
		return next, nil
	}
	l := j.queue.laneOf(state)
	if l == nil {
		return 0, nil
	}
	r := j.queue.newRequest(reqExpire, l, true)
	r.last, r.cuts, r.retention = last, cuts, retention
	return next, j.queue.run(r)
}
