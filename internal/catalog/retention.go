package catalog

import (
	"time"

	"github.com/walstore/walstore/internal/format"
)

// ageStep returns the length of the period within which appends may share an extent,
// and so one time. It is 0 if the log has no retention by age.
func (l *Log) ageStep() int64 { return int64(l.Retention.Age / 2) }

// Expired returns the last index that the log's retention allows to be deleted, if
// there is one. next is the time until more entries expire by age, or 0.
func (l *Log) Expired(now time.Time) (last uint64, ok bool, next time.Duration) {
	r, x := l.Retention, l.Extents
	// Find the newest extent that lies wholly beyond the limit on bytes or on segments.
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
	// Ages are checked from the oldest extent on, and the first young one ends the
	// search. So a clock that was set back cannot make young entries expire. An extent
	// with a time in the future is passed over, and expires with any later one.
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

// lastPart returns how many of the last extents share a part, and a lower bound on
// their stored size. The index has only the size of the whole part, so the bound
// assumes that each deleted entry fills all the room up to the next entry.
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
