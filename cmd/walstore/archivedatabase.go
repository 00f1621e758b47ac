package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/walstore/walstore/archive"
)

// targetFlags is the flags of "archive restore" that apply to a database's archive.
type targetFlags struct {
	time     string
	position uint64
	span     int
}

// target checks the flags. given reports whether a flag was on the command line, since an empty
// or zero value, as from an unset shell variable, must not restore everything.
func (f targetFlags) target(given func(flag string) bool) (t archive.Target, err error) {
	t = archive.Target{Position: f.position, Span: f.span}
	if given("position") && f.position == 0 || given("span") && f.span < 1 {
		return t, errors.New("--position and --span start at 1")
	}
	if given("time") {
		if t.Time, err = time.Parse(time.RFC3339Nano, f.time); err != nil || t.Time.IsZero() {
			return t, fmt.Errorf("--time %q is not a time with a zone, such as 2026-01-02T15:04:05.123Z", f.time)
		}
	}
	return t, nil
}

func restoreDatabase(ctx context.Context, out *output, a *archive.Archive, path string, t archive.Target) (printer, error) {
	last, err := a.RestoreDatabase(ctx, path, t)
	return func() error {
		if out.json {
			return printJSON(out, last)
		}
		out.line(fmt.Sprintf("restored %s to position %d, of %s", path, last.Position, last.Time.Format(time.RFC3339Nano)))
		return nil
	}, err
}

func (o *output) spans(spans []archive.Span, verdict string) error {
	if o.json {
		return printJSON(o, spans)
	}
	o.line("SPAN\tFROM\tTO\tPOSITIONS\tOBJECTS\tSIZE")
	for i, s := range spans {
		if i > 0 {
			o.line(fmt.Sprintf("gap\t%s\t%s\t\t\t%s", spans[i-1].Last.Time.Format(time.RFC3339Nano), s.First.Time.Format(time.RFC3339Nano), s.Reason))
		}
		o.line(fmt.Sprintf("%d\t%s\t%s\t%d-%d\t%d\t%s", s.Number, s.First.Time.Format(time.RFC3339Nano), s.Last.Time.Format(time.RFC3339Nano),
			s.First.Position, s.Last.Position, s.Objects, size(s.Bytes)))
	}
	if verdict != "" {
		o.line(verdict)
	}
	return nil
}
