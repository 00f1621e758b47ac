package upkeep

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/engine/background"
	"github.com/walstore/walstore/internal/engine/checkpoint"
	"github.com/walstore/walstore/internal/engine/commit"
	"github.com/walstore/walstore/internal/engine/compact"
	"github.com/walstore/walstore/internal/engine/health"
	"github.com/walstore/walstore/internal/engine/reclaim"
	"github.com/walstore/walstore/internal/read"
)

// Options are the store's options of the same names.
type Options struct {
	SegmentSize                                int64
	SegmentAge                                 time.Duration
	FixedSegmentSize, PagePerHeader, PackPlain bool
}

// Runner runs the upkeep of one store.
type Runner struct {
	Options
	Dir         disk.Dir
	Catalog     *catalog.Shared
	Queue       *commit.Queue
	Checkpoints *checkpoint.Publisher
	Reclaimer   *reclaim.Reclaimer
	Space       *disk.Space
	Reader      *read.Reader
	Status      *health.Status
	Tasks       *background.Group
	// Wake starts a round.
	Wake background.Signal
	// TakeHealed returns the damaged segments whose entries have all become readable.
	TakeHealed func() []uint64
	// SettleSnapshots deletes the snapshot files that failed calls have left behind.
	SettleSnapshots func()
	// Purging is set while a purge runs. From the next round on, the files of freed segments
	// do not become spares, and a retention that counts segments waits.
	Purging atomic.Bool

	// tight is a copy of activity.tight for other goroutines.
	tight atomic.Bool

	// mu guards the rest, and the use of Checkpoints and Reclaimer.
	mu      sync.Mutex
	reserve *disk.Reserve
	// unreadable has the segments whose entries could not be read, each with the time for another attempt.
	unreadable map[uint64]time.Time
	activity   activity
	retention  retentionSchedule
	closing    bool
}

// Resume prepares the runner, once the queue can write.
func (u *Runner) Resume() {
	u.reserve = disk.FindReserve(u.Dir)
	u.unreadable = make(map[uint64]time.Time)
	u.observe()
}

// Start runs the rounds in the background.
func (u *Runner) Start() {
	interval := background.Interval
	if u.SegmentAge > 0 {
		interval = min(interval, u.SegmentAge/4)
	}
	u.Tasks.Start(background.Task{Run: u.round, Interval: interval, Wake: u.Wake, WakeOnFullDisk: true})
}

// Pause waits for the round in progress, and starts no other until resume is called.
func (u *Runner) Pause() (resume func()) {
	u.mu.Lock()
	return u.mu.Unlock
}

// round does all that is due.
func (u *Runner) round() (err error) {
	if u.SettleSnapshots != nil {
		u.SettleSnapshots()
	}
	defer u.Pause()()
	u.observe()
	// Freeing comes first, since the later steps need space.
	steps := []func() error{u.applyRetention, u.free, u.RewriteHealed, u.keepReserve, u.rotateByAge, u.Checkpoints.PublishIfDue, u.free, u.compact, u.releaseUnused}
	beganFull := u.Status.Full.Load()
	if beganFull {
		steps = []func() error{u.applyRetention, u.free, u.freeWithReserve, u.releaseUnused}
	}
	for _, step := range steps {
		if u.Status.Failure() != nil || u.Tasks.Stopping() {
			break
		}
		failure := step()
		err = errors.Join(err, failure)
		if errors.Is(failure, disk.ErrFailed) {
			break
		}
		if errors.Is(failure, directio.ErrNoSpace) {
			if wasFull := u.Status.Full.Swap(true); !wasFull && !beganFull {
				u.Wake.Notify()
			}
		}
	}
	return err
}

// free frees the dead segments. Only a busy store with enough space keeps their files as spares.
func (u *Runner) free() error {
	busy := !u.closing && u.activity.pressure() == compact.Busy
	return u.Reclaimer.Free(busy && !u.Purging.Load())
}

func (u *Runner) rotateByAge() error {
	created := u.Catalog.Tip().Active.Created
	if u.SegmentAge <= 0 || created == 0 || time.Since(time.Unix(0, created)) < u.SegmentAge {
		return nil
	}
	return u.Queue.Rotate()
}

// Finish is the last round, for a store that is closing. It leaves no spares and no dead segment.
func (u *Runner) Finish() (err error) {
	defer u.Pause()()
	u.closing = true
	in := u.planInput(compact.Busy)
	if active := in.Segments[len(in.Segments)-1]; active.Entries == 0 && active.Size >= in.MinGain() {
		err = u.Queue.Rotate()
	}
	err = errors.Join(err, u.Checkpoints.PublishFinal(), u.free(), u.Queue.Shrink())
	if u.reserve.Size() > disk.ReserveStep {
		err = errors.Join(err, u.keepReserve())
	}
	return err
}

// DiskBytes returns the size of the segments and the spare files. Any goroutine may call it.
func (u *Runner) DiskBytes() int64 {
	allocated := u.Space.Allocated()
	return catalog.Query(u.Catalog, func(c *catalog.Catalog) int64 {
		// A read-only store has no files open, so allocated is 0 there.
		return catalog.SizeOf(c.Segments[:len(c.Segments)-1]) + max(allocated, c.Active().Size())
	})
}
