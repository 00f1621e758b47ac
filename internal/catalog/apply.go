package catalog

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/walstore/walstore/internal/format"
)

// change is one step of a batch: a control if that is set, and otherwise entries.
type change struct {
	control *format.Control
	log     uint32
	moved   bool
	entries Extent
}

// Apply updates the catalog with the next chunk, which lies in the segment seq whose
// first page is base. It reports whether any entries were deleted or moved. An error
// means that the chunk contradicts the catalog.
func (c *Catalog) Apply(seq, base uint64, ch *format.Chunk) (shrank bool, failed error) {
	c.locateGap(seq, base, ch)
	if seq != c.Active().Seq {
		c.Segments = append(c.Segments, NewSegment(seq, base))
	}
	if ch.Generation != c.Generation || ch.Sequence != c.Sequence+1 {
		// The chunk does not continue the pending batch, so that one was never
		// completed.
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
		c.flagsSeen |= r.Flags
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

// stageEntry lists an entry record in its segment, and adds it to the pending batch.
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
		c.inferEntries(r, now)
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

// completeBatch applies the pending batch, whose last record has just been seen.
func (c *Catalog) completeBatch() (shrank bool, failed error) {
	for i := range c.pending {
		if ch := &c.pending[i]; ch.control != nil {
			c.ApplyControl(ch.control)
			shrank = shrank || ch.control.Deletes()
			// This is not in ApplyControl, which sees a control twice if it was first
			// stored in the tail mark.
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
	l, e := c.logs[ch.log], &ch.entries
	if l != nil {
		c.markChanged(l)
	}
	afterGap := c.gaps != nil
	switch {
	case afterGap && !ch.moved && !c.gaps.accepts(ch.log, l, e):
	case l == nil:
		return fmt.Errorf("entries of unknown log %d", ch.log)
	case ch.moved:
		// A move normally starts at the first entry of an extent. It can start in the
		// middle if it comes from healing, or if a gap hides the deletion or move of
		// the entries before it.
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
		if e.First <= l.TruncatedThrough {
			l.TruncatedThrough = 0
			l.newEpoch(0)
		}
		l.Extents.insert(len(l.Extents), e, l.ageStep())
		l.Next = e.Last + 1
	}
	return nil
}
