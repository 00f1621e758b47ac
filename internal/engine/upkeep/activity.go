package upkeep

import (
	"math/bits"
	"time"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/engine/background"
	"github.com/walstore/walstore/internal/engine/compact"
	"github.com/walstore/walstore/internal/files"
)

const (
	// A store is quiet once callers have gone quietAfter without writing quietBytes.
	// One without any entries is quiet a round after its last write.
	quietAfter = 5 * time.Second
	quietBytes = 256 << 10
	// tightAfterFull is how long a disk that was full counts as short of space.
	tightAfterFull = time.Minute

	// On a small volume, a segment is one part in volumeShare of the space that the
	// store can use, but at least minFittedSegment.
	volumeShare      = 16
	minFittedSegment = 1 << 20
)

// idleTimer measures for how long a counter has not grown.
type idleTimer struct {
	count uint64
	since time.Time
}

// observe returns how long ago the count last grew by more than a tolerance.
func (t *idleTimer) observe(count, tolerance uint64) time.Duration {
	if t.since.IsZero() || count-t.count > tolerance {
		t.count, t.since = count, time.Now()
	}
	return time.Since(t.since)
}

// activity is how the store was being used at the start of the round.
type activity struct {
	// These time the pauses in heavy writing, in any writing, and in any commits or reads.
	heavyWrites, writes, operations idleTimer
	// quiet says that there are few writes, idle that there are no commits or reads at
	// all, and tight that the volume is short of space.
	quiet, idle, tight bool
	// fullAt is when a round last found the disk full.
	fullAt time.Time
	// releasedAt is the count of operations when memory was last given back.
	releasedAt uint64
}

func (a *activity) pressure() compact.Pressure {
	switch {
	case a.tight:
		return compact.Tight
	case a.quiet:
		return compact.Quiet
	}
	return compact.Busy
}

// observe updates u.activity.
func (u *Runner) observe() {
	a, counters := &u.activity, &u.Queue.Counters
	hits, misses := u.Reader.Lookups()
	demand := counters.Demand.Load()
	emptied := a.writes.observe(demand, 0) >= background.Interval && len(u.Catalog.Usage()) == 0
	a.quiet = a.heavyWrites.observe(demand, quietBytes) >= quietAfter || emptied
	a.idle = a.operations.observe(counters.Commits.Load()+hits+misses, 0) >= quietAfter || emptied
	a.tight = u.fitToVolume() || time.Since(a.fullAt) < tightAfterFull
	u.tight.Store(a.tight)
}

// Tight reports whether the volume was short of space at the start of the last round, or
// has been found full since. Any goroutine may call it.
func (u *Runner) Tight() bool { return u.tight.Load() || u.Status.OutOfSpace() }

// fitToVolume scales segments and allocations to the volume's free space, if the file
// system reports that. It returns whether the volume is short of space.
func (u *Runner) fitToVolume() (tight bool) {
	free, ok := files.FreeSpace(u.Dir.FS, u.Dir.Path)
	if !ok {
		return false
	}
	usable, limit := free+u.DiskBytes(), u.SegmentSize
	// Smaller segments would shorten a retention that counts them.
	counted := catalog.Query(u.Catalog, func(c *catalog.Catalog) bool { return c.CountingSegments > 0 })
	if !u.FixedSegmentSize && !counted {
		share := max(usable/volumeShare, minFittedSegment)
		limit = min(limit, 1<<(bits.Len64(uint64(share))-1))
	}
	u.Space.SetLimits(limit, free)
	return free < usable/4 || free < min(8*limit, usable/2)
}

// releaseUnused gives back the disk space and the memory that only a busy store needs.
func (u *Runner) releaseUnused() error {
	a := &u.activity
	if a.quiet && u.Space.HasExcess() {
		if err := u.Queue.Shrink(); err != nil {
			return err
		}
	}
	if !a.idle || a.releasedAt == a.operations.count {
		return nil
	}
	a.releasedAt = a.operations.count
	u.Reader.Forget()
	return u.Queue.FreeBuffers()
}
