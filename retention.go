package walstore

import (
	"errors"
	"fmt"
	"time"

	"github.com/walstore/walstore/internal/wire"
)

// Retention says how much of a plain log to keep. Old entries go as soon as any
// limit that is set allows it, in the background and a segment's worth at a
// time, so a log keeps somewhat more than asked. The zero value keeps all.
type Retention struct {
	// Bytes keeps at least this much of the newest entries, as stored.
	Bytes int64
	// Age keeps the entries appended within this time, whatever their Time.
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
	r.write(&w)
	defer l.s.wakeJanitor.ring()
	return l.s.change(l, control{op: opRetention, log: l.id, value: w})
}

// expired returns the last index that the log's retention lets go.
func (l *logState) expired(now time.Time) (uint64, bool) {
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
		newer, i = newer+bytes, i-n
	}
	// Age goes from the front, so that a clock that was set back cannot take
	// young entries along.
	for r.Age > 0 && cut+1 < len(x) && now.Sub(time.Unix(0, x[cut+1].time)) > r.Age {
		cut++
	}
	if cut < 0 {
		return 0, false
	}
	return x[cut].last, true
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
		if live += uint64(e.count()) * slotSize; e.to < rank {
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

func (s *Store) applyRetention() (err error) {
	type expiry struct {
		name       string
		id         uint32
		last, cuts uint64
		retention  Retention
	}
	var due []expiry
	now := time.Now()
	s.mu.RLock()
	for _, l := range s.cat.logs {
		if l.retention == (Retention{}) {
			continue
		}
		if last, ok := l.expired(now); ok {
			due = append(due, expiry{l.name, l.id, last, l.cuts, l.retention})
		}
	}
	s.mu.RUnlock()
	for _, e := range due {
		l, failed := s.Log(e.name)
		if failed == nil && l.id == e.id {
			r := s.newRequest(reqExpire, l, true)
			r.last, r.cuts, r.retention = e.last, e.cuts, e.retention
			failed = s.run(r)
		}
		if !errors.Is(failed, ErrNotFound) && !errors.Is(failed, errOvertaken) {
			err = errors.Join(err, failed)
		}
	}
	return err
}
