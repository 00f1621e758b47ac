package purge

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/crypt"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/engine/upkeep"
	"github.com/walstore/walstore/internal/files"
	"github.com/walstore/walstore/internal/format"
)

// Purger purges one store. Only one goroutine may run it at a time.
type Purger struct {
	// Upkeep gives access to the parts of the store, while it is paused.
	Upkeep *upkeep.Runner
	Marker *disk.Marker
	// Ring is the store's opened keyring, or nil in a clear store.
	Ring *crypt.Ring
	// Damaged is told of a live entry that cannot be read, so that it can be healed.
	Damaged func(*format.Damage)
}

// Run takes the steps of the package comment. If it fails with damage, it has done all the rest.
func (p *Purger) Run(ctx context.Context) error {
	u := p.Upkeep
	u.Purging.Store(true)
	defer u.Purging.Store(false)
	var wasActive uint64
	var old []uint64
	err := p.step(ctx, func() (err error) {
		wasActive = u.Catalog.Tip().Active.Seq
		old, err = p.sealOld()
		return err
	})
	if err != nil {
		return err
	}
	var damage error
	for _, seq := range old {
		sealedEarly := seq >= wasActive
		err := p.step(ctx, func() error { return p.cleanSegment(ctx, seq, sealedEarly) })
		if errors.Is(err, format.ErrCorrupt) {
			damage = cmp.Or(damage, err)
		} else if err != nil {
			return err
		}
	}
	return cmp.Or(p.step(ctx, p.cleanMetadata), damage)
}

// step runs do while upkeep is paused, unless the purge must end.
func (p *Purger) step(ctx context.Context, do func() error) error {
	defer p.Upkeep.Pause()()
	if err := p.interrupted(ctx); err != nil {
		return err
	}
	return do()
}

// interrupted returns why the purge must end, or nil.
func (p *Purger) interrupted(ctx context.Context) error {
	if p.Upkeep.Tasks.Stopping() {
		return disk.ErrClosed
	}
	return cmp.Or(ctx.Err(), p.Upkeep.Status.Failure())
}

// sealOld is steps 1 and 2. It returns the numbers of the old segments.
func (p *Purger) sealOld() (old []uint64, err error) {
	u := p.Upkeep
	// This needs no space, and may give the rest enough.
	if err := u.Reclaimer.DeleteDead(u.Checkpoints.ReplayStart()); err != nil {
		return nil, err
	}
	// Controls that only the tail mark holds go into the next commit. They can be
	// obsolete already, so that commit must be in an old segment.
	if len(p.Marker.Current().Spilled) > 0 {
		if err := u.Queue.Rotate(); err != nil {
			return nil, err
		}
	}
	if err := u.Queue.DiscardSpares(); err != nil {
		return nil, err
	}
	u.Catalog.View(func(c *catalog.Catalog) {
		for _, seg := range c.Segments {
			old = append(old, seg.Seq)
		}
	})
	// A segment without chunks can have the remains of a torn write. It takes two rotations.
	for u.Catalog.Tip().Active.Seq == old[len(old)-1] {
		if err := u.Queue.Rotate(); err != nil {
			return nil, err
		}
	}
	return old, u.Checkpoints.Publish()
}

// cleanSegment is step 3 for one old segment. sealedEarly says that this purge has sealed it.
func (p *Purger) cleanSegment(ctx context.Context, seq uint64, sealedEarly bool) error {
	u := p.Upkeep
	// The fields of a sealed segment change only while upkeep runs.
	seg := catalog.Query(u.Catalog, func(c *catalog.Catalog) *catalog.Segment { return c.Segment(seq) })
	if seg == nil {
		return nil // Upkeep has deleted it.
	}
	if use, live := u.Catalog.Usage()[seq]; live {
		obsolete, err := p.hasObsolete(ctx, seg)
		if err != nil {
			return err
		}
		// A retention would count a short segment like a full one, so each purge would cost it one.
		shortensRetention := sealedEarly && catalog.Query(u.Catalog, func(c *catalog.Catalog) bool { return c.CountingSegments > 0 })
		if !obsolete && !shortensRetention {
			return u.Dir.EraseUnused(seg)
		}
		if err := p.checkRoom(seq, int64(use.Cost)); err != nil {
			return err
		}
		if err := p.empty(ctx, seq); err != nil {
			return err
		}
	}
	return u.Reclaimer.DeleteDead(seq + 1)
}

// checkRoom refuses copies that would fill the volume, and so make appends fail.
func (p *Purger) checkRoom(seq uint64, need int64) error {
	u := p.Upkeep
	free, known := files.FreeSpace(u.Dir.FS, u.Dir.Path)
	if room := free + u.Space.Unclaimed(); known && room < need {
		return fmt.Errorf("%w: the live entries of %s take %d bytes, and the volume has room for %d", directio.ErrNoSpace, disk.SegmentName(seq), need, room)
	}
	return nil
}

// empty moves all live entries out of a segment. One pass leaves out a log whose entries
// were deleted under it.
func (p *Purger) empty(ctx context.Context, seq uint64) error {
	u := p.Upkeep
	stop := func() bool { return p.interrupted(ctx) != nil }
	for len(u.Queue.LogsIn(seq)) > 0 {
		err := u.MoveEntriesUntil(seq, stop)
		if found, damaged := format.AsDamage(err); damaged {
			u.Reclaimer.NoteDamaged(seq)
			p.Damaged(found)
		}
		if err := cmp.Or(err, p.interrupted(ctx)); err != nil {
			return err
		}
	}
	return nil
}

// cleanMetadata is step 4.
func (p *Purger) cleanMetadata() error {
	u := p.Upkeep
	manifest, err := u.Checkpoints.PublishInNewManifest()
	if err != nil {
		return err
	}
	if err := p.Marker.EraseOld(); err != nil {
		return err
	}
	listed := make(map[uint64]bool)
	var active uint64
	u.Catalog.View(func(c *catalog.Catalog) {
		active = c.Active().Seq
		for _, seg := range c.Segments {
			listed[seg.Seq] = true
		}
	})
	if err := u.Dir.RemoveUnneeded(manifest, func(seq uint64) bool { return listed[seq] || seq > active }); err != nil {
		return err
	}
	return u.Dir.Sync()
}
