package engine

import (
	"context"
	"fmt"
	"time"

	"github.com/walstore/walstore/internal/format"
)

// CheckWritable reports whether an append could be written now.
func (s *Store) CheckWritable(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if stalled := s.StalledFor(); stalled > 0 {
		return stallError(stalled)
	}
	t, err := s.queue.queueShared(reqProbe)
	if err != nil {
		return err
	}
	timeout := time.NewTimer(s.config.StallThreshold)
	defer timeout.Stop()
	select {
	case <-t.done:
		return t.err
	case <-timeout.C:
		return stallError(s.config.StallThreshold)
	case <-ctx.Done():
		return ctx.Err()
	}
}

func stallError(d time.Duration) error { return fmt.Errorf("writes have stalled for %v", d) }

// noteAppends remembers the size of a group whose appends failed, until some succeed.
// A vote that still fits on a full disk says nothing of them.
func (c *committer) noteAppends(group []*request, err error) {
	for _, r := range group {
		if r.kind != reqAppend || r.err != nil {
			continue
		}
		c.refusedBytes = 0
		if err != nil {
			c.refusedBytes = int64(min(workloadOf(group).bytes, maxGroupBytes))
		}
		return
	}
}

// probe tests that the commit that last failed, or else one page, could be written.
// All earlier commits are synced by now, so its write cannot swallow their errors.
// Its own failure loses nothing, and is therefore not recorded.
func (c *committer) probe() error {
	if c.health.reclaiming.Load() {
		return errReclaiming
	}
	w := &c.writer
	pages := 1
	if c.refusedBytes > 0 {
		pages = format.PagesFor(withOverhead(int(c.refusedBytes)))
	}
	if err := c.space.Probe(w.file, int64(w.page-w.base)*format.PageSize, int64(pages)*format.PageSize); err != nil {
		return fmt.Errorf("test write: %w", err)
	}
	c.refusedBytes = 0
	return nil
}
