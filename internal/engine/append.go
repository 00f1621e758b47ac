package engine

import (
	"context"
	"fmt"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/format"
)

// Append is one atomic batch on its way into a log. It comes from a pool, so a
// steady append allocates nothing.
type Append struct {
	log     *Log
	request *request
}

// NewAppend begins a batch for a plain log. End it with Enqueue, or with Submit and Release.
func (l *Log) NewAppend() Append {
	return Append{l, l.store.queue.newRequest(reqAppend, l.lane, !l.store.config.WriteOnly)}
}

// Add adds an entry. An index of 0 means the next one.
func (a Append) Add(e format.Entry) { a.request.Entries = append(a.request.Entries, e) }

// encode checks and encodes the entries, before they join the queue.
func (a Append) encode(zstdPages bool) error {
	r, config := a.request, &a.log.store.config
	if err := r.Check(config.MaxEntrySize); err != nil {
		return fmt.Errorf("log %q: %w", r.log.name, err)
	}
	if r.async {
		r.CopyInput()
	}
	return r.Encode(0, r.log.flags(), config.Compression, zstdPages || config.Compression == format.Zstd)
}

// Submit returns when the batch is stored.
func (a Append) Submit() error {
	if err := a.encode(false); err != nil {
		return err
	}
	return a.log.store.queue.submit(a.request)
}

// Placed yields the index and the id of each entry, after Submit.
func (a Append) Placed(yield func(index uint64, id format.ID) bool) { a.request.Placed(yield) }

// Release ends the use of a.
func (a Append) Release() { a.request.release() }

// Enqueue copies the batch into the queue, and returns its last index.
func (a Append) Enqueue(ctx context.Context) (uint64, error) {
	r := a.request
	r.async = true
	if err := a.encode(false); err != nil {
		a.Release()
		return 0, err
	}
	r.held = requestMemory + r.Memory()
	return a.log.store.queue.enqueue(ctx, r)
}

// Commit waits until the entries up to index are durable.
func (l *Log) Commit(ctx context.Context, index uint64) error {
	s := l.store
	for {
		p := s.queue.progress(l.lane, index)
		unusable := l.view(func(*catalog.Log) {})
		switch {
		case p.written && !hasUnsynced(s.cat, s.marker):
			return nil
		case p.written:
			return s.queue.syncContext(ctx)
		case p.broken != nil:
			return p.broken
		case unusable != nil && !p.queued:
			return unusable
		case !p.queued:
			return fmt.Errorf("%w: index %d was not appended to log %q", format.ErrInvalid, index, l.lane.name)
		}
		select {
		case <-p.changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// Resume lets the log take appends again after it lost enqueued entries.
func (l *Log) Resume() { l.store.queue.resume(l.lane) }
