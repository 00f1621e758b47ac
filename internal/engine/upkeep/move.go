package upkeep

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/engine/commit"
	"github.com/walstore/walstore/internal/engine/compact"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/read"
)

const (
	// These bound one commit of moves, and so what it adds to an append's latency.
	maxMoveBytes   = 256 << 10
	maxMoveEntries = 1024
	// unreadableRetry is the pause before a segment that could not be read is tried again.
	unreadableRetry = time.Minute
)

// planInput describes the store to the compaction planner.
func (u *Runner) planInput(p compact.Pressure) *compact.Input {
	in := &compact.Input{
		Pressure: p, SegmentLimit: u.Space.SegmentLimit(), CheckpointSize: u.Checkpoints.NextSize(),
		PagePerHeader: u.PagePerHeader, PackPlain: u.PackPlain,
	}
	maps.DeleteFunc(u.unreadable, func(_ uint64, retryAt time.Time) bool { return !time.Now().Before(retryAt) })
	u.Catalog.View(func(c *catalog.Catalog) {
		// An early rotation would shorten a retention that counts segments.
		in.MayRotateEarly = c.CountingSegments == 0 || u.Status.Full.Load()
		live := c.Usage()
		in.Segments = make([]compact.Segment, len(c.Segments))
		for i, seg := range c.Segments {
			in.Segments[i] = compact.Segment{
				Seq: seg.Seq, Size: seg.Size(), Stored: seg.Stored, Use: live[seg.Seq], Active: seg == c.Active(),
				Sealed: seg.Seq < u.Checkpoints.ReplayStart(), Unreadable: !u.unreadable[seg.Seq].IsZero(),
			}
		}
	})
	return in
}

// compact empties the segments that the planner chooses. The next round frees them.
func (u *Runner) compact() error {
	plan := compact.Plan(u.planInput(u.activity.pressure()))
	for _, c := range plan {
		if u.Tasks.Stopping() {
			break
		}
		if err := u.empty(c.Seq, c.Active); err != nil {
			return err
		}
	}
	if len(plan) > 0 {
		u.Wake.Notify()
	}
	return nil
}

// RewriteHealed empties and frees the damaged segments whose entries can all be read.
// Only a store whose rounds are not running may call it from outside.
func (u *Runner) RewriteHealed() error {
	segments := u.TakeHealed()
	if len(segments) == 0 {
		return nil
	}
	for _, seq := range segments {
		delete(u.unreadable, seq)
		u.Reclaimer.NoteDamaged(seq)
		if err := u.empty(seq, seq == u.Catalog.Tip().Active.Seq); err != nil {
			return err
		}
	}
	// Until a checkpoint lies beyond them, an Open would replay the damage.
	if slices.Max(segments) >= u.Checkpoints.ReplayStart() {
		if err := u.Checkpoints.Publish(); err != nil {
			return err
		}
	}
	return u.free()
}

// empty moves the live entries out of a segment, after a rotation if it is the active
// one. Damage is reported and postpones that segment, but is no error for the round.
func (u *Runner) empty(seq uint64, active bool) error {
	if active {
		if err := u.Queue.Rotate(); err != nil {
			return err
		}
	}
	err := u.MoveEntries(seq)
	if errors.Is(err, format.ErrCorrupt) {
		u.unreadable[seq] = time.Now().Add(unreadableRetry)
		u.Reclaimer.NoteDamaged(seq)
		u.Status.Report(err)
		return nil
	}
	return err
}

// MoveEntries appends a new copy of every live entry in a segment that is not the
// active one. The moves of several logs share a commit. A log whose entries cannot be
// read does not stop the others.
func (u *Runner) MoveEntries(seq uint64) error { return u.MoveEntriesUntil(seq, u.Tasks.Stopping) }

// MoveEntriesUntil is MoveEntries that ends early, without an error, once stop returns true.
func (u *Runner) MoveEntriesUntil(seq uint64, stop func() bool) (unreadable error) {
	for todo := u.Queue.LogsIn(seq); len(todo) > 0 && !stop(); {
		var moves []commit.Move
		for bytes := 0; len(todo) > 0 && bytes < maxMoveBytes; todo = todo[1:] {
			m, ok, err := u.nextMove(todo[0], seq)
			if ok {
				moves = append(moves, m)
				bytes += m.Bytes()
			}
			// Entries that were deleted meanwhile need no moving.
			if !errors.Is(err, read.ErrNotFound) {
				unreadable = cmp.Or(unreadable, err)
			}
		}
		moved, err := u.Queue.CommitMoves(moves)
		if err != nil {
			return err
		}
		todo = append(todo, moved...)
	}
	return unreadable
}

// nextMove reads the first entries that a log has in a segment, if it has any, and encodes their copies.
func (u *Runner) nextMove(l *commit.Log, seq uint64) (m commit.Move, ok bool, err error) {
	var indexes [][]uint64
	var epoch uint64
	u.Catalog.View(func(*catalog.Catalog) {
		indexes, epoch = l.State.Extents.FirstIndexesIn(seq, maxMoveEntries), l.State.Epoch
	})
	if len(indexes) == 0 {
		return m, false, nil
	}
	byExtent := make([][]format.Entry, len(indexes))
	bytes := 0
	for n := range indexes {
		for i := 0; i < len(indexes[n]) && bytes < maxMoveBytes; i++ {
			var e format.Entry
			if err := u.Reader.Entry(l.State, indexes[n][i], &e); err != nil {
				return m, false, err
			}
			byExtent[n] = append(byExtent[n], e)
			bytes += e.Size()
		}
	}
	m, err = l.NewMove(byExtent, epoch)
	return m, err == nil, err
}
