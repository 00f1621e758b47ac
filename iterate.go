package walstore

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"math"
	"time"

	"github.com/walstore/walstore/internal/inner"
)

// pollInterval is how often Follow looks for another process's commits.
const pollInterval = 10 * time.Millisecond

// Entries yields the entries from an index on, up to the end of the log. If the
// entries ahead of it are deleted, or those behind it replaced, it ends with
// [ErrDeleted]. Any error is the last thing yielded.
func (l *Log) Entries(from uint64) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) { (&cursor{l: l, next: from}).drain(yield) }
}

// Backward is like Entries, from an index down to the start of the log.
func (l *Log) Backward(from uint64) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) { (&cursor{l: l, next: from, backward: true}).drain(yield) }
}

// Follow is like Entries, but at the end of the log it waits for more, until
// ctx ends or the store is closed. On a [ReadOnly] store it sees the commits of
// the writing process. From 0 it starts at the oldest entry; from any other
// index that has been deleted it fails with [ErrDeleted].
func (l *Log) Follow(ctx context.Context, from uint64) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		c := cursor{l: l, next: from, strict: from > 0}
		each := func(e Entry, err error) bool {
			if err == nil && ctx.Err() != nil {
				yield(Entry{}, ctx.Err())
				return false
			}
			return yield(e, err)
		}
		for {
			l.s.queue.mu.Lock()
			changed := l.watch()
			l.s.queue.mu.Unlock()
			if !c.drain(each) {
				return
			}
			if err := l.await(ctx, changed); err != nil {
				yield(Entry{}, err)
				return
			}
		}
	}
}

func (l *Log) await(ctx context.Context, changed <-chan struct{}) error {
	var poll <-chan time.Time
	if l.s.live {
		poll = time.After(pollInterval)
	}
	select {
	case <-changed:
		return nil
	case <-poll:
		return l.s.refresh(pollInterval / 2)
	case <-ctx.Done():
		return ctx.Err()
	}
}

// cursor walks a log and notices when the log changes under it.
type cursor struct {
	l              *Log
	next           uint64
	backward, done bool
	// strict says that no entry from next on may be skipped.
	strict bool
	// last is the entry yielded last, and cuts the log's count at that time.
	last Position
	cuts uint64
	// floor is the log's first index when a backward walk began.
	floor uint64
}

// drain yields what there is, and reports whether the caller wants more.
func (c *cursor) drain(yield func(Entry, error) bool) bool {
	for {
		index, cuts, ok, err := c.seek()
		if err == nil && !ok {
			return true
		}
		var e inner.Entry
		if err == nil {
			c.strict = true
			if err = c.l.read(index, &e); errors.Is(err, ErrNotFound) || err == nil && c.l.cuts() != cuts {
				continue // seek says what happened
			}
		}
		if err != nil {
			yield(Entry{}, err)
			return false
		}
		c.last, c.cuts = Position{index, RecordID(e.ID)}, cuts
		if c.backward {
			c.next, c.done = index-1, index == 0
		} else {
			c.next, c.done = index+1, index == math.MaxUint64
		}
		if !yield(fromInner(&e), nil) {
			return false
		}
	}
}

func (l *Log) cuts() uint64 {
	l.s.mu.RLock()
	defer l.s.mu.RUnlock()
	return l.state.cuts
}

// seek returns the next index, if there is one now.
func (c *cursor) seek() (index, cuts uint64, ok bool, err error) {
	l := c.l
	l.s.mu.RLock()
	defer l.s.mu.RUnlock()
	if err := l.usable(); err != nil || c.done {
		return 0, 0, false, err
	}
	state := l.state
	if c.backward {
		if c.last.ID == 0 {
			c.floor, _, _ = state.extents.bounds()
		}
		index, ok = state.extents.floor(c.next)
	} else {
		index, ok = state.extents.ceiling(c.next)
	}
	skipped := c.strict && state.dropped > 0 && c.next <= state.dropped
	if c.backward {
		skipped = c.last.ID != 0 && !ok && c.last.Index > c.floor
	}
	if skipped || c.last.ID != 0 && state.cuts != c.cuts && !c.lastStands(state) {
		return 0, 0, false, fmt.Errorf("log %q at index %d: %w", l.name, c.next, ErrDeleted)
	}
	return index, state.cuts, ok, nil
}

// lastStands reports whether the entry yielded last outlived a truncation of
// the log's end: it is where it was, or it has gone with the log's front.
func (c *cursor) lastStands(state *logState) bool {
	var loc location
	if !state.extents.locate(c.last.Index, &loc) {
		return c.last.Index <= state.dropped
	}
	return loc.at+address(loc.member) == c.last.ID.address()
}
