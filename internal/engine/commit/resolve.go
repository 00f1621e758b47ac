package commit

import (
	"errors"
	"fmt"
	"math"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/read"
)

// ErrConflict refuses the store's own work on entries that have changed since they were
// chosen.
var ErrConflict = errors.New("entries changed meanwhile")

// errReclaiming refuses an append that would take the room meant for freeing a segment.
var errReclaiming = fmt.Errorf("%w: the reserve is in use to free a segment", directio.ErrNoSpace)

// resolve checks each request against the catalog. It sets the err of those that cannot
// be done, and the control of each deletion.
func resolve(cat *catalog.Catalog, group []*request, reclaiming bool) {
	stateSize := cat.StateSize
	for _, r := range group {
		switch {
		case r.kind == reqAppend && reclaiming:
			// reclaiming is read once for the whole group, so that a log cannot lose
			// one append and keep the next.
			r.err = errReclaiming
		case r.log != nil && r.log.State.Dropped:
			r.err = read.Dropped(r.log.State)
		case r.kind == reqMove:
			r.err = r.resolveMove()
		case r.kind == reqReplace:
			r.err = r.resolveReplace()
		case r.kind == reqExpire:
			r.err = r.resolveExpiry()
		case r.kind == reqDelete:
			r.err = r.resolveDelete()
		case r.kind == reqRewrite:
			r.err = r.resolveRewrite(cat)
		case r.kind == reqControl:
			r.err = r.resolveControl(cat.NextLog, &stateSize)
		}
	}
}

// resolveMove requires that the entries which were copied are still the live ones.
func (r *request) resolveMove() error {
	l := r.log.State
	first := r.Entries[0].Index
	i := l.Extents.Find(first)
	startsExtent := i < len(l.Extents) && l.Extents[i].First == first
	if l.Epoch != r.epoch || !startsExtent {
		return ErrConflict
	}
	return nil
}

// resolveReplace requires that each copy still has the index and term of a live entry.
func (r *request) resolveReplace() error {
	l := r.log.State
	for i := range r.Entries {
		var loc catalog.Location
		if l.Epoch != r.epoch || !l.Extents.Locate(r.Entries[i].Index, &loc) || loc.Term != r.Entries[i].Term {
			return ErrConflict
		}
	}
	return nil
}

// resolveExpiry requires that the indexes and the retention are as they were when the range was chosen.
func (r *request) resolveExpiry() error {
	if l := r.log.State; l.Epoch != r.epoch || l.Retention != r.retention {
		return ErrConflict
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
		if old, ok := r.log.State.Value(c.Key); ok {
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

// resolveDelete turns a range into a prefix or suffix truncation, or into nothing if it
// has no entries. The control's bound is the index next to the entry that is kept. A
// replay can then apply it without the index of a segment that has since been freed.
func (r *request) resolveDelete() error {
	x := r.log.State.Extents
	if index, ok := x.Ceiling(r.first); !ok || index > r.last {
		return nil
	}
	first, last, _ := x.Bounds()
	c := format.Control{Op: format.OpDropThrough, Log: r.log.ID, Number: last}
	switch {
	case r.first <= first && r.last >= last:
	case r.first <= first:
		kept, _ := x.Ceiling(r.last + 1)
		c.Number = kept - 1
	case r.last >= last:
		kept, _ := x.Floor(r.first - 1)
		c.Op, c.Number = format.OpDropFrom, kept+1
	default:
		return fmt.Errorf("%w: cannot delete %d to %d from the middle of log %q, which has %d to %d",
			format.ErrInvalid, r.first, r.last, r.log.Name, first, last)
	}
	r.control = c
	return nil
}
