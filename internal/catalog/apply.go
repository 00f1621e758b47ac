package catalog

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/walstore/walstore/internal/format"
)

// change is one step of a batch: a control, or else entries.
type change struct {
	control *format.Control
	log     uint32
	moved   bool
	entries Extent
}

// Apply takes in the next chunk, which lies in segment seq with first page base.
// It reports whether that deleted or moved anything.
func (c *Catalog) Apply(seq, base uint64, ch *format.Chunk) (shrank bool, failed error) {
	c.locateGap(seq, base, ch)
	if seq != c.Active().Seq {
		c.Segments = append(c.Segments, NewSegment(seq, base))
	}
	if ch.Generation != c.Generation || ch.Sequence != c.Sequence+1 {
		// Whoever began the pending batch died or gave up.
		c.pending = c.pending[:0]
	}
	seg := c.Active()
	seg.Pages = ch.EndPage() - seg.Base
	seg.Checksum = ch.Checksum
	seg.Modified = ch.Time
	c.Sequence, c.Generation, c.Checksum = ch.Sequence, ch.Generation, ch.Checksum

	for i := range ch.Records {
		r := &ch.Records[i]
		seg.Stored += uint64(r.Size())
		if r.Kind == format.KindEntry {
			c.stageEntry(seg, r, ch.Time)
		} else {
			failed = cmp.Or(failed, c.stageControl(r))
		}
		if r.Flags&format.FlagProvisional == 0 {
			deleted, err := c.completeBatch()
			shrank = shrank || deleted
			failed = cmp.Or(failed, err)
		}
	}
	return shrank, failed
}

func (c *Catalog) stageEntry(seg *Segment, r *format.Record, now int64) {
	if seg.Created == 0 {
		seg.Created = now
	}
	size := uint64(r.Size())
	var open *change
	if n := len(c.pending); n > 0 && c.pending[n-1].control == nil && c.pending[n-1].log == r.Log {
		open = &c.pending[n-1]
	}
	n := r.Entries()
	if n == 0 {
		if open != nil {
			open.entries.Through = seg.Seq
			open.entries.Part.bytes += size
			if open.entries.Seg != seg {
				seg.carried += size
			}
		}
		return
	}
	if c.gaps != nil && open == nil {
		c.bridge(r, now)
	}
	p := seg.Index(r)
	last := r.Index + uint64(n-1)
	moved := r.Flags&format.FlagMoved != 0
	if open != nil && open.entries.Part == p && !moved && r.Index > open.entries.Last {
		open.entries.To = p.Count()
		open.entries.Last = last
		return
	}
	c.pending = append(c.pending, change{log: r.Log, moved: moved, entries: Extent{
		Seg: seg, Part: p, From: p.Count() - uint32(n), To: p.Count(), First: r.Index, Last: last, Through: seg.Seq, Time: now,
	}})
}

func (c *Catalog) stageControl(r *format.Record) error {
	if format.Op(r.Type) == format.OpCheckpoint || r.Damaged {
		return nil
	}
	ctl, err := format.DecodeControl(&r.Header, r.Payload)
	if err != nil {
		return fmt.Errorf("control record: %w", err)
	}
	c.pending = append(c.pending, change{control: &ctl})
	return nil
}

func (c *Catalog) completeBatch() (shrank bool, failed error) {
	for i := range c.pending {
		if ch := &c.pending[i]; ch.control != nil {
			c.ApplyControl(ch.control)
			shrank = shrank || ch.control.Deletes()
			// Counting here leaves out a control that is applied from the tail mark first.
			if ch.control.Op == format.OpDropThrough {
				c.Truncations++
			}
		} else {
			failed = cmp.Or(failed, c.applyEntries(ch))
			shrank = shrank || ch.moved
		}
	}
	clear(c.pending)
	c.pending, c.Completed = c.pending[:0], c.Sequence
	return shrank, failed
}

func (c *Catalog) applyEntries(ch *change) error {
	l, e := c.Logs[ch.log], &ch.entries
	if l != nil {
		c.touch(l)
	}
	afterGap := c.gaps != nil
	switch {
	case afterGap && !ch.moved && !c.gaps.admit(ch.log, l, e):
	case l == nil:
		return fmt.Errorf("entries of unknown log %d", ch.log)
	case ch.moved:
		// Healing replaces entries in the middle of an extent, and a gap may hide
		// the deletion or move of the ones before.
		if afterGap || l.Extents.known(e.First) {
			l.Extents.split(e.First)
		}
		if !l.Extents.move(e, !afterGap, l.ageStep()) && !afterGap {
			return errors.New("move of entries that the log does not have")
		}
	default:
		if _, last, ok := l.Extents.Bounds(); ok && e.First <= last {
			return fmt.Errorf("index %d follows %d", e.First, last)
		}
		if e.First <= l.Dropped {
			l.Dropped = 0
			l.noteCut(0)
		}
		l.Extents.insert(len(l.Extents), e, l.ageStep())
		l.Next = e.Last + 1
	}
	return nil
}
