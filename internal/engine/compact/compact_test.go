package compact_test

import (
	"fmt"
	"testing"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/engine/compact"
	"github.com/walstore/walstore/internal/testkit/expect"
)

const mib = 1 << 20

// sealed returns a full segment of 8 MiB whose records take stored bytes, of which live are live.
func sealed(seq, stored, live uint64) compact.Segment {
	return compact.Segment{Seq: seq, Size: 8 * mib, Stored: stored, Sealed: true, Use: catalog.Use{Bytes: live, Cost: live, Entries: live / 100}}
}

func with(seg compact.Segment, change func(*compact.Segment)) compact.Segment {
	change(&seg)
	return seg
}

func TestPlanChoosesSegments(t *testing.T) {
	defer expect.Recover(t)
	sparse, mostlyDead := sealed(1, mib, mib), sealed(1, 8*mib, mib)
	plain := func(s *compact.Segment) { s.PlainExtents = 1 }
	active := func(s *compact.Segment) { s.Seq, s.Active, s.Sealed = 9, true, false }
	type segments = []compact.Segment
	for name, tc := range map[string]struct {
		in   compact.Input
		want string
	}{
		"a busy store does not pack":       {compact.Input{Segments: segments{sparse}}, "[]"},
		"a quiet store packs":              {compact.Input{Pressure: compact.Quiet, Segments: segments{sparse}}, "[1]"},
		"plain entries keep their ids":     {compact.Input{Pressure: compact.Tight, Segments: segments{with(sparse, plain)}}, "[]"},
		"unless the user allows packing":   {compact.Input{Pressure: compact.Quiet, PackPlain: true, Segments: segments{with(sparse, plain)}}, "[1]"},
		"or space is short":                {compact.Input{Pressure: compact.Tight, Segments: segments{with(mostlyDead, plain)}}, "[1]"},
		"a little garbage is tolerated":    {compact.Input{Segments: segments{mostlyDead}}, "[]"},
		"of much, the cheapest goes first": {compact.Input{Segments: segments{mostlyDead, sealed(2, 8*mib, mib/2), sealed(3, 8*mib, mib)}}, "[2]"},
		"a dense segment stays":            {compact.Input{Pressure: compact.Tight, Segments: segments{sealed(1, 6*mib, 6*mib)}}, "[]"},
		"an unreadable segment stays":      {compact.Input{Pressure: compact.Quiet, Segments: segments{with(sparse, func(s *compact.Segment) { s.Unreadable = true })}}, "[]"},
		"a large checkpoint is not paid":   {compact.Input{Pressure: compact.Quiet, CheckpointSize: 4 * mib, Segments: segments{sparse}}, "[]"},
		"the active segment goes alone":    {compact.Input{Pressure: compact.Quiet, MayRotateEarly: true, Segments: segments{with(sparse, func(s *compact.Segment) { s.Size = 4 * mib }), with(sparse, active)}}, "[1]"},
		"and only if it may be ended":      {compact.Input{Pressure: compact.Quiet, Segments: segments{with(sparse, active)}}, "[]"},
	} {
		tc.in.SegmentLimit = 8 * mib
		var chosen []uint64
		for _, c := range compact.Plan(&tc.in) {
			chosen = append(chosen, c.Seq)
		}
		if got := fmt.Sprint(chosen); got != tc.want {
			t.Errorf("%s: chose %s, want %s", name, got, tc.want)
		}
	}
}

func TestFullDiskGetsOnlyAMoveThatFitsTheReserve(t *testing.T) {
	in := &compact.Input{Pressure: compact.Tight, SegmentLimit: 8 * mib, Segments: []compact.Segment{sealed(1, 8*mib, 3*mib), sealed(2, 8*mib, mib)}}
	_, ok := compact.BestWithin(in, mib/2)
	expect.Equal(t, ok, false)
	best, _ := compact.BestWithin(in, 4*mib)
	expect.Equal(t, best.Seq, 2)
}
