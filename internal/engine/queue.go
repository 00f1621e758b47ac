package engine

import (
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/read"
)

// maxGroupBytes closes a group, so that one commit's latency stays bounded.
const maxGroupBytes = 8 << 20

// queue is the group commit. There is no writer goroutine: a caller that finds
// the queue idle leads, commits all that waits, and hands the lead to the next
// in line. So a lone appender does its own write.
type queue struct {
	cat *catalog.Catalog
	// commit makes a group durable and visible, and sets each request's err.
	commit func(group []*request)
	// limit bounds asyncBytes.
	limit    int
	readOnly bool
	requests sync.Pool

	mu      sync.Mutex
	lanes   map[*catalog.Log]*lane
	waiting []*request
	leading bool
	closing bool
	// asyncBytes is held by enqueued batches.
	asyncBytes int
	// parked wait to join the queue, and parkedAsync of them are enqueued batches.
	parked      []*request
	parkedAsync int
	// broken holds, for each log that lost enqueued entries, the reason.
	broken map[*lane]error

	// The rest belongs to the leader. crowd is how many callers the last
	// commit found or left waiting.
	group []*request
	crowd int
	round uint64
}

// lead commits the group that starts with own. With own nil it is a goroutine
// that serves enqueued batches for as long as one is first in line.
func (q *queue) lead(own *request) {
	for {
		q.gather()
		q.commit(q.group)
		next := q.finish(own)
		switch {
		case next == nil:
		case !next.async:
			next.wake <- true
		case own == nil:
			continue
		default:
			go q.lead(nil)
		}
		return
	}
}

// gather takes the next group. The callers that the last commit woke are about
// to come back; yielding to them while they keep arriving makes one full group
// instead of two halves that take turns. A lone writer never yields.
func (q *queue) gather() {
	const patience = 3
	q.mu.Lock()
	defer q.mu.Unlock()
	for idle := 0; len(q.waiting) < q.crowd && idle < patience; idle++ {
		before := len(q.waiting)
		q.mu.Unlock()
		runtime.Gosched()
		q.mu.Lock()
		if len(q.waiting) > before {
			idle = -1
		}
	}
	q.round++
	n, bytes := 0, 0
	for n < len(q.waiting) && bytes < maxGroupBytes {
		r := q.waiting[n]
		// The leader judges each request against the published catalog. That
		// holds for any number of appends to a log, or for one other request.
		alone := r.log == nil && r.kind != reqSync
		logIsIn := r.log != nil && r.log.round == q.round
		clashes := logIsIn && (r.kind != reqAppend || !r.log.onlyAppends)
		if n > 0 && (alone || clashes) {
			break
		}
		n++
		bytes += r.Bytes
		if alone {
			break
		}
		if r.log != nil {
			r.log.round, r.log.onlyAppends = q.round, r.kind == reqAppend
		}
	}
	q.group = append(q.group[:0], q.waiting[:n]...)
	q.waiting = slices.Delete(q.waiting, 0, n)
}

// finish ends the group's requests and returns the one that leads next.
func (q *queue) finish(own *request) *request {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, r := range q.group {
		if r.kind == reqAppend && r.err != nil {
			q.failFollowers(r)
		}
	}
	q.crowd = 0
	for _, r := range q.waiting {
		if !r.async {
			q.crowd++
		}
	}
	for _, r := range q.group {
		if r.kind == reqAppend {
			r.log.queued--
		}
		if r.kind == reqDelete {
			r.log.deleting--
		}
		if r.log != nil {
			r.log.notify()
		}
		if r.async {
			q.finishAsync(r)
			continue
		}
		q.crowd++
		if r != own {
			r.wake <- false
		}
	}
	shed := q.group[0] == own && own.kind == reqShed
	clear(q.group)
	if shed {
		// A burst of requests leaves these long.
		q.waiting, q.parked, q.group = slices.Clone(q.waiting), slices.Clone(q.parked), nil
	}
	q.unpark(nil)
	q.leading = len(q.waiting) > 0
	if !q.leading {
		return nil
	}
	return q.waiting[0]
}

// failFollowers adds to the group the appends whose indexes assumed that failed
// would be stored.
func (q *queue) failFollowers(failed *request) {
	q.waiting = slices.DeleteFunc(q.waiting, func(r *request) bool {
		if r.kind != reqAppend || r.log != failed.log {
			return false
		}
		r.err = failed.err
		q.group = append(q.group, r)
		return true
	})
}

func (q *queue) finishAsync(r *request) {
	if r.kind == reqSync || r.kind == reqProbe {
		r.ticket.err = r.err
		close(r.ticket.done)
	} else if r.err != nil && q.broken[r.log] == nil && !errors.Is(r.err, read.ErrNotFound) {
		q.broken[r.log] = fmt.Errorf("log %q lost the entries enqueued from index %d on: %w", r.log.name, r.Entries[0].Index, r.err)
	}
	q.asyncBytes -= r.held
	r.release()
}

// lostEntries returns the reason why some log lost enqueued entries, if one did.
func (q *queue) lostEntries() error {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, err := range q.broken {
		return err
	}
	return nil
}

// close refuses all further requests but the store's own.
func (q *queue) close() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.closing = true
}

// sync returns once all that was queued before is durable.
func (q *queue) sync() error { return q.run(q.newRequest(reqSync, nil, true)) }
