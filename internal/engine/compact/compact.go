// Package compact decides which segments are worth emptying. A segment is emptied by
// appending new copies of its live entries, after which it can be freed. That gains
// space in two cases: where most of its entries were deleted, and where they came in
// small commits, each padded to a page. Moving for the second reason is called packing.
//
// Its invariants:
//
//   - It is a pure function of its [Input]: no I/O, no lock, no clock.
//   - A segment is chosen only if it is at least half as large again as the copies of
//     its entries. So every move gains space, and compaction comes to an end.
//   - Entries of plain logs get new record ids when they move. So they move only to get
//     rid of deleted entries, unless the user has allowed packing.
package compact

import (
	"cmp"
	"slices"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/format"
)

const (
	// A segment is mostly dead if less than one part in sparseRatio of its records is live.
	sparseRatio = 4
	// garbageAllowance is how many segments' worth of deleted entries is tolerated. It
	// spares a busy log that is truncated from the front, whose oldest segment is about
	// to die anyway.
	garbageAllowance = 2
	// minGain is the least space that is worth moving entries for.
	minGain = 1 << 20
)

// Pressure says how much work the store should do to gain space.
type Pressure uint8

const (
	// Busy empties only segments that are mostly dead.
	Busy Pressure = iota
	// Quiet also packs. It is for a store that has few writes.
	Quiet
	// Tight packs even beside appends, and empties segments that are a third dead. It
	// is for a volume that is short of space.
	Tight
)

// Segment is what the planner knows of one segment.
type Segment struct {
	Seq uint64
	// Size is the bytes of its pages, and Stored those of its records, live or not.
	Size   int64
	Stored uint64
	// Use is zero if it has no live entries.
	catalog.Use
	Active bool
	// Sealed says that it lies before the start of the replay.
	Sealed bool
	// Unreadable says that a recent attempt to empty it met damage.
	Unreadable bool
}

// Input is the state of a store.
type Input struct {
	// Segments is in ascending order.
	Segments []Segment
	Pressure Pressure
	// SegmentLimit is the size of a full segment, and CheckpointSize that of the next checkpoint.
	SegmentLimit, CheckpointSize int64
	// MayRotateEarly allows the active segment to be ended while it has live entries.
	MayRotateEarly bool
	// These are the store's options of the same names.
	PagePerHeader, PackPlain bool
}

// Candidate is a segment that is worth emptying.
type Candidate struct {
	Seq uint64
	// Size is the space that freeing it gives back, and Cost the space that the copies take.
	Size, Cost int64
	// Active says that a new segment must be started first.
	Active bool
}

func (c Candidate) gain() int64 { return c.Size - c.Cost }

// MinGain returns the least gain that pays for a round of moves and the checkpoint after it.
func (in *Input) MinGain() int64 { return min(minGain, in.SegmentLimit/2) + 2*in.CheckpointSize }

// Plan returns the segments to empty now, in order. They add up to about one full segment.
func Plan(in *Input) (plan []Candidate) {
	list := in.candidates()
	var gain, planned int64
	for _, c := range list {
		gain += c.gain()
	}
	// Garbage beyond the allowance is collected however little each round gains.
	if gain < in.MinGain() && in.Pressure != Busy && !in.muchGarbage() {
		return nil
	}
	for _, c := range list {
		// The active segment takes the copies of the others, so it gets a round of its own.
		mustWait := c.Active && (len(plan) > 0 || c.gain() < in.MinGain())
		if mustWait || planned >= in.SegmentLimit {
			break
		}
		plan = append(plan, c)
		planned += c.Size
	}
	return plan
}

// BestWithin returns the best segment whose copies fit into room bytes and that gains
// more than a checkpoint takes, if there is one. It is for a full disk.
func BestWithin(in *Input, room int64) (Candidate, bool) {
	for _, c := range in.candidates() {
		if c.Cost <= room && c.gain() > 2*in.CheckpointSize+2*format.PageSize {
			return c, true
		}
	}
	return Candidate{}, false
}

// candidates returns the segments that are worth emptying, with the lowest cost for
// their size first and the active one last.
func (in *Input) candidates() (list []Candidate) {
	muchGarbage := in.muchGarbage()
	for _, seg := range in.Segments {
		c := Candidate{Seq: seg.Seq, Size: seg.Size, Cost: int64(seg.Cost) + format.PageSize, Active: seg.Active}
		if in.PagePerHeader {
			c.Cost += int64(seg.Entries) * format.PageSize
		}
		live := seg.Entries > 0
		mayRotate := in.Pressure >= Quiet && (!live || in.MayRotateEarly)
		movable := seg.Active && mayRotate || !seg.Active && live
		pays := 2*c.Size >= 3*c.Cost
		if !movable || !pays || seg.Unreadable {
			continue
		}
		mostlyDead := muchGarbage && seg.Sealed && seg.Bytes*sparseRatio < seg.Stored
		partlyDead := in.Pressure == Tight && 3*seg.Bytes <= 2*seg.Stored
		mayChangeIDs := seg.PlainExtents == 0 || in.PackPlain
		// Database pages that each start a disk page would be copied just as sparsely.
		staysSparse := seg.PageExtents > 0 && in.PagePerHeader
		packable := in.Pressure >= Quiet && mayChangeIDs && !staysSparse
		if mostlyDead || partlyDead || packable {
			list = append(list, c)
		}
	}
	rank := func(c Candidate) float64 {
		if c.Active {
			return 1
		}
		return float64(c.Cost) / float64(c.Size)
	}
	slices.SortStableFunc(list, func(a, b Candidate) int { return cmp.Compare(rank(a), rank(b)) })
	return list
}

// muchGarbage reports whether the deleted entries in sealed segments that are still needed exceed the allowance.
func (in *Input) muchGarbage() bool {
	var garbage int64
	for _, seg := range in.Segments {
		if seg.Entries > 0 && seg.Sealed && !seg.Unreadable {
			liveShare := min(1, float64(seg.Bytes)/float64(max(seg.Stored, 1)))
			garbage += int64((1 - liveShare) * float64(seg.Size))
		}
	}
	return garbage > garbageAllowance*in.SegmentLimit+2*in.CheckpointSize
}
