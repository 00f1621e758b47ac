package commit

import (
	"errors"
	"fmt"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/files"
	"github.com/walstore/walstore/internal/format"
)

// abort takes back a commit that failed with err, and returns the error for its
// callers. The package's documentation explains the steps.
func (c *committer) abort(err error) error {
	w := &c.writer
	touched, lostAcknowledged := w.touched, w.lostAcknowledged()
	w.rollBack()
	fatal := lostAcknowledged || errors.Is(err, disk.ErrFailed)
	if fatal {
		err = c.config.Status.Fail(err)
	}
	if touched == 0 {
		return err
	}
	if !fatal {
		c.setAborted(touched)
		overwriteErr := c.overwriteAborted()
		if overwriteErr == nil {
			return err
		}
		if errors.Is(overwriteErr, disk.ErrFailed) {
			err = errors.Join(err, overwriteErr)
		}
	}
	return fmt.Errorf("%w; %w", err, ErrUnknownOutcome)
}

func (c *committer) setAborted(segment uint64) {
	c.abortedIn = segment
	c.abortPending.Store(segment != 0)
}

// overwriteAborted overwrites the start of a failed commit with an empty chunk of a new
// generation. Nothing else is written until this has succeeded.
func (c *committer) overwriteAborted() error {
	w := &c.writer
	w.generation++
	w.begin(0, c.truncations)
	w.noRotate = true
	if c.abortedIn != w.file.Seq {
		w.rotate()
	}
	w.startChunk(format.ModeRecord, 1, nil)
	err := w.finish(true)
	if err == nil {
		c.setAborted(0)
		// A read-only store may have seen the commit. It learns of the new generation
		// from the tail mark.
		defer c.wakeMarker.Notify()
		return c.publish(workload{})
	}
	lostAcknowledged := w.lostAcknowledged()
	w.rollBack()
	transient := errors.Is(err, directio.ErrNoSpace) || files.IsResourceShortage(err)
	if lostAcknowledged || !transient {
		return c.config.Status.Fail(err)
	}
	return err
}
