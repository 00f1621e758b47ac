package engine

import (
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/load"
	"github.com/walstore/walstore/internal/read"
)

// janitor seals segments, publishes checkpoints and frees what is dead. What it
// writes to segments goes through the queue, like any caller'j.
type janitor struct {
	config   *Config
	dir      disk.Dir
	cat      *catalog.Catalog
	space    *disk.Space
	marker   *disk.Marker
	reader   *read.Reader
	queue    *queue
	medic    *medic
	health   *health
	counters *counters
	crew     *crew
	wake     bell

	hold    hold
	sealing disk.Stopwatch

	// mu is held for a whole round of chores, and guards the rest.
	mu        sync.Mutex
	manifest  *disk.Manifest
	published published
	// unpublished is a checkpoint whose copy was written, but not its manifest.
	unpublished *checkpoint
	reserve     *disk.Reserve
	// noReuse deletes segments rather than reuse them.
	noReuse bool
	// damaged has the segments whose entries could not be read, and stuck those
	// that could not be removed, each with the time for another attempt.
	damaged, stuck map[uint64]time.Time
	conditions
	expiry expirySchedule
}

// resume takes over from a load.
func (j *janitor) resume(found *load.Result) {
	j.manifest = found.Manifest
	j.reserve = disk.FindReserve(j.dir)
	j.damaged, j.stuck = make(map[uint64]time.Time), make(map[uint64]time.Time)
	j.published = published{Checkpoint: found.Checkpoint, at: time.Now(), settled: found.Replayed == 0 && len(found.Spilled) == 0}
	j.observe()
}

// do has the queue's leader carry out a request that needs no arguments.
func (j *janitor) do(kind requestKind) error { return j.queue.run(j.queue.ownRequest(kind)) }

// chores does all that is due. One that fails does not stop the others.
func (j *janitor) chores() error {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.observe()
	// Freeing comes first, since the rest needs room.
	todo := []func() error{j.applyRetention, j.free, j.replaceDamaged, j.keepReserve, j.rollByAge, j.checkpointIfDue, j.free, j.compact, j.rest}
	beganFull := j.health.full.Load()
	if beganFull {
		todo = []func() error{j.applyRetention, j.free, j.reclaim, j.rest}
	}
	var err error
	for _, chore := range todo {
		if j.health.refusal() != nil || j.crew.stopping() {
			break
		}
		failure := chore()
		err = errors.Join(err, failure)
		if errors.Is(failure, disk.ErrFailed) {
			break
		}
		if errors.Is(failure, directio.ErrNoSpace) && !j.health.full.Swap(true) && !beganFull {
			j.wake.ring()
		}
	}
	return err
}

func (j *janitor) rollByAge() error {
	j.cat.RLock()
	seg := j.cat.Active()
	old := j.config.SegmentAge > 0 && seg.Created != 0 && time.Since(time.Unix(0, seg.Created)) >= j.config.SegmentAge
	j.cat.RUnlock()
	if !old {
		return nil
	}
	return j.do(reqRoll)
}

// finish is the last round, for Close. It leaves no spares and no dead segment.
func (j *janitor) finish() (err error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.noReuse = true
	j.cat.RLock()
	active := j.cat.Active()
	worthwhile := j.worthwhile()
	dead := j.dead(j.published.Start, active.Seq+1)
	j.cat.RUnlock()
	if slices.Contains(dead, active) && active.Size() >= worthwhile {
		err = j.do(reqRoll)
	}
	j.cat.RLock()
	changed := j.cat.Active().EndPage() != j.published.Page || !j.published.settled || len(j.marker.Current().Spilled) > 0
	affordable := j.affordable(j.waitingForCheckpoint())
	j.cat.RUnlock()
	if changed && affordable {
		err = errors.Join(err, j.checkpoint(true))
	}
	err = errors.Join(err, j.free(), j.do(reqShrink))
	if j.reserve.Size() > disk.ReserveStep {
		err = errors.Join(err, j.keepReserve())
	}
	return err
}
