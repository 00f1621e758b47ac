package engine

import (
	"math/bits"
	"time"

	"github.com/walstore/walstore/internal/files"
)

const (
	// A store is quiet once it has gone restAfter without being given
	// quietBytes to write. An emptied one is quiet a round after its last write.
	restAfter  = 5 * time.Second
	quietBytes = 256 << 10
	// tightAfterFull is how long a disk that was full counts as tight.
	tightAfterFull = time.Minute

	// On a small volume, a segment is one part in volumeShare of the room that
	// the store has, but at least minFittedSegment.
	volumeShare      = 16
	minFittedSegment = 1 << 20
)

// lull measures for how long a count has stood still.
type lull struct {
	count uint64
	since time.Time
}

// observe returns how long ago the count last grew by more than a tolerance.
func (l *lull) observe(count, tolerance uint64) time.Duration {
	if l.since.IsZero() || count-l.count > tolerance {
		l.count = count
		l.since = time.Now()
	}
	return time.Since(l.since)
}

// conditions is what the janitor found at the start of its round.
type conditions struct {
	busy, writing, working lull
	// quiet says that few writes come, and idle that nothing happens at all.
	quiet, idle, tight bool
	fullAt             time.Time
	// shedAt is working's count when memory was last given back.
	shedAt uint64
}

func (j *janitor) observe() {
	c := j.counters
	j.cat.RLock()
	empty := len(j.cat.Usage()) == 0
	j.cat.RUnlock()
	hits, misses := j.reader.Lookups()
	demand := c.demand.Load()
	emptied := j.writing.observe(demand, 0) >= choreInterval && empty
	j.quiet = j.busy.observe(demand, quietBytes) >= restAfter || emptied
	j.idle = j.working.observe(c.commits.Load()+hits+misses, 0) >= restAfter || emptied
	j.tight = j.fitToVolume() || time.Since(j.fullAt) < tightAfterFull
}

func (j *janitor) pressure() pressure {
	switch {
	case j.tight:
		return tight
	case j.quiet:
		return quiet
	}
	return busy
}

// fitToVolume scales segments and allocations to the volume's free space, if the
// file system tells it, and reports whether that is tight.
func (j *janitor) fitToVolume() (tight bool) {
	free, ok := files.Space(j.dir.FS, j.dir.Path)
	if !ok {
		return false
	}
	room := free + diskBytes(j.cat, j.space)
	limit := j.config.SegmentSize
	j.cat.RLock()
	// Smaller segments would shorten a retention that counts them.
	fixed := j.config.FixedSegmentSize || j.cat.CountingSegments > 0
	j.cat.RUnlock()
	if !fixed {
		share := max(room/volumeShare, minFittedSegment)
		limit = min(limit, 1<<(bits.Len64(uint64(share))-1))
	}
	j.space.Fit(limit, free)
	return free < room/4 || free < min(8*limit, room/2)
}

// rest gives back the disk and the memory that only a busy store needs.
func (j *janitor) rest() error {
	if j.quiet && j.space.HasExcess() {
		if err := j.do(reqShrink); err != nil {
			return err
		}
	}
	if !j.idle || j.shedAt == j.working.count {
		return nil
	}
	j.shedAt = j.working.count
	j.reader.Forget()
	return j.do(reqShed)
}
