package walstore

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"math"
	"slices"
	"time"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/format"
)

// pollInterval is how often Follow looks for another process's commits.
const pollInterval = 10 * time.Millisecond

// Entries yields the entries from an index on, up to the end of the log. If the
// entries ahead of it are deleted, or those behind it replaced, it ends with
// [ErrDeleted]. It also does if it can no longer tell, as may happen on a
// [ReadOnly] store whose writer has restarted. Any error is the last thing yielded.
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
	// last is the entry yielded last, which still stood in the era seen.
	last Position
	seen era
	// floor is the log's first index when a backward walk began.
	floor uint64
}

// drain yields what there is, and reports whether the caller wants more.
func (c *cursor) drain(yield func(Entry, error) bool) bool {
	for {
		index, ok, err := c.seek()
		if err == nil && !ok {
			return true
		}
		var e format.Entry
		if err == nil {
			c.strict = true
			if err = c.l.read(index, &e); errors.Is(err, ErrNotFound) || err == nil && c.stale() {
				continue // seek says what happened
			}
		}
		if err != nil {
			yield(Entry{}, err)
			return false
		}
		c.last = Position{index, RecordID(e.ID)}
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

// era changes whenever an index may have come to mean another entry.
type era struct{ cuts, doubts uint64 }

// era returns the log's present one. The caller holds Store.mu.
func (l *Log) era() era { return era{l.state.Cuts, l.state.Doubts} }

func (c *cursor) stale() bool {
	c.l.s.cat.RLock()
	defer c.l.s.cat.RUnlock()
	return c.l.era() != c.seen
}

// seek returns the next index, if there is one now.
func (c *cursor) seek() (index uint64, ok bool, err error) {
	l := c.l
	l.s.cat.RLock()
	defer l.s.cat.RUnlock()
	if err := l.usable(); err != nil || c.done {
		return 0, false, err
	}
	state := l.state
	if c.backward {
		if c.last.ID == 0 {
			c.floor, _, _ = state.Extents.Bounds()
		}
		index, ok = state.Extents.Floor(c.next)
	} else {
		index, ok = state.Extents.Ceiling(c.next)
	}
	skipped := c.strict && state.Dropped > 0 && c.next <= state.Dropped
	if c.backward {
		skipped = c.last.ID != 0 && !ok && c.last.Index > c.floor
	}
	if skipped || c.last.ID != 0 && l.era() != c.seen && !c.lastStands() {
		return 0, false, fmt.Errorf("log %q at index %d: %w", l.name, c.next, ErrDeleted)
	}
	c.seen = l.era()
	return index, ok, nil
}

// lastStands reports whether the entry yielded last is known not to have been
// replaced since the era seen.
func (c *cursor) lastStands() bool {
	state := c.l.state
	cuts := state.Cuts - c.seen.cuts
	remembered := uint64(len(state.CutFrom))
	if state.Doubts == c.seen.doubts && cuts <= remembered {
		return c.last.Index < slices.Min(state.CutFrom[remembered-cuts:])
	}
	var loc catalog.Location
	if !state.Extents.Locate(c.last.Index, &loc) {
		return cuts == 0 && c.last.Index <= state.Dropped
	}
	return loc.At+format.Address(loc.Member) == format.ID(c.last.ID).Address()
}
