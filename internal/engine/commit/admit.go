package commit

import (
	"context"

	"github.com/walstore/walstore/internal/disk"
)

// A request joins the queue at once, or is parked until it can. An enqueued batch is
// parked until the queue has memory for it. An append that needs indexes is parked
// until the deletions before it have fixed where the log ends.
//
// Parked requests keep their order, within a log and among enqueued batches, so none
// starves. A request is parked only behind others in the queue, so a commit is under
// way, and each commit ends by trying the parked ones again.

// future is the result of a request, for a caller that may stop waiting for it.
type future struct {
	done chan struct{}
	// last is the last index of an enqueued batch.
	last uint64
	err  error
}

func newFuture() *future { return &future{done: make(chan struct{})} }

// submit queues r and returns when it is finished.
func (q *Queue) submit(r *request) error {
	q.mu.Lock()
	q.admit(r)
	q.mu.Unlock()
	return q.await(r)
}

// submitAll queues moves together, so that they share a commit, and waits for them.
// Each has its own err.
func (q *Queue) submitAll(moves []Move) {
	q.mu.Lock()
	for _, m := range moves {
		q.admit(m.request)
	}
	q.mu.Unlock()
	for _, m := range moves {
		_ = q.await(m.request)
	}
}

// await returns when r is finished. If the turn to commit comes to r, it commits r's
// group itself.
func (q *Queue) await(r *request) error {
	if hasTurn := <-r.wake; hasTurn {
		q.runCommits(r)
	}
	return r.err
}

// run submits r and releases it.
func (q *Queue) run(r *request) error {
	defer r.release()
	return q.submit(r)
}

// runInternal runs a request of the store's own work that needs no arguments.
func (q *Queue) runInternal(kind requestKind) error {
	r := q.newRequest(kind, nil, true)
	r.internal = true
	return q.run(r)
}

// enqueue queues r without waiting for its commit, and returns its last index.
// The queue owns r from here on.
func (q *Queue) enqueue(ctx context.Context, r *request) (uint64, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if !q.mustPark(r) {
		return q.joinAsync(r)
	}
	f := newFuture()
	r.future = f
	q.park(r)
	q.mu.Unlock()
	select {
	case <-f.done:
	case <-ctx.Done():
	}
	q.mu.Lock()
	select {
	case <-f.done:
		return f.last, f.err
	default:
		q.unpark(r)
		r.release()
		return 0, ctx.Err()
	}
}

// SyncContext is Sync for a caller that may give up.
func (q *Queue) SyncContext(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	f, err := q.queueShared(reqSync)
	if err != nil {
		return err
	}
	select {
	case <-f.done:
		return f.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// queueShared queues a sync or a probe. If the last request in the queue is of that
// kind already, it returns that one's future instead, so that callers who give up on a
// hung disk do not pile up requests.
func (q *Queue) queueShared(kind requestKind) (*future, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if n := len(q.waiting); n > 0 && q.waiting[n-1].future != nil && q.waiting[n-1].kind == kind && !q.closing {
		return q.waiting[n-1].future, nil
	}
	r := q.newRequest(kind, nil, true)
	f := newFuture()
	r.async, r.future = true, f
	_, err := q.joinAsync(r)
	return f, err
}

// The rest of this file is called with Queue.mu held.

// admit takes in a request whose caller waits on r.wake.
func (q *Queue) admit(r *request) {
	if q.mustPark(r) {
		q.park(r)
		return
	}
	var hasTurn bool
	hasTurn, r.err = q.join(r)
	if hasTurn || r.err != nil {
		r.wake <- hasTurn
	}
}

// joinAsync is join for a request that no caller will commit. It returns the last index
// of an append.
func (q *Queue) joinAsync(r *request) (last uint64, err error) {
	hasTurn, err := q.join(r)
	if err != nil {
		r.release()
		return 0, err
	}
	q.asyncBytes += r.memory
	if hasTurn {
		go q.runCommits(nil)
	}
	if r.log != nil {
		last = r.log.reserved
	}
	return last, nil
}

// join puts r at the end of the queue, and reports whether it has the turn to commit.
func (q *Queue) join(r *request) (hasTurn bool, err error) {
	switch {
	case q.closing && !r.internal:
		return false, disk.ErrClosed
	case q.config.ReadOnly:
		return false, ErrReadOnly
	case r.kind == reqAppend:
		if err := q.reserve(r); err != nil {
			return false, err
		}
	case r.kind == reqDelete:
		r.log.deleting++
	}
	q.waiting = append(q.waiting, r)
	hasTurn = !q.committing
	q.committing = true
	return hasTurn, nil
}

func (q *Queue) mustPark(r *request) bool {
	if q.closing || r.kind != reqAppend && r.kind != reqDelete {
		return false
	}
	behindAnother := r.log.parked > 0 || r.async && q.parkedAsync > 0
	// A batch larger than QueueSize is admitted once no other enqueued batch is left.
	noRoom := r.async && q.asyncBytes > 0 && q.asyncBytes+r.memory > q.config.QueueSize
	endUnknown := r.log.deleting > 0 && r.kind == reqAppend && !r.exact
	return behindAnother || noRoom || endUnknown
}

func (q *Queue) park(r *request) {
	q.parked = append(q.parked, r)
	r.log.parked++
	if r.async {
		q.parkedAsync++
	}
}

// unpark admits the parked requests that can join the queue now. It drops abandoned,
// whose caller has given up, unless that is nil.
func (q *Queue) unpark(abandoned *request) {
	parked := q.parked
	q.parked, q.parkedAsync = parked[:0], 0
	for _, r := range parked {
		r.log.parked = 0
	}
	for _, r := range parked {
		switch {
		case r == abandoned:
		case !r.async:
			q.admit(r)
		case q.mustPark(r):
			q.park(r)
		default:
			f := r.future
			r.future = nil
			f.last, f.err = q.joinAsync(r)
			close(f.done)
		}
	}
	clear(parked[len(q.parked):])
}
