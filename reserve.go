package walstore

import (
	"errors"
	"time"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/files"
	"github.com/walstore/walstore/internal/format"
)

// The reserve is room kept back in a file. It is given up when a full disk
// prevents the very moves and checkpoint that would free a segment.
const (
	// reserveSize is the least of it, and the step by which it grows.
	reserveSize = 256 << 10
	// The room for moves is one part in moveShare of the store, up to maxMoveRoom.
	moveShare   = 8
	maxMoveRoom = 8 << 20
)

// checkpointRoom is the part of the reserve that moves must leave. The caller holds Store.mu.
func (j *janitor) checkpointRoom() int64 { return reserveSize/2 + 4*j.checkpointSize() }

// keepReserve makes the reserve once there is something worth freeing, and
// keeps it in proportion to the store.
func (j *janitor) keepReserve() error {
	s := j.s
	own := s.diskBytes()
	s.cat.RLock()
	worthIt := s.cat.Active().EndPage()*format.PageSize > firstAllocation
	need := j.checkpointRoom() + min(own/moveShare, s.space.segmentLimit()/2, maxMoveRoom)
	s.cat.RUnlock()
	want := (need/reserveSize + 1) * reserveSize
	switch {
	case worthIt && j.reserved < want:
		return j.growReserve(want)
	case j.reserved > 2*want:
		return j.spendReserve(want)
	}
	return nil
}

// growReserve settles for less on a disk that has less.
func (j *janitor) growReserve(want int64) error {
	f, err := j.s.fs.Open(j.s.path(reserveName), directio.Create)
	if err != nil {
		return ignoreNoSpace(err)
	}
	for err == nil && j.reserved < want {
		to := min(want, max(reserveSize, 2*j.reserved))
		err = f.Allocate(j.reserved, to)
		if errors.Is(err, errors.ErrUnsupported) {
			err = files.Zero(f, j.reserved, to)
		}
		if err == nil {
			j.reserved = to
		}
	}
	return ignoreNoSpace(errors.Join(err, f.Close()))
}

func ignoreNoSpace(err error) error {
	if errors.Is(err, ErrNoSpace) {
		return nil
	}
	return err
}

// findReserve returns the size of the reserve that an earlier process left.
func (d directory) findReserve() int64 {
	f, err := d.fs.Open(d.path(reserveName), 0)
	if err != nil {
		return 0
	}
	defer f.Close()
	size, _ := f.Size()
	return size &^ (format.PageSize - 1)
}

// spendReserve gives up all but keep bytes of the reserve.
func (j *janitor) spendReserve(keep int64) error {
	s := j.s
	j.reserved = min(j.reserved, keep&^(format.PageSize-1))
	if j.reserved == 0 {
		if err := files.Remove(s.fs, s.path(reserveName)); err != nil {
			return err
		}
		// Some file systems hand out freed blocks only after a sync.
		return s.syncDir()
	}
	f, err := s.fs.Open(s.path(reserveName), directio.Write)
	if err != nil {
		j.reserved = 0
		return err
	}
	return errors.Join(f.Truncate(j.reserved), f.Sync(true), f.Close())
}

// reclaim runs on a full disk. It spends the reserve on freeing a segment, if
// there is one to be had, and keeps appends from taking that room first.
func (j *janitor) reclaim() error {
	s := j.s
	j.fullAt = time.Now()
	waiting, _ := j.deadAfterCheckpoint()
	v, keep, movable := j.affordableVictim()
	if !waiting && !movable {
		return nil
	}
	s.reclaiming.Store(true)
	defer s.reclaiming.Store(false)
	var err error
	if !waiting {
		err = j.spendReserve(keep)
		if err == nil {
			err = errors.Join(j.empty(v), j.free())
		}
	}
	if err = errors.Join(err, j.checkpointWithReserve(), j.keepReserve()); err == nil {
		s.wakeJanitor.ring()
	}
	return err
}

// affordableVictim returns the best segment whose entries fit into the reserve,
// and how much of that must stay for the checkpoint.
func (j *janitor) affordableVictim() (v victim, keep int64, ok bool) {
	j.s.cat.RLock()
	keep = j.checkpointRoom()
	overhead := 2*j.checkpointSize() + 2*format.PageSize
	j.s.cat.RUnlock()
	list, _ := j.victims(tight)
	for _, v := range list {
		if v.cost <= j.reserved-keep && v.size-v.cost > overhead {
			return v, keep, true
		}
	}
	return victim{}, 0, false
}

// deadAfterCheckpoint reports whether a dead segment waits for a checkpoint, and
// whether the active one is dead.
func (j *janitor) deadAfterCheckpoint() (waiting, active bool) {
	s := j.s
	s.cat.RLock()
	defer s.cat.RUnlock()
	live := s.cat.Usage()
	for _, seg := range s.cat.Segments {
		if _, needed := live[seg.Seq]; !needed && seg.Seq >= j.start && seg.Created != 0 {
			waiting = true
			active = seg == s.cat.Active()
		}
	}
	return waiting, active
}

func (j *janitor) checkpointWithReserve() error {
	waiting, roll := j.deadAfterCheckpoint()
	if !waiting {
		return nil
	}
	if err := j.spendReserve(0); err != nil {
		return err
	}
	if roll {
		if err := j.s.run(j.request(reqRoll)); err != nil {
			return err
		}
	}
	if err := j.checkpoint(false); err != nil {
		return err
	}
	return j.free()
}
