package dbarchive

import (
	"context"
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/walstore/walstore/internal/format"
)

// Moment is a position and a time.
type Moment struct {
	Position uint64
	Time     time.Time
}

// Span has the fields of archive.Span.
type Span struct {
	Number      int
	First, Last Moment
	Reason      string
	Objects     int
	Bytes       int64
}

// Target has the fields of archive.Target.
type Target struct {
	Time     time.Time
	Position uint64
	Span     int
}

// Reader lists, restores and verifies an archive, which may change meanwhile. It serves one call at a time.
type Reader struct {
	store *catalogStore
	// report is called with the bytes that have been read, and their expected total.
	report      func(done, total int64)
	done, total int64
}

// NewReader returns a reader. progress may be nil.
func NewReader(b Bucket, progress func(done, total int64)) *Reader {
	return &Reader{store: &catalogStore{bucket: b}, report: progress}
}

func (r *Reader) advance(bytes int) {
	r.done += int64(bytes)
	r.total = max(r.total, r.done)
	if r.report != nil && bytes > 0 {
		r.report(r.done, r.total)
	}
}

func (r *Reader) load(ctx context.Context) (*catalog, error) {
	c, err := r.store.load(ctx)
	if err == nil && len(c.spans) == 0 {
		return nil, ErrEmpty
	}
	return c, err
}

// List returns the spans, oldest first.
func (r *Reader) List(ctx context.Context) ([]Span, error) {
	c, err := r.load(ctx)
	if err != nil {
		return nil, err
	}
	var spans []Span
	for i := range c.spans {
		spans = append(spans, c.spans[i].describe())
	}
	return spans, nil
}

func (s *span) describe() Span {
	d := Span{Number: int(s.number), First: s.objects[0].last.moment(), Reason: printable(s.reason), Objects: len(s.objects)}
	d.Last = Moment{s.last().position, time.Unix(0, s.endTime).UTC()}
	for _, o := range s.objects {
		d.Bytes += o.size
	}
	return d
}

func (s Span) String() string {
	return fmt.Sprintf("span %d from %s to %s (positions %d to %d)", s.Number,
		s.First.Time.Format(time.RFC3339Nano), s.Last.Time.Format(time.RFC3339Nano), s.First.Position, s.Last.Position)
}

// limit selects the transactions of a span up to a position and a time.
type limit struct {
	span     uint32
	position uint64
	time     int64
}

func (l limit) includes(s state) bool { return s.position <= l.position && s.time <= l.time }

func (t Target) within(s Span) bool {
	inTime := t.Time.IsZero() || !t.Time.Before(s.First.Time) && !t.Time.After(s.Last.Time)
	inPosition := t.Position == 0 || s.First.Position <= t.Position && t.Position <= s.Last.Position
	return inTime && inPosition && (t.Span == 0 || t.Span == s.Number)
}

// resolve finds the one span that has a target.
func (c *catalog) resolve(t Target) (limit, error) {
	if !t.Time.IsZero() && t.Position != 0 {
		return limit{}, fmt.Errorf("%w: give a time or a position, not both", format.ErrInvalid)
	}
	var found Span
	var all, matching []string
	// overlapped says that a later span than one with the target's time begins by that time.
	var overlapped bool
	for i := range c.spans {
		s := c.spans[i].describe()
		all = append(all, s.String())
		if len(matching) > 0 && !t.Time.IsZero() && !t.Time.Before(s.First.Time) {
			overlapped = true
		}
		if t.within(s) {
			found, matching = s, append(matching, s.String())
		}
	}
	l := limit{uint32(found.Number), found.Last.Position, math.MaxInt64}
	switch {
	case len(matching) == 0 && t.Time.After(c.newest().describe().Last.Time):
		return l, fmt.Errorf("%w, which is after its last upload (give no time to restore up to that); it has %s", ErrNotCovered, strings.Join(all, ", "))
	case len(matching) == 0:
		return l, fmt.Errorf("%w; it has %s", ErrNotCovered, strings.Join(all, ", "))
	case overlapped && t.Span == 0:
		return l, fmt.Errorf("%w: the clock went back over that time, so name a span: %s", format.ErrInvalid, strings.Join(all, ", "))
	case t.Position != 0 && len(matching) > 1:
		return l, fmt.Errorf("%w: position %d is in several spans, so name one: %s", format.ErrInvalid, t.Position, strings.Join(matching, ", "))
	case t.Position != 0:
		l.position = t.Position
	case !t.Time.IsZero():
		l.time = t.Time.UnixNano()
	}
	return l, nil
}
