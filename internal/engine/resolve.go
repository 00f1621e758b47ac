package engine

import (
	"errors"
	"fmt"
	"math"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/read"
)

// errOvertaken ends background work on entries that have changed since it began.
var errOvertaken = errors.New("entries changed meanwhile")

// errReclaiming refuses an append that would take the room meant for freeing a segment.
var errReclaiming = fmt.Errorf("%w: the reserve is in use to free a segment", directio.ErrNoSpace)

// resolve checks each request against the catalog, and settles its control or its err.
func resolve(cat *catalog.Catalog, group []*request, reclaiming bool) {
	cat.RLock()
	defer cat.RUnlock()
	stateSize := cat.StateSize
	for _, r := range group {
		switch {
		case r.kind == reqAppend && reclaiming:
			// This is one verdict for the whole group: a log must not lose one
			// append and keep the next.
			r.err = errReclaiming
		case r.log != nil && r.log.state.Gone:
			r.err = read.Dropped(r.log.state)
		case r.kind == reqMove:
			r.err = r.resolveMove()
		case r.kind == reqHeal:
			r.err = r.resolveHeal()
		case r.kind == reqExpire:
			r.err = r.resolveExpiry()
		case r.kind == reqDelete:
			r.err = r.resolveDelete()
		case r.kind == reqControl:
			r.err = r.resolveControl(cat.NextLog, &stateSize)
		}
	}
}

// resolveMove requires that the entries which were copied are still the live ones.
func (r *request) resolveMove() error {
	l := r.log.state
	first := r.Entries[0].Index
	i := l.Extents.Find(first)
	startsExtent := i < len(l.Extents) && l.Extents[i].First == first
	if l.Cuts != r.cuts || !startsExtent {
		return errOvertaken
	}
	return nil
}

func (r *request) resolveExpiry() error {
	if l := r.log.state; l.Cuts != r.cuts || l.Retention != r.retention {
		return errOvertaken
	}
	return r.resolveDelete()
}

// resolveControl gives a new log its id, and applies the limit on state.
func (r *request) resolveControl(nextLog uint32, stateSize *int) error {
	c := &r.control
	more := catalog.StateOverhead + len(c.Key) + len(c.Value)
	switch c.Op {
	case format.OpCreate:
		c.Log = nextLog
	case format.OpSet:
		if old, ok := r.log.state.State[string(c.Key)]; ok {
			more = len(c.Value) - len(old)
		}
	default:
		return nil
	}
	if *stateSize+more > format.MaxStateSize || c.Log == math.MaxUint32 {
		return fmt.Errorf("%w: the names, keys and values of a store may take %d bytes in all", format.ErrTooLarge, format.MaxStateSize)
	}
	*stateSize += more
	return nil
}

// resolveDelete turns a range into a truncation, or into nothing. The bound is
// put right beside the entry that stays, which lets a replay follow it without
// the index of a segment that has since been freed.
func (r *request) resolveDelete() error {
	x := r.log.state.Extents
	if index, ok := x.Ceiling(r.first); !ok || index > r.last {
		return nil
	}
	first, last, _ := x.Bounds()
	c := format.Control{Op: format.OpDropThrough, Log: r.log.id, Number: last}
	switch {
	case r.first <= first && r.last >= last:
	case r.first <= first:
		stays, _ := x.Ceiling(r.last + 1)
		c.Number = stays - 1
	case r.last >= last:
		stays, _ := x.Floor(r.first - 1)
		c.Op, c.Number = format.OpDropFrom, stays+1
	default:
		return fmt.Errorf("%w: cannot delete %d to %d from the middle of log %q, which has %d to %d",
			format.ErrInvalid, r.first, r.last, r.log.name, first, last)
	}
	r.control = c
	return nil
}
