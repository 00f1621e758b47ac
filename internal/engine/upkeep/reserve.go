package upkeep

import (
	"errors"
	"math"
	"time"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/engine/compact"
	"github.com/walstore/walstore/internal/format"
)

// Freeing a segment can take space first, for the copies of its last live entries and
// for a checkpoint. The reserve is a file that keeps that space allocated, and is given
// up when the disk is full.
const (
	// The space for copies is one part in moveShare of the store, up to maxMoveRoom.
	moveShare   = 8
	maxMoveRoom = 8 << 20
)

// checkpointRoom returns the part of the reserve that moves must leave for the checkpoint.
func (u *Runner) checkpointRoom() int64 { return disk.ReserveStep/2 + 4*u.Checkpoints.NextSize() }

// keepReserve creates the reserve once the store has outgrown its first allocation, and keeps it in proportion.
func (u *Runner) keepReserve() error {
	active := u.Catalog.Tip().Active
	worthIt := active.EndPage()*format.PageSize > disk.FirstAllocation
	need := u.checkpointRoom() + min(u.DiskBytes()/moveShare, u.Space.SegmentLimit()/2, maxMoveRoom)
	want := (need/disk.ReserveStep + 1) * disk.ReserveStep
	switch {
	case worthIt && u.reserve.Size() < want:
		return u.reserve.Grow(want)
	case u.reserve.Size() > 2*want:
		return u.reserve.Shrink(want)
	}
	return nil
}

// freeWithReserve runs on a full disk. If a checkpoint or a move would free a segment,
// it gives up the reserve for that, and refuses appends until it has the reserve back.
func (u *Runner) freeWithReserve() error {
	u.activity.fullAt = time.Now()
	waiting, _ := u.deadAwaitingCheckpoint()
	keep := u.checkpointRoom()
	best, movable := compact.BestWithin(u.planInput(compact.Tight), u.reserve.Size()-keep)
	if !waiting && !movable {
		return nil
	}
	u.Status.Reclaiming.Store(true)
	defer u.Status.Reclaiming.Store(false)
	var err error
	if !waiting {
		err = u.reserve.Shrink(keep)
		if err == nil {
			err = errors.Join(u.empty(best.Seq, best.Active), u.free())
		}
	}
	if err = errors.Join(err, u.checkpointWithReserve(), u.keepReserve()); err == nil {
		u.Wake.Notify()
	}
	return err
}

// deadAwaitingCheckpoint reports whether a segment that has had entries is dead but
// needs a checkpoint before it can be freed, and whether the active segment is such a
// one.
func (u *Runner) deadAwaitingCheckpoint() (waiting, active bool) {
	u.Catalog.View(func(c *catalog.Catalog) {
		for _, seg := range c.DeadSegments(u.Checkpoints.ReplayStart(), math.MaxUint64) {
			if seg.Created != 0 {
				waiting, active = true, seg == c.Active()
			}
		}
	})
	return waiting, active
}

// checkpointWithReserve spends all of the reserve on a checkpoint, if that frees a segment.
func (u *Runner) checkpointWithReserve() error {
	waiting, active := u.deadAwaitingCheckpoint()
	if !waiting {
		return nil
	}
	if err := u.reserve.Shrink(0); err != nil {
		return err
	}
	if active {
		if err := u.Queue.Rotate(); err != nil {
			return err
		}
	}
	if err := u.Checkpoints.Publish(); err != nil {
		return err
	}
	return u.free()
}
