package commit

import (
	"context"
	"fmt"
	"time"

	"github.com/walstore/walstore/internal/format"
)

// Probe reports whether an append could be written now. It gives up after timeout.
func (q *Queue) Probe(ctx context.Context, timeout time.Duration) error {
	f, err := q.queueShared(reqProbe)
	if err != nil {
		return err
	}
	select {
	case <-f.done:
		return f.err
	case <-time.After(timeout):
		return StallError(timeout)
	case <-ctx.Done():
		return ctx.Err()
	}
}

// StallError is the error of a probe while a write has hung for that long.
func StallError(d time.Duration) error { return fmt.Errorf("writes have stalled for %v", d) }

// noteAppends records the size of a group whose appends failed, and clears it when
// appends succeed. Other requests do not count: a vote may still fit on a disk that is
// too full for entries.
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
	if c.config.Status.Reclaiming.Load() {
		return errReclaiming
	}
	w := &c.writer
	pages := 1
	if c.refusedBytes > 0 {
		pages = format.PagesFor(withOverhead(int(c.refusedBytes)))
	}
	if err := c.config.Space.Probe(w.file, int64(w.page-w.base)*format.PageSize, int64(pages)*format.PageSize); err != nil {
		return fmt.Errorf("test write: %w", err)
	}
	c.refusedBytes = 0
	return nil
}
