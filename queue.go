package walstore

import (
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"unsafe"

	"github.com/walstore/walstore/internal/format"
)

// maxGroupBytes closes a group, so that one commit's latency stays bounded.
const maxGroupBytes = 8 << 20

type requestKind uint8

const (
	reqAppend     requestKind = iota
	reqMove                   // append new copies of live entries
	reqControl                // write control
	reqDelete                 // delete from first to last, which becomes a control
	reqExpire                 // the same, for retention
	reqSync                   // only sync
	reqRoll                   // start a new segment
	reqCheckpoint             // write a checkpoint and return it
	reqShrink                 // give back the disk space that lies ahead
	reqShed                   // give back memory
)

// requestMemory is what a request takes beside its batch: itself, its channel,
// its place in the queue, and a sync that may wait behind it.
const requestMemory = 2*int(unsafe.Sizeof(request{})) + 512

// request is one caller's part of a commit. It is in one of three states:
// waiting in the queue, where its indexes are reserved; in a group, where only
// the leader touches it; or finished, with err set and its effects published.
type request struct {
	kind requestKind
	log  *Log
	format.Batch
	// control is also written after the entries of an append, if its op is set.
	control     format.Control
	first, last uint64
	// cuts and retention are the log's when a move or an expiry chose its entries.
	cuts      uint64
	retention format.Retention
	// held is the memory that an enqueued batch is charged with.
	held int
	// exact says that an index of 0 is meant as such.
	exact bool
	sync  bool
	// async says that nobody waits for the request.
	async bool
	// internal marks the store's own work, which goes on while it closes.
	internal bool
	// ticket is set on a parked enqueued batch, and on a sync that callers share.
	ticket *ticket

	checkpoint *checkpoint
	err        error
	// wake tells the caller that it is finished, or with true that it leads.
	wake chan bool
	pool *sync.Pool
}

func (s *Store) newRequest(kind requestKind, l *Log, sync bool) *request {
	r, ok := s.requests.Get().(*request)
	if !ok {
		r = &request{pool: &s.requests, wake: make(chan bool, 1)}
	}
	r.kind, r.log, r.sync = kind, l, sync
	return r
}

func (r *request) release() {
	r.Reset()
	*r = request{Batch: r.Batch, pool: r.pool, wake: r.wake}
	r.pool.Put(r)
}

// queue is the group commit. There is no writer goroutine: a caller that finds
// the queue idle leads, commits all that waits, and hands the lead to the next
// in line. So a lone appender does its own write.
type queue struct {
	mu      sync.Mutex
	waiting []*request
	leading bool
	closing bool
	// asyncBytes is held by enqueued batches.
	asyncBytes int
	// parked wait to join the queue, and parkedAsync of them are enqueued batches.
	parked      []*request
	parkedAsync int
	// broken holds, for each log that lost enqueued entries, the reason.
	broken map[*Log]error

	// The rest belongs to the leader. crowd is how many callers the last
	// commit found or left waiting.
	group []*request
	crowd int
	round uint64
}

// lead commits the group that starts with own. With own nil it is a goroutine
// that serves enqueued batches for as long as one is first in line.
func (s *Store) lead(own *request) {
	q := &s.queue
	for {
		q.gather()
		s.commit(q.group)
		next := s.finish(own)
		switch {
		case next == nil:
		case !next.async:
			next.wake <- true
		case own == nil:
			continue
		default:
			go s.lead(nil)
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
		if n > 0 && (alone || r.log != nil && r.log.round == q.round && (r.kind != reqAppend || !r.log.onlyAppends)) {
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
func (s *Store) finish(own *request) *request {
	q := &s.queue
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
	clear(q.group)
	s.unpark(nil)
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
	if r.kind == reqSync {
		r.ticket.err = r.err
		close(r.ticket.done)
	} else if r.err != nil && q.broken[r.log] == nil && !errors.Is(r.err, ErrNotFound) {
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
