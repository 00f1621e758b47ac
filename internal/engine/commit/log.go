package commit

import (
	"fmt"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/format"
)

// Log is the queue's side of one log, and the way to change it.
type Log struct {
	// These never change. The fields of State may be read only in a [catalog.Shared.View].
	ID    uint32
	Name  string
	Kind  format.LogKind
	State *catalog.Log
	queue *Queue

	// The rest is guarded by Queue.mu. queued counts the log's appends in the queue.
	// While there are any, reserved is the last index that they take.
	queued   int
	reserved uint64
	// deleting counts the deletions in the queue, and parked the requests that wait to join it.
	deleting, parked int
	// round is the last group that had a request of this log, and onlyAppends says
	// whether its requests there were appends.
	round       uint64
	onlyAppends bool
	// changed is closed when a request of this log ends. It is nil unless someone watches.
	changed chan struct{}
}

// Log returns the queue's side of a log, or nil if the log was dropped.
func (q *Queue) Log(state *catalog.Log) *Log {
	q.mu.Lock()
	defer q.mu.Unlock()
	return catalog.Query(q.config.Catalog, func(*catalog.Catalog) *Log {
		if state.Dropped {
			return nil
		}
		if q.logs[state] == nil {
			q.logs[state] = &Log{ID: state.ID, Name: state.Name, Kind: state.Kind, State: state, queue: q}
		}
		return q.logs[state]
	})
}

// LogsIn returns the logs that have live entries in a segment, oldest first.
func (q *Queue) LogsIn(seq uint64) (logs []*Log) {
	for _, state := range catalog.Query(q.config.Catalog, func(c *catalog.Catalog) []*catalog.Log { return c.LogsIn(seq) }) {
		if l := q.Log(state); l != nil {
			logs = append(logs, l)
		}
	}
	return logs
}

// NotifyAll wakes the watchers of every log, and forgets the logs that were dropped.
func (q *Queue) NotifyAll() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.config.Catalog.View(func(*catalog.Catalog) {
		for state, l := range q.logs {
			l.notify()
			if state.Dropped {
				delete(q.logs, state)
			}
		}
	})
}

// Forget releases what the queue keeps for a log that was dropped.
func (l *Log) Forget() {
	l.queue.mu.Lock()
	defer l.queue.mu.Unlock()
	delete(l.queue.logs, l.State)
	delete(l.queue.lost, l)
}

// Resume lets the log take appends again after it lost enqueued entries.
func (l *Log) Resume() {
	l.queue.mu.Lock()
	defer l.queue.mu.Unlock()
	delete(l.queue.lost, l)
}

// Watch returns a channel that is closed when the log may have changed.
func (l *Log) Watch() <-chan struct{} {
	l.queue.mu.Lock()
	defer l.queue.mu.Unlock()
	return l.watch()
}

// Progress is how far an entry has come on its way to the disk.
type Progress struct {
	// Written does not imply synced.
	Written, Queued bool
	// Lost is why the log lost enqueued entries, if it did.
	Lost error
	// Changed is closed when any of this may have changed.
	Changed <-chan struct{}
}

// Progress returns that of the entry at an index.
func (l *Log) Progress(index uint64) Progress {
	q := l.queue
	q.mu.Lock()
	defer q.mu.Unlock()
	p := Progress{Queued: l.queued > 0 && index <= l.reserved, Lost: q.lost[l], Changed: l.watch()}
	if last, next, some := l.committedEnd(); some {
		p.Written = index <= last
	} else {
		// An empty log may have had the entries and deleted them since.
		p.Written = !p.Queued && p.Lost == nil && index <= next-1
	}
	return p
}

// committedEnd returns the log's last index, if it has any entries, and its next.
func (l *Log) committedEnd() (last, next uint64, some bool) {
	l.queue.config.Catalog.View(func(*catalog.Catalog) {
		_, last, some = l.State.Extents.Bounds()
		next = l.State.Next
	})
	return last, next, some
}

// flags returns the flags that all of the log's entries carry.
func (l *Log) flags() format.Flags {
	if l.Kind == format.Raft {
		return format.FlagReplicated
	}
	return 0
}

// The rest of this file is called with Queue.mu held.

func (l *Log) watch() <-chan struct{} {
	if l.changed == nil {
		l.changed = make(chan struct{})
	}
	return l.changed
}

func (l *Log) notify() {
	if l.changed != nil {
		close(l.changed)
		l.changed = nil
	}
}

// reserve checks or assigns the indexes of an append.
func (q *Queue) reserve(r *request) error {
	l := r.log
	if err := q.lost[l]; err != nil {
		return err
	}
	last, next, some := l.reserved, l.reserved+1, true
	if l.queued == 0 {
		last, next, some = l.committedEnd()
	}
	for i := range r.Entries {
		e := &r.Entries[i]
		if e.Index == 0 && !r.exact {
			if next == 0 {
				return fmt.Errorf("%w: log %q has used its highest index", format.ErrInvalid, l.Name)
			}
			e.Index = next
		}
		if some && e.Index <= last {
			return fmt.Errorf("%w: index %d does not increase on %d in log %q", format.ErrInvalid, e.Index, last, l.Name)
		}
		last, next, some = e.Index, e.Index+1, true
	}
	l.reserved = last
	l.queued++
	return nil
}
