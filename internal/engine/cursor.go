package engine

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/read"
)

// pollInterval is how often Follow looks for another process's commits.
const pollInterval = 10 * time.Millisecond

// Visit is given an entry or an error, and reports whether it wants more.
type Visit func(*format.Entry, error) bool

// Walk visits the entries from an index on, or backward down from it.
func (l *Log) Walk(from uint64, backward bool, visit Visit) {
	c := l.newCursor(from)
	c.backward = backward
	c.drain(visit)
}

// Follow is a forward Walk that waits for more at the end of the log.
func (l *Log) Follow(ctx context.Context, from uint64, visit Visit) {
	c := l.newCursor(from)
	c.strict = from > 0
	each := func(e *format.Entry, err error) bool {
		if err == nil && ctx.Err() != nil {
			visit(nil, ctx.Err())
			return false
		}
		return visit(e, err)
	}
	for {
		changed := l.store.queue.watch(l.lane)
		if !c.drain(each) {
			return
		}
		if err := l.await(ctx, changed); err != nil {
			visit(nil, err)
			return
		}
	}
}

func (l *Log) newCursor(from uint64) *cursor {
	return &cursor{cat: l.store.cat, reader: l.store.reader, log: l.lane.state, next: from}
}

func (l *Log) await(ctx context.Context, changed <-chan struct{}) error {
	var poll <-chan time.Time
	if l.store.refresher != nil {
		poll = time.After(pollInterval)
	}
	select {
	case <-changed:
		return nil
	case <-poll:
		return l.store.refresher.refresh(pollInterval / 2)
	case <-ctx.Done():
		return ctx.Err()
	}
}

// cursor walks a log and notices when the log changes under it.
type cursor struct {
	cat    *catalog.Catalog
	reader *read.Reader
	log    *catalog.Log
	// entry is what is being visited.
	entry format.Entry

	next           uint64
	backward, done bool
	// strict says that no entry from next on may be skipped.
	strict bool
	// last is the entry yielded last, which still stood in the era seen.
	last visited
	seen era
	// floor is the log's first index when a backward walk began.
	floor uint64
}

type visited struct {
	index uint64
	id    format.ID
}

// drain yields what there is, and reports whether the caller wants more.
func (c *cursor) drain(yield Visit) bool {
	for {
		index, ok, err := c.seek()
		if err == nil && !ok {
			return true
		}
		e := &c.entry
		if err == nil {
			c.strict = true
			if err = c.reader.Entry(c.log, index, e); errors.Is(err, read.ErrNotFound) || err == nil && c.stale() {
				continue // seek says what happened
			}
		}
		if err != nil {
			yield(nil, err)
			return false
		}
		c.last = visited{index, format.ID(e.ID)}
		if c.backward {
			c.next, c.done = index-1, index == 0
		} else {
			c.next, c.done = index+1, index == math.MaxUint64
		}
		if !yield(e, nil) {
			return false
		}
	}
}

// era changes whenever an index may have come to mean another entry.
type era struct{ cuts, doubts uint64 }

// era returns the log's present one. The caller holds the catalog's lock.
func (c *cursor) era() era { return era{c.log.Cuts, c.log.Doubts} }

func (c *cursor) stale() bool {
	c.cat.RLock()
	defer c.cat.RUnlock()
	return c.era() != c.seen
}

// seek returns the next index, if there is one now.
func (c *cursor) seek() (index uint64, ok bool, err error) {
	c.cat.RLock()
	defer c.cat.RUnlock()
	if err := c.reader.Usable(c.log); err != nil || c.done {
		return 0, false, err
	}
	state := c.log
	if c.backward {
		if c.last.id == 0 {
			c.floor, _, _ = state.Extents.Bounds()
		}
		index, ok = state.Extents.Floor(c.next)
	} else {
		index, ok = state.Extents.Ceiling(c.next)
	}
	skipped := c.strict && state.Dropped > 0 && c.next <= state.Dropped
	if c.backward {
		skipped = c.last.id != 0 && !ok && c.last.index > c.floor
	}
	replaced := c.last.id != 0 && c.era() != c.seen && !c.lastStands()
	if skipped || replaced {
		return 0, false, fmt.Errorf("log %q at index %d: %w", state.Name, c.next, ErrDeleted)
	}
	c.seen = c.era()
	return index, ok, nil
}

// lastStands reports whether the entry yielded last is known not to have been
// replaced since the era seen.
func (c *cursor) lastStands() bool {
	state := c.log
	cuts := state.Cuts - c.seen.cuts
	remembered := uint64(len(state.CutFrom))
	if state.Doubts == c.seen.doubts && cuts <= remembered {
		return c.last.index < slices.Min(state.CutFrom[remembered-cuts:])
	}
	var loc catalog.Location
	if !state.Extents.Locate(c.last.index, &loc) {
		return cuts == 0 && c.last.index <= state.Dropped
	}
	return loc.At+format.Address(loc.Member) == c.last.id.Address()
}
