package engine

import (
	"errors"
	"time"

	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/format"
)

// The reserve is room kept back in a file. It is given up when a full disk
// prevents the very moves and checkpoint that would free a segment.
const (
	// The room for moves is one part in moveShare of the store, up to maxMoveRoom.
	moveShare   = 8
	maxMoveRoom = 8 << 20
)

// checkpointRoom is the part of the reserve that moves must leave. The caller holds the catalog's lock.
func (j *janitor) checkpointRoom() int64 { return disk.ReserveStep/2 + 4*j.checkpointSize() }

// keepReserve makes the reserve once there is something worth freeing, and
// keeps it in proportion to the store.
func (j *janitor) keepReserve() error {
	own := diskBytes(j.cat, j.space)
	j.cat.RLock()
	worthIt := j.cat.Active().EndPage()*format.PageSize > disk.FirstAllocation
	need := j.checkpointRoom() + min(own/moveShare, j.space.SegmentLimit()/2, maxMoveRoom)
	j.cat.RUnlock()
	want := (need/disk.ReserveStep + 1) * disk.ReserveStep
	switch {
	case worthIt && j.reserve.Size() < want:
		return j.reserve.Grow(want)
	case j.reserve.Size() > 2*want:
		return j.reserve.Spend(want)
	}
	return nil
}

// reclaim runs on a full disk. It spends the reserve on freeing a segment, if
// there is one to be had, and keeps appends from taking that room first.
func (j *janitor) reclaim() error {
	j.fullAt = time.Now()
	waiting, _ := j.deadAfterCheckpoint()
	v, keep, movable := j.affordableVictim()
	if !waiting && !movable {
		return nil
	}
	j.health.reclaiming.Store(true)
	defer j.health.reclaiming.Store(false)
	var err error
	if !waiting {
		err = j.reserve.Spend(keep)
		if err == nil {
			err = errors.Join(j.empty(v), j.free())
		}
	}
	if err = errors.Join(err, j.checkpointWithReserve(), j.keepReserve()); err == nil {
		j.wake.ring()
	}
	return err
}

// affordableVictim returns the best segment whose entries fit into the reserve,
// and how much of that must stay for the checkpoint.
func (j *janitor) affordableVictim() (v victim, keep int64, ok bool) {
	j.cat.RLock()
	keep = j.checkpointRoom()
	overhead := 2*j.checkpointSize() + 2*format.PageSize
	j.cat.RUnlock()
	list, _ := j.victims(tight)
	for _, v := range list {
		if v.cost <= j.reserve.Size()-keep && v.size-v.cost > overhead {
			return v, keep, true
		}
	}
	return victim{}, 0, false
}

// deadAfterCheckpoint reports whether a dead segment waits for a checkpoint, and
// whether the active one is dead.
func (j *janitor) deadAfterCheckpoint() (waiting, active bool) {
	j.cat.RLock()
	defer j.cat.RUnlock()
	live := j.cat.Usage()
	for _, seg := range j.cat.Segments {
		if _, needed := live[seg.Seq]; !needed && seg.Seq >= j.published.Start && seg.Created != 0 {
			waiting = true
			active = seg == j.cat.Active()
		}
	}
	return waiting, active
}

func (j *janitor) checkpointWithReserve() error {
	waiting, roll := j.deadAfterCheckpoint()
	if !waiting {
		return nil
	}
	if err := j.reserve.Spend(0); err != nil {
		return err
	}
	if roll {
		if err := j.do(reqRoll); err != nil {
			return err
		}
	}
	if err := j.checkpoint(false); err != nil {
		return err
	}
	return j.free()
}
