package engine

import (
	"errors"
	"slices"
	"time"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/disk"
)

// removeRetry is the pause before a file that would not go is tried again.
const removeRetry = 5 * time.Second

// dead returns the segments from one number up to another that hold nothing
// live. The caller holds the catalog's lock.
func (j *janitor) dead(from, to uint64) (dead []*catalog.Segment) {
	live := j.cat.Usage()
	for _, seg := range j.cat.Segments {
		if _, needed := live[seg.Seq]; !needed && seg.Seq >= from && seg.Seq < to {
			dead = append(dead, seg)
		}
	}
	return dead
}

func sizeOf(segments []*catalog.Segment) (bytes int64) {
	for _, seg := range segments {
		bytes += seg.Size()
	}
	return bytes
}

// free recycles the sealed segments that hold nothing live. The manifest may
// still list them: recovery accepts that a segment is gone if replaying the
// tail leaves nothing live in it. So freeing needs no room, only that the
// deletions are durable and under the tail mark.
func (j *janitor) free() error {
	j.cat.RLock()
	dead := slices.DeleteFunc(j.hold.release(j.dead(0, j.published.Start), j.health.outOfRoom()), func(seg *catalog.Segment) bool {
		return time.Now().Before(j.stuck[seg.Seq])
	})
	stillListed := slices.ContainsFunc(dead, func(seg *catalog.Segment) bool {
		_, needed := j.published.Live[seg.Seq]
		return needed
	})
	affordable := j.affordable(sizeOf(dead))
	j.cat.RUnlock()
	if len(dead) == 0 {
		return nil
	}
	// Where it costs little, a checkpoint goes first all the same. Then damage to
	// the one chunk that deleted or moved the entries cannot make them seem lost.
	if stillListed && affordable && !j.health.outOfRoom() {
		if err := j.checkpoint(false); errors.Is(err, disk.ErrFailed) {
			return err
		} else if err != nil {
			j.health.note(err)
		}
	}
	if hasUnsynced(j.cat, j.marker) {
		if err := j.do(reqSync); err != nil {
			return err
		}
	}
	if err := j.marker.Flush(); err != nil {
		return err
	}
	for _, seg := range dead {
		if err := j.remove(seg); errors.Is(err, disk.ErrFailed) {
			return err
		} else if err != nil {
			j.stuck[seg.Seq] = time.Now().Add(removeRetry)
			j.health.note(err)
		}
	}
	return nil
}

// remove recycles or deletes one dead segment.
func (j *janitor) remove(seg *catalog.Segment) error {
	_, damaged := j.damaged[seg.Seq]
	reuse := !j.noReuse && !damaged && !j.health.outOfRoom() && j.pressure() == busy
	err := j.space.Recycle(seg, reuse)
	j.reader.ForgetSegments(func(seq uint64) bool { return seq == seg.Seq })
	if err == nil {
		err = j.dir.Remove(disk.IndexName(seg.Seq))
	}
	if err != nil {
		return err
	}
	delete(j.damaged, seg.Seq)
	delete(j.stuck, seg.Seq)
	j.hold.noteFreed(seg.Seq)
	j.cat.Lock()
	defer j.cat.Unlock()
	j.cat.RemoveSegments(func(other *catalog.Segment) bool { return other == seg })
	return nil
}
