package reclaim

import (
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

// Reclaimer frees a store's dead segments. It belongs to the goroutine that uses
// Checkpoints, except for Pin.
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

// Free frees the dead segments. With reuse set, their files may become spares. A file
// that cannot be removed is reported, and does not stop the others.
func (r *Reclaimer) Free(reuse bool) error {
	dead := catalog.Query(r.Catalog, func(c *catalog.Catalog) []*catalog.Segment { return c.DeadSegments(0, r.Checkpoints.ReplayStart()) })
	if !r.Status.OutOfSpace() {
		dead = r.Pin.unpinned(dead)
	}
	dead = slices.DeleteFunc(dead, func(seg *catalog.Segment) bool { return time.Now().Before(r.problems[seg.Seq].retryAt) })
	if len(dead) == 0 {
		return nil
	}
	stillListed := slices.ContainsFunc(dead, r.Checkpoints.ListsAsLive)
	if stillListed && r.Checkpoints.Affordable(catalog.SizeOf(dead)) && !r.Status.OutOfSpace() {
		if err := r.Checkpoints.Publish(); errors.Is(err, disk.ErrFailed) {
			return err
		} else if err != nil {
			r.Status.Report(err)
		}
	}
	if r.Queue.HasUnsynced() {
		if err := r.Queue.Flush(); err != nil {
			return err
		}
	}
	if err := r.Marker.Flush(); err != nil {
		return err
	}
	for _, seg := range dead {
		damaged := r.problems[seg.Seq].damaged
		if err := r.remove(seg, reuse && !damaged && !r.Status.OutOfSpace()); errors.Is(err, disk.ErrFailed) {
			return err
		} else if err != nil {
			r.setProblem(seg.Seq, problem{damaged, time.Now().Add(removeRetry)})
			r.Status.Report(err)
		}
	}
	return nil
}

// remove is step 5 for one segment.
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
