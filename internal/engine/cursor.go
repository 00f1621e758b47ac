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

// ErrDeleted is documented in the root package.
var ErrDeleted = errors.New("entries were deleted while being read")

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
	c.noSkipping = from > 0
	each := func(e *format.Entry, err error) bool {
		if err == nil && ctx.Err() != nil {
			visit(nil, ctx.Err())
			return false
		}
		return visit(e, err)
	}
	for {
		changed := l.writes.Watch()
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
	return &cursor{cat: l.store.cat, reader: l.store.reader, log: l.writes.State, next: from}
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

// cursor walks a log. It holds no lock between entries, and fails with ErrDeleted
// rather than skip an entry or mix entries from before and after a truncation.
type cursor struct {
	cat    *catalog.Shared
	reader *read.Reader
	log    *catalog.Log
	// entry is what is being visited.
	entry format.Entry

	next           uint64
	backward, done bool
	// noSkipping says that it is an error if entries from next on have been deleted.
	noSkipping bool
	// last is the entry that was yielded last. It was still in the log at the version
	// seen.
	last visited
	seen version
	// floor is the log's first index when a backward walk began.
	floor uint64
}

type visited struct {
	index uint64
	id    format.ID
}

// drain yields entries up to the present end of the log, and reports whether the caller
// wants more.
func (c *cursor) drain(yield Visit) bool {
	for {
		var index uint64
		var ok bool
		var err error
		c.cat.View(func(*catalog.Catalog) { index, ok, err = c.seek() })
		if err == nil && !ok {
			return true
		}
		e := &c.entry
		if err == nil {
			c.noSkipping = true
			err = c.reader.Entry(c.log, index, e)
			if errors.Is(err, read.ErrNotFound) || err == nil && c.stale() {
				continue // The log has changed, and the next seek finds out how.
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

// version changes whenever an index of the log may have come to mean another entry.
type version struct{ epoch, rollbacks uint64 }

// version returns the log's present version. Call it in a view of the catalog.
func (c *cursor) version() version { return version{c.log.Epoch, c.log.Rollbacks} }

func (c *cursor) stale() bool {
	return catalog.Query(c.cat, func(*catalog.Catalog) bool { return c.version() != c.seen })
}

// seek returns the next index, if there is one now. Call it in a view of the catalog.
func (c *cursor) seek() (index uint64, ok bool, err error) {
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
	skipped := c.noSkipping && state.TruncatedThrough > 0 && c.next <= state.TruncatedThrough
	if c.backward {
		skipped = c.last.id != 0 && !ok && c.last.index > c.floor
	}
	replaced := c.last.id != 0 && c.version() != c.seen && !c.lastUnchanged()
	if skipped || replaced {
		return 0, false, fmt.Errorf("log %q at index %d: %w", state.Name, c.next, ErrDeleted)
	}
	c.seen = c.version()
	return index, ok, nil
}

// lastUnchanged reports whether the entry that was yielded last is known not to have
// been replaced since the version seen. It goes by where the truncations began if the
// log remembers them all, and otherwise by the entry's address.
func (c *cursor) lastUnchanged() bool {
	state := c.log
	epochs := state.Epoch - c.seen.epoch
	remembered := uint64(len(state.TruncatedFrom))
	if state.Rollbacks == c.seen.rollbacks && epochs <= remembered {
		return c.last.index < slices.Min(state.TruncatedFrom[remembered-epochs:])
	}
	var loc catalog.Location
	if !state.Extents.Locate(c.last.index, &loc) {
		return epochs == 0 && c.last.index <= state.TruncatedThrough
	}
	return loc.At+format.Address(loc.Member) == c.last.id.Address()
}
