package engine

import (
	"fmt"
	"sync/atomic"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/format"
)

// lane is a log as the queue sees it.
type lane struct {
	id   uint32
	name string
	kind format.LogKind
	// state is guarded by the catalog's lock.
	state *catalog.Log
	// handle is the log's one [Log], once it has been asked for.
	handle atomic.Pointer[Log]
	// care is nil unless the log has a healer.
	care atomic.Pointer[care]

	// The rest is guarded by queue.mu. While queued appends are on their way,
	// reserved is the last index that they take.
	queued   int
	reserved uint64
	// deleting counts the deletions in the queue, and parked the requests that wait to join it.
	deleting, parked int
	// round is the last group that had a request of this log.
	round       uint64
	onlyAppends bool
	// changed, if anyone waits, is closed when a request of this log ends.
	changed chan struct{}
}

// laneOf returns a log's lane, or nil if the log is gone.
func (q *queue) laneOf(state *catalog.Log) *lane {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.cat.RLock()
	defer q.cat.RUnlock()
	if state.Gone {
		return nil
	}
	l := q.lanes[state]
	if l == nil {
		l = &lane{id: state.ID, name: state.Name, kind: state.Kind, state: state}
		q.lanes[state] = l
	}
	return l
}

// forget lets go of a log that was dropped.
func (q *queue) forget(l *lane) {
	q.mu.Lock()
	defer q.mu.Unlock()
	delete(q.lanes, l.state)
	delete(q.broken, l)
}

// resume lets a log take appends again after it lost enqueued entries.
func (q *queue) resume(l *lane) {
	q.mu.Lock()
	defer q.mu.Unlock()
	delete(q.broken, l)
}

// watch returns a channel that is closed when the log may have changed.
func (q *queue) watch(l *lane) <-chan struct{} {
	q.mu.Lock()
	defer q.mu.Unlock()
	return l.watch()
}

// notifyAll wakes all who watch any log, and lets go of the logs that are gone.
func (q *queue) notifyAll() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.cat.RLock()
	defer q.cat.RUnlock()
	for state, l := range q.lanes {
		l.notify()
		if state.Gone {
			delete(q.lanes, state)
		}
	}
}

// progress is how far an index has come.
type progress struct {
	written, queued bool
	// broken is why the log lost enqueued entries, if it did.
	broken  error
	changed <-chan struct{}
}

func (q *queue) progress(l *lane, index uint64) progress {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.cat.RLock()
	defer q.cat.RUnlock()
	p := progress{queued: l.queued > 0 && index <= l.reserved, broken: q.broken[l], changed: l.watch()}
	if _, last, some := l.state.Extents.Bounds(); some {
		p.written = index <= last
	} else {
		// An empty log may have had the entries and deleted them since.
		p.written = !p.queued && p.broken == nil && index <= l.state.Next-1
	}
	return p
}

func (l *lane) flags() format.Flags {
	if l.kind == format.Raft {
		return format.FlagReplicated
	}
	return 0
}

// The rest of this file is called with queue.mu held.

func (l *lane) watch() <-chan struct{} {
	if l.changed == nil {
		l.changed = make(chan struct{})
	}
	return l.changed
}

func (l *lane) notify() {
	if l.changed != nil {
		close(l.changed)
		l.changed = nil
	}
}

// reserve checks or assigns the indexes of an append.
func (q *queue) reserve(r *request) error {
	l := r.log
	if err := q.broken[l]; err != nil {
		return err
	}
	last, next, some := l.reserved, l.reserved+1, true
	if l.queued == 0 {
		q.cat.RLock()
		_, last, some = l.state.Extents.Bounds()
		next = l.state.Next
		q.cat.RUnlock()
	}
	for i := range r.Entries {
		e := &r.Entries[i]
		if e.Index == 0 && !r.exact {
			if next == 0 {
				return fmt.Errorf("%w: log %q has used its highest index", format.ErrInvalid, l.name)
			}
			e.Index = next
		}
		if some && e.Index <= last {
			return fmt.Errorf("%w: index %d does not increase on %d in log %q", format.ErrInvalid, e.Index, last, l.name)
		}
		last, next, some = e.Index, e.Index+1, true
	}
	l.reserved = last
	l.queued++
	return nil
}
