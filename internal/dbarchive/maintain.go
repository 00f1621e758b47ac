package dbarchive

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"github.com/walstore/walstore/internal/dbsource"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/meter"
)

const (
	sweepInterval = time.Hour
	// maxMerges bounds one call of Maintain, so that a backlog of merges does not delay a base.
	maxMerges = 16
)

// Maintain adds a base, expires chains, merges deltas and deletes objects, as far as each is
// due. It reports whether any was, and otherwise has made no request. Its failures lose nothing, and
// one step's failure does not stop the others. Calls must not overlap.
func (u *Uploader) Maintain(ctx context.Context) (worked bool, err error) {
	c := u.latestCatalog()
	if c == nil {
		return false, nil
	}
	var failures []error
	step := func(what string, run func() (*catalog, error)) bool {
		published, err := run()
		// The next upload deals with another uploader, and with a break.
		if err != nil && !errors.Is(err, errOvertaken) && !errors.Is(err, dbsource.ErrBreak) {
			failures = append(failures, fmt.Errorf("%s: %w", what, err))
		}
		if err != nil || published == nil {
			return false
		}
		c, worked = published, true
		u.noteMaintained(c)
		return true
	}
	if c.newest().needsBase(u.Now(), u.Retention, u.unreadable) {
		step("upload a base", func() (*catalog, error) { return u.addBase(ctx) })
	}
	step("expire", func() (*catalog, error) { return u.expire(ctx, c) })
	for range maxMerges {
		if !step("merge", func() (*catalog, error) { return u.merge(ctx, c) }) {
			break
		}
	}
	step("delete", func() (*catalog, error) { return nil, u.deleteDropped(ctx) })
	if u.swept.IsZero() || u.Now().Sub(u.swept).Abs() >= sweepInterval {
		u.swept = u.Now()
		step("sweep", func() (*catalog, error) { return u.sweep(ctx, c) })
	}
	return worked || len(failures) > 0, errors.Join(failures...)
}

// noteMaintained makes c the latest catalog, if it is a newer one that ends in the same state.
func (u *Uploader) noteMaintained(c *catalog) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.latest != nil && c.sequence > u.latest.sequence && c.sameEnd(u.latest) {
		u.latest = c
	}
}

// expire publishes the archive without its expired chains. It returns nil if before has none.
func (u *Uploader) expire(ctx context.Context, before *catalog) (*catalog, error) {
	now := u.Now()
	if !before.clone().expire(now, u.Retention) {
		return nil, nil
	}
	return u.store.publish(ctx, before.epoch, func(c *catalog) error {
		if !u.owns(c) || !c.expire(now, u.Retention) {
			return errOvertaken
		}
		c.rewriteManifest()
		return nil
	})
}

// merge replaces some deltas by one with the same transactions. It returns nil if none are due.
func (u *Uploader) merge(ctx context.Context, c *catalog) (*catalog, error) {
	for i := range c.spans {
		s := &c.spans[i]
		if from, to := s.nextMerge(s == c.newest(), u.unreadable); to > 0 {
			return u.mergeDeltas(ctx, c.epoch, s.number, s.objects[from-1].last, s.objects[from:to])
		}
	}
	return nil, nil
}

func (u *Uploader) mergeDeltas(ctx context.Context, epoch, spanNumber uint32, start state, parts []object) (*catalog, error) {
	var failed reference
	merged, err := putObject(ctx, u.Bucket, kindDelta, epoch, func(w *objectWriter) error {
		before := start
		for _, part := range parts {
			if err := u.copyDelta(ctx, part, before, w); err != nil {
				failed = part.reference
				return err
			}
			before, w.level = part.last, max(w.level, part.level+1)
		}
		return nil
	})
	if errors.Is(err, format.ErrCorrupt) {
		if err = u.store.unlessDropped(ctx, failed, err); errors.Is(err, format.ErrCorrupt) {
			u.unreadable[failed] = true
		}
	}
	if err != nil {
		return nil, err
	}
	meter.Count("archive.merges", 1)
	return u.store.publish(ctx, epoch, func(c *catalog) error {
		s := c.span(spanNumber)
		if s == nil {
			return errOvertaken
		}
		from := slices.Index(s.objects, parts[0])
		to := from + len(parts)
		if from < 0 || to > len(s.objects) || !slices.Equal(s.objects[from:to], parts) {
			return errOvertaken
		}
		s.objects = slices.Concat(s.objects[:from], []object{merged}, s.objects[to:])
		c.rewriteManifest()
		return nil
	})
}

func (u *Uploader) copyDelta(ctx context.Context, o object, before state, w *objectWriter) error {
	body, err := u.store.open(ctx, o.reference)
	if err != nil {
		return err
	}
	defer body.Close()
	return readObject(ctx, body, o, before, func(int) {}, w)
}

// deleteDropped stops at the first failure, and leaves the rest to a sweep.
func (u *Uploader) deleteDropped(ctx context.Context) error {
	for _, ref := range u.store.takeDropped() {
		if err := u.remove(ctx, ref.name()); err != nil {
			return err
		}
	}
	return nil
}

func (u *Uploader) remove(ctx context.Context, name string) error {
	if err := u.Bucket.Remove(ctx, name); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%s: %w", name, err)
	}
	return nil
}

// sweep deletes the objects and the unfinished uploads that failures and kills have left behind.
func (u *Uploader) sweep(ctx context.Context, before *catalog) (*catalog, error) {
	names, err := u.Bucket.List(ctx)
	if err != nil {
		return nil, err
	}
	unfinished, listErr := u.Bucket.Unfinished(ctx)
	needed := before.names()
	// garbage is true only of what can never be published, once the epoch after before's has begun.
	garbage := func(name string) bool {
		epoch, ours := epochOf(name)
		return ours && epoch <= before.epoch && !needed[name]
	}
	if len(unfinished) == 0 && !slices.ContainsFunc(names, garbage) {
		return nil, listErr
	}
	c, err := u.nextEpoch(ctx, before.epoch)
	if err != nil {
		return nil, err
	}
	u.noteMaintained(c)
	needed = c.names()
	for _, name := range names {
		if garbage(name) {
			if err := u.remove(ctx, name); err != nil {
				return nil, err
			}
		}
	}
	for _, upload := range unfinished {
		if epoch, ours := epochOf(upload.Name); ours && epoch < c.epoch {
			if err := upload.Abort(ctx); err != nil && !errors.Is(err, fs.ErrNotExist) {
				return nil, fmt.Errorf("abort an upload of %s: %w", upload.Name, err)
			}
		}
	}
	return c, listErr
}

// nextEpoch ends an epoch. It waits for this uploader's own upload, which would be wasted.
func (u *Uploader) nextEpoch(ctx context.Context, epoch uint32) (*catalog, error) {
	if err := u.lock(ctx); err != nil {
		return nil, err
	}
	defer u.unlock()
	return u.store.publish(ctx, epoch, func(c *catalog) error {
		if !u.owns(c) {
			return errOvertaken
		}
		c.epoch++
		return nil
	})
}
