package engine

import (
	"context"

	"github.com/walstore/walstore/internal/disk"
)

// A request joins the queue at once, or is parked until it can: an enqueued
// batch until there is room, and an append without indexes until the deletions
// before it have settled where the log ends. Parked requests keep their order,
// within a log and among enqueued batches, so none starves. While any is parked
// the queue has a leader, which tries them again after each commit.

// ticket is how a caller that may give up waits for a request.
type ticket struct {
	done chan struct{}
	// last is the last index of an enqueued batch.
	last uint64
	err  error
}

func newTicket() *ticket { return &ticket{done: make(chan struct{})} }

// submit queues r and returns when it is finished.
func (q *queue) submit(r *request) error {
	q.mu.Lock()
	q.admit(r)
	q.mu.Unlock()
	return q.await(r)
}

// submitAll is submit for requests that are to share a commit. Each gets its own err.
func (q *queue) submitAll(requests []*request) {
	q.mu.Lock()
	for _, r := range requests {
		q.admit(r)
	}
	q.mu.Unlock()
	for _, r := range requests {
		_ = q.await(r)
	}
}

// await returns when r is finished, and commits its group if it comes to lead.
func (q *queue) await(r *request) error {
	if leads := <-r.wake; leads {
		q.lead(r)
	}
	return r.err
}

// run submits r and releases it.
func (q *queue) run(r *request) error {
	defer r.release()
	return q.submit(r)
}

// enqueue queues r without waiting for its commit, and returns its last index.
// The queue owns r from here on.
func (q *queue) enqueue(ctx context.Context, r *request) (uint64, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if !q.mustPark(r) {
		return q.joinAsync(r)
	}
	t := newTicket()
	r.ticket = t
	q.park(r)
	q.mu.Unlock()
	select {
	case <-t.done:
	case <-ctx.Done():
	}
	q.mu.Lock()
	select {
	case <-t.done:
		return t.last, t.err
	default:
		q.unpark(r)
		r.release()
		return 0, ctx.Err()
	}
}

// syncContext waits for a sync of all that is queued. Callers with nothing
// queued between them share one request, so those that give up leave no pile.
func (q *queue) syncContext(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	t, err := q.queueShared(reqSync)
	if err != nil {
		return err
	}
	select {
	case <-t.done:
		return t.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// queueShared queues a sync or a probe, unless the last request in line is one.
func (q *queue) queueShared(kind requestKind) (*ticket, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if n := len(q.waiting); n > 0 && q.waiting[n-1].ticket != nil && q.waiting[n-1].kind == kind && !q.closing {
		return q.waiting[n-1].ticket, nil
	}
	r := q.newRequest(kind, nil, true)
	t := newTicket()
	r.async, r.ticket = true, t
	_, err := q.joinAsync(r)
	return t, err
}

// The rest of this file is called with queue.mu held.

// admit takes in a request whose caller waits on r.wake.
func (q *queue) admit(r *request) {
	if q.mustPark(r) {
		q.park(r)
		return
	}
	var leads bool
	leads, r.err = q.join(r)
	if leads || r.err != nil {
		r.wake <- leads
	}
}

func (q *queue) joinAsync(r *request) (last uint64, err error) {
	leads, err := q.join(r)
	if err != nil {
		r.release()
		return 0, err
	}
	q.asyncBytes += r.held
	if leads {
		go q.lead(nil)
	}
	if r.log != nil {
		last = r.log.reserved
	}
	return last, nil
}

// join puts r in line and reports whether it leads.
func (q *queue) join(r *request) (leads bool, err error) {
	switch {
	case q.closing && !r.internal:
		return false, disk.ErrClosed
	case q.readOnly:
		return false, ErrReadOnly
	case r.kind == reqAppend:
		if err := q.reserve(r); err != nil {
			return false, err
		}
	case r.kind == reqDelete:
		r.log.deleting++
	}
	q.waiting = append(q.waiting, r)
	leads = !q.leading
	q.leading = true
	return leads, nil
}

func (q *queue) mustPark(r *request) bool {
	if q.closing || r.kind != reqAppend && r.kind != reqDelete {
		return false
	}
	behindAnother := r.log.parked > 0 || r.async && q.parkedAsync > 0
	// A batch larger than the bound goes in alone.
	noRoom := r.async && q.asyncBytes > 0 && q.asyncBytes+r.held > q.limit
	endUnknown := r.log.deleting > 0 && r.kind == reqAppend && !r.exact
	return behindAnother || noRoom || endUnknown
}

func (q *queue) park(r *request) {
	q.parked = append(q.parked, r)
	r.log.parked++
	if r.async {
		q.parkedAsync++
	}
}

// unpark admits the parked requests that can go now, and forgets the abandoned one.
func (q *queue) unpark(abandoned *request) {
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
			t := r.ticket
			r.ticket = nil
			t.last, t.err = q.joinAsync(r)
			close(t.done)
		}
	}
	clear(parked[len(q.parked):])
}
