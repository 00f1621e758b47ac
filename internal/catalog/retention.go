package catalog

import (
	"time"

	"github.com/walstore/walstore/internal/format"
)

// ageStep returns the period within which the log's appends may share one time,
// or 0 if their age does not matter.
func (l *Log) ageStep() int64 { return int64(l.Retention.Age / 2) }

// Expired returns the last index that the log's retention lets go, and how long
// it is until age lets the next go, or 0.
func (l *Log) Expired(now time.Time) (last uint64, ok bool, next time.Duration) {
	r, x := l.Retention, l.Extents
	// Find the newest extent that some limit has no use for.
	var newer uint64
	segments := make(map[*Segment]bool)
	cut := -1
	for i := len(x) - 1; i >= 0 && cut < 0; {
		segments[x[i].Seg] = true
		if r.Bytes > 0 && newer >= uint64(r.Bytes) || r.Segments > 0 && len(segments) > r.Segments {
			cut = i
		}
		bytes, n := x[:i+1].lastPart()
		newer += bytes
		i -= n
	}
	// Age goes from the front, so that a clock that was set back cannot take
	// young entries along. A time in the future says nothing, but such an entry
	// is at least as old as those after it.
	for i := cut + 1; r.Age > 0 && i < len(x) && next == 0; i++ {
		switch age := now.Sub(time.Unix(0, x[i].Time)); {
		case age > r.Age:
			cut = i
		case age >= 0:
			next = r.Age - age + 1
		}
	}
	if cut < 0 {
		return 0, false, next
	}
	return x[cut].Last, true, next
}

// lastPart returns how many of the last extents share a part, and the least
// that they can take. The index knows only the size of a whole part, so deleted
// entries are charged with all the room up to their successors.
func (x extents) lastPart() (bytes uint64, n int) {
	end := x[len(x)-1]
	p, rank := end.Part, end.To
	var live, deleted uint64
	for ; n < len(x); n++ {
		e := &x[len(x)-1-n]
		if e.Part != p || e.To > rank {
			break
		}
		live += uint64(e.count()) * format.SlotSize
		if e.To < rank {
			deleted += p.span(e.To, rank)
		}
		rank = e.From
	}
	// A part's last entry has no successor, and may be of any size.
	if end.To < p.Count() {
		return live, n
	}
	return max(live, p.bytes-min(p.bytes, deleted+p.span(0, rank))), n
}

// TakeRetentionDue returns the logs with a retention that have changed since its last call.
func (c *Catalog) TakeRetentionDue() map[uint32]struct{} {
	due := c.retentionDue
	if len(due) == 0 {
		return nil
	}
	c.retentionDue = make(map[uint32]struct{})
	return due
}
