package reclaim

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/engine/checkpoint"
	"github.com/walstore/walstore/internal/engine/commit"
	"github.com/walstore/walstore/internal/engine/health"
	"github.com/walstore/walstore/internal/read"
)

// removeRetry is the pause before a file that could not be removed is tried again.
const removeRetry = 5 * time.Second

// Reclaimer frees a store's dead segments, which are those without a live entry. Only the
// goroutine that publishes checkpoints may use it. Any goroutine may use its Pin.
type Reclaimer struct {
	Dir         disk.Dir
	Catalog     *catalog.Shared
	Queue       *commit.Queue
	Checkpoints *checkpoint.Publisher
	Space       *disk.Space
	Marker      *disk.Marker
	Reader      *read.Reader
	Status      *health.Status
	Pin         Pin

	// problems has the segments that are damaged, or that could not be removed.
	problems map[uint64]problem
}

type problem struct {
	damaged bool
	retryAt time.Time
}

// NoteDamaged keeps a segment's file from being reused once it is freed.
func (r *Reclaimer) NoteDamaged(seq uint64) { r.setProblem(seq, problem{damaged: true}) }

func (r *Reclaimer) setProblem(seq uint64, p problem) {
	if r.problems == nil {
		r.problems = make(map[uint64]problem)
	}
	r.problems[seq] = p
}

// Free frees the dead segments. With reuse set, their files may be kept for the writer to
// use again. A file that cannot be removed is reported, and does not stop the others.
//
// A file goes only once no recovery can need it: the deletions and moves that emptied it
// are durable, and the tail mark says so. The steps are those of the package comment.
func (r *Reclaimer) Free(reuse bool) error {
	// Step 1. Recovery scans the segments from ReplayStart on, so those stay. So do those
	// that an archiver has yet to copy, unless the disk is full.
	dead := catalog.Query(r.Catalog, func(c *catalog.Catalog) []*catalog.Segment { return c.DeadSegments(0, r.Checkpoints.ReplayStart()) })
	if !r.Status.OutOfSpace() {
		dead = r.Pin.unpinned(dead)
	}
	dead = slices.DeleteFunc(dead, func(seg *catalog.Segment) bool { return time.Now().Before(r.problems[seg.Seq].retryAt) })
	return r.free(dead, reuse, r.Status.Report)
}

// DeleteDead deletes the dead segments whose numbers are below end, pinned or not. Unlike
// Free, it fails if a file cannot be removed.
func (r *Reclaimer) DeleteDead(end uint64) error {
	end = min(end, r.Checkpoints.ReplayStart())
	dead := catalog.Query(r.Catalog, func(c *catalog.Catalog) []*catalog.Segment { return c.DeadSegments(0, end) })
	var stuck error
	err := r.free(dead, false, func(err error) { stuck = cmp.Or(stuck, err) })
	return cmp.Or(err, stuck)
}

// free takes steps 2 to 5. It passes to stuck the error for each file that cannot be removed.
func (r *Reclaimer) free(dead []*catalog.Segment, reuse bool, stuck func(error)) error {
	if len(dead) == 0 {
		return nil
	}
	// Step 2. This checkpoint is only a precaution, so freeing goes on without it.
	stillListed := slices.ContainsFunc(dead, r.Checkpoints.ListsAsLive)
	if stillListed && r.Checkpoints.Affordable(catalog.SizeOf(dead)) && !r.Status.OutOfSpace() {
		if err := r.Checkpoints.Publish(); errors.Is(err, disk.ErrFailed) {
			return err
		} else if err != nil {
			r.Status.Report(err)
		}
	}
	// Step 3. Otherwise a power cut could undo the deletions, and their entries would be missing.
	if r.Queue.HasUnsynced() {
		if err := r.Queue.Flush(); err != nil {
			return err
		}
	}
	// Step 4. Otherwise recovery could drop damaged deletions as a torn write, with the same result.
	if err := r.Marker.Flush(); err != nil {
		return err
	}
	for _, seg := range dead {
		damaged := r.problems[seg.Seq].damaged
		if err := r.remove(seg, reuse && !damaged && !r.Status.OutOfSpace()); errors.Is(err, disk.ErrFailed) {
			return err
		} else if err != nil {
			r.setProblem(seg.Seq, problem{damaged, time.Now().Add(removeRetry)})
			stuck(err)
		}
	}
	return nil
}

// remove deletes or recycles a segment's file, and then forgets the segment. It is step 5.
func (r *Reclaimer) remove(seg *catalog.Segment, reuse bool) error {
	err := r.Space.Recycle(seg, reuse)
	r.Reader.ForgetSegments(func(seq uint64) bool { return seq == seg.Seq })
	if err == nil {
		err = r.Dir.Remove(disk.IndexName(seg.Seq))
	}
	if err != nil {
		return err
	}
	delete(r.problems, seg.Seq)
	r.Pin.noteFreed(seg.Seq)
	r.Catalog.RemoveSegments(func(other *catalog.Segment) bool { return other == seg })
	return nil
}
