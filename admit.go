package walstore

import (
	"context"
	"fmt"
	"slices"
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
func (s *Store) submit(r *request) error {
	s.queue.mu.Lock()
	s.admit(r)
	s.queue.mu.Unlock()
	return s.await(r)
}

// submitAll is submit for requests that are to share a commit. Each gets its own err.
func (s *Store) submitAll(requests []*request) {
	s.queue.mu.Lock()
	for _, r := range requests {
		s.admit(r)
	}
	s.queue.mu.Unlock()
	for _, r := range requests {
		_ = s.await(r)
	}
}

// await returns when r is finished, and commits its group if it comes to lead.
func (s *Store) await(r *request) error {
	if leads := <-r.wake; leads {
		s.lead(r)
	}
	return r.err
}

// run submits r and releases it.
func (s *Store) run(r *request) error {
	defer r.release()
	return s.submit(r)
}

// enqueue queues r without waiting for its commit, and returns its last index.
// The queue owns r from here on.
func (s *Store) enqueue(ctx context.Context, r *request) (uint64, error) {
	q := &s.queue
	q.mu.Lock()
	defer q.mu.Unlock()
	if !s.mustPark(r) {
		return s.joinAsync(r)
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
		s.unpark(r)
		r.release()
		return 0, ctx.Err()
	}
}

// syncContext waits for a sync of all that is queued. Callers with nothing
// queued between them share one request, so those that give up leave no pile.
func (s *Store) syncContext(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	t, err := s.queueSync()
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

func (s *Store) queueSync() (*ticket, error) {
	q := &s.queue
	q.mu.Lock()
	defer q.mu.Unlock()
	if n := len(q.waiting); n > 0 && q.waiting[n-1].ticket != nil && !q.closing {
		return q.waiting[n-1].ticket, nil
	}
	r := s.newRequest(reqSync, nil, true)
	t := newTicket()
	r.async, r.ticket = true, t
	_, err := s.joinAsync(r)
	return t, err
}

// The rest of this file is called with queue.mu held.

// admit takes in a request whose caller waits on r.wake.
func (s *Store) admit(r *request) {
	if s.mustPark(r) {
		s.queue.park(r)
		return
	}
	var leads bool
	leads, r.err = s.join(r)
	if leads || r.err != nil {
		r.wake <- leads
	}
}

func (s *Store) joinAsync(r *request) (last uint64, err error) {
	leads, err := s.join(r)
	if err != nil {
		r.release()
		return 0, err
	}
	s.queue.asyncBytes += r.held
	if leads {
		go s.lead(nil)
	}
	if r.log != nil {
		last = r.log.reserved
	}
	return last, nil
}

// join puts r in line and reports whether it leads.
func (s *Store) join(r *request) (leads bool, err error) {
	q := &s.queue
	switch {
	case q.closing && !r.internal:
		return false, ErrClosed
	case s.readOnly:
		return false, ErrReadOnly
	case r.kind == reqAppend:
		if err := r.log.reserve(r); err != nil {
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

func (s *Store) mustPark(r *request) bool {
	q := &s.queue
	if q.closing || r.kind != reqAppend && r.kind != reqDelete {
		return false
	}
	behindAnother := r.log.parked > 0 || r.async && q.parkedAsync > 0
	// A batch larger than the bound goes in alone.
	noRoom := r.async && q.asyncBytes > 0 && q.asyncBytes+r.held > s.queueSize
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
func (s *Store) unpark(abandoned *request) {
	q := &s.queue
	parked := q.parked
	q.parked, q.parkedAsync = parked[:0], 0
	for _, r := range parked {
		r.log.parked = 0
	}
	for _, r := range parked {
		switch {
		case r == abandoned:
		case !r.async:
			s.admit(r)
		case s.mustPark(r):
			q.park(r)
		default:
			t := r.ticket
			r.ticket = nil
			t.last, t.err = s.joinAsync(r)
			close(t.done)
		}
	}
	clear(parked[len(q.parked):])
}

// reserve checks or assigns the indexes of an append.
func (l *Log) reserve(r *request) error {
	if err := l.s.queue.broken[l]; err != nil {
		return err
	}
	last, next, some := l.reserved, l.reserved+1, true
	if l.queued == 0 {
		l.s.cat.RLock()
		_, last, some = l.state.Extents.Bounds()
		next = l.state.Next
		l.s.cat.RUnlock()
	}
	for i := range r.Entries {
		e := &r.Entries[i]
		if e.Index == 0 && !r.exact {
			if next == 0 {
				return fmt.Errorf("%w: log %q has used its highest index", ErrInvalid, l.name)
			}
			e.Index = next
		}
		if some && e.Index <= last {
			return fmt.Errorf("%w: index %d does not increase on %d in log %q", ErrInvalid, e.Index, last, l.name)
		}
		last, next, some = e.Index, e.Index+1, true
	}
	l.reserved = last
	l.queued++
	return nil
}

// shed gives back the memory that a burst of requests left.
func (q *queue) shed() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.waiting = slices.Clone(q.waiting)
	q.group = slices.Clone(q.group)
	q.parked = slices.Clone(q.parked)
}
