package walstore

import (
	"fmt"
	"time"

	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/wire"
)

// Retention says how much of a plain log to keep. Old entries go as soon as any
// limit that is set allows it, in the background and a segment's worth at a
// time, so a log keeps somewhat more than asked. The zero value keeps all.
type Retention struct {
	// Bytes keeps at least this much of the newest entries, as stored.
	Bytes int64
	// Age keeps the entries appended within this time, whatever their Time.
	// They go within twice that time.
	Age time.Duration
	// Segments keeps the entries in the newest so many segments that the log uses.
	Segments int
}

// SetRetention sets the log's retention, which is stored with it. It fails for
// a raft log or a database's log: only their owners know what may go.
func (l *Log) SetRetention(r Retention) error {
	if err := l.checkPlain(); err != nil {
		return err
	}
	if r.Bytes < 0 || r.Age < 0 || r.Segments < 0 {
		return fmt.Errorf("%w: negative retention %+v", ErrInvalid, r)
	}
	var w wire.Writer
	format.Retention(r).Write(&w)
	defer l.s.wakeJanitor.ring()
	return l.s.change(l, format.Control{Op: format.OpRetention, Log: l.id, Value: w})
}

// ageStep returns the period within which the log's appends may share one time,
// or 0 if their age does not matter.
func (l *logState) ageStep() int64 { return int64(l.retention.Age / 2) }

// expired returns the last index that the log's retention lets go, and how long
// it is until age lets the next go, or 0.
func (l *logState) expired(now time.Time) (last uint64, ok bool, next time.Duration) {
	r, x := l.retention, l.extents
	// Find the newest extent that some limit has no use for.
	var newer uint64
	segments := make(map[*segment]bool)
	cut := -1
	for i := len(x) - 1; i >= 0 && cut < 0; {
		segments[x[i].seg] = true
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
		switch age := now.Sub(time.Unix(0, x[i].time)); {
		case age > r.Age:
			cut = i
		case age >= 0:
			next = r.Age - age + 1
		}
	}
	if cut < 0 {
		return 0, false, next
	}
	return x[cut].last, true, next
}

// lastPart returns how many of the last extents share a part, and the least
// that they can take. The index knows only the size of a whole part, so deleted
// entries are charged with all the room up to their successors.
func (x extents) lastPart() (bytes uint64, n int) {
	end := x[len(x)-1]
	p, rank := end.part, end.to
	var live, deleted uint64
	for ; n < len(x); n++ {
		e := &x[len(x)-1-n]
		if e.part != p || e.to > rank {
			break
		}
		live += uint64(e.count()) * format.SlotSize
		if e.to < rank {
			deleted += p.span(e.to, rank)
		}
		rank = e.from
	}
	// A part's last entry has no successor, and may be of any size.
	if end.to < p.count() {
		return live, n
	}
	return max(live, p.bytes-min(p.bytes, deleted+p.span(0, rank))), n
}
