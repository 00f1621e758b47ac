package engine

import (
	"errors"
	"fmt"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/files"
	"github.com/walstore/walstore/internal/format"
)

// abort deals with a failed commit. Its pages were never acknowledged, so they
// may be written again. It is never synced a second time: after a failed sync
// the kernel may have dropped the data and will report success.
func (c *committer) abort(err error) error {
	w := &c.writer
	touched, lostAcknowledged := w.touched, w.lostAcknowledged()
	w.rollBack()
	hopeless := lostAcknowledged || errors.Is(err, disk.ErrFailed)
	if hopeless {
		err = c.health.fail(err)
	}
	if touched == 0 {
		return err
	}
	if !hopeless {
		c.setFence(touched)
		fenceErr := c.fence()
		if fenceErr == nil {
			return err
		}
		if errors.Is(fenceErr, disk.ErrFailed) {
			err = errors.Join(err, fenceErr)
		}
	}
	return fmt.Errorf("%w; %w", err, ErrUnknownOutcome)
}

func (c *committer) setFence(segment uint64) {
	c.fenceIn = segment
	c.unfenced.Store(segment != 0)
}

// fence overwrites the start of a failed commit, which may be whole on disk,
// with an empty chunk of a new generation. The rest of that commit then chains
// to nothing. Until this succeeds nothing else is written.
func (c *committer) fence() error {
	w := &c.writer
	w.generation++
	w.begin(0, c.cat.Truncations)
	w.stay = true
	if c.fenceIn != w.file.Seq {
		w.rotate()
	}
	w.startChunk(format.ModeRecord, 1, nil)
	err := w.finish(true)
	if err == nil {
		c.setFence(0)
		// Readers in other processes learn from the mark that the commit is void.
		defer c.bells.marker.ring()
		return c.publish(workload{})
	}
	lostAcknowledged := w.lostAcknowledged()
	w.rollBack()
	passing := errors.Is(err, directio.ErrNoSpace) || files.Shortage(err)
	if lostAcknowledged || !passing {
		return c.health.fail(err)
	}
	return err
}
