package commit

import (
	"errors"
	"time"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/engine/background"
	"github.com/walstore/walstore/internal/files"
)

const (
	// markInterval is how far the tail mark may lag behind a commit.
	markInterval = 250 * time.Millisecond
	// fileCheckInterval paces the check that the store's files still exist.
	fileCheckInterval = 400 * time.Millisecond
)

// Start runs the two tasks that keep work off the path of a commit. One allocates space
// ahead of the writer. The other syncs unsynced commits, at least every syncInterval,
// and advances the tail mark.
func (q *Queue) Start(tasks *background.Group, syncInterval time.Duration) {
	preallocate := func() error { return q.preallocate(tasks) }
	tasks.Start(background.Task{Run: preallocate, Interval: background.Interval, Wake: q.committer.wakePreallocator})
	s := &syncer{queue: q}
	tasks.Start(background.Task{Run: s.run, Interval: min(markInterval, syncInterval), Wake: q.committer.wakeMarker})
}

func (q *Queue) preallocate(tasks *background.Group) error {
	for status := q.config.Status; !tasks.Stopping() && !status.OutOfSpace() && status.Failure() == nil; {
		did, err := q.config.Space.Prepare()
		if errors.Is(err, directio.ErrNoSpace) {
			return nil // No write has failed yet.
		}
		if !did || err != nil {
			return err
		}
	}
	return nil
}

// syncer is the state of the task that syncs and advances the tail mark.
type syncer struct {
	queue        *Queue
	filesChecked time.Time
}

// run also retries the overwriting of a failed commit, which any sync request does first.
func (s *syncer) run() error {
	q := s.queue
	if err := s.checkFiles(); err != nil {
		return err
	}
	behind := q.HasUnsynced() || q.AbortPending()
	if behind && q.config.Status.Failure() == nil {
		if err := q.Sync(); err != nil {
			return err
		}
	}
	return q.config.Marker.Flush()
}

// checkFiles fails the store if a file that it writes to was removed or replaced.
// Writes to the open file would go on succeeding, and no later Open would find them.
func (s *syncer) checkFiles() error {
	c := &s.queue.config
	if c.Status.Failure() != nil || time.Since(s.filesChecked) < fileCheckInterval {
		return nil
	}
	s.filesChecked = time.Now()
	if err := errors.Join(c.Space.CheckPresent(), c.Marker.CheckPresent()); errors.Is(err, files.ErrGone) {
		return c.Status.Fail(err)
	}
	return nil
}
