package dbarchive

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/walstore/walstore/internal/dbsource"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/meter"
)

// putBase uploads an image, as the state at the given time.
func (u *Uploader) putBase(ctx context.Context, image dbsource.Image, epoch uint32, at int64) (object, error) {
	s := image.State()
	base, err := putObject(ctx, u.Bucket, kindBase, epoch, func(w *objectWriter) error {
		var pages uint32
		var sum uint64
		err := writeRecord(w, s, at, func(write dbsource.PageFunc) error {
			return image.ReadPages(ctx, func(number uint32, data []byte) error {
				if pages++; number != pages {
					return fmt.Errorf("the image has page %d in place of page %d", number, pages)
				}
				if err := write(number, data); err != nil {
					return err
				}
				sum += dbsource.HashPage(number, data)
				return nil
			})
		})
		if err == nil && (pages != s.Pages || s.Checksum != 0 && s.Checksum != sum) {
			return fmt.Errorf("%w: the database at position %d does not match its checksum", format.ErrCorrupt, s.Position)
		}
		w.last.checksum = sum
		return err
	})
	base.startTime = u.Now().UnixNano()
	if err == nil {
		meter.Count("archive.bases", 1)
	}
	return base, err
}

// newSpan is a span whose base is uploaded. It can be published in an archive that ends like before.
type newSpan struct {
	span
	proof  []byte
	before *catalog
	// overlaps says that it begins before the span that it follows ends. See clock.go.
	overlaps bool
}

// beginSpan starts a span after those of before.
func (u *Uploader) beginSpan(ctx context.Context, before *catalog, database, reason string) (err error) {
	next := u.unpublished
	reused := next != nil && next.before.epoch == before.epoch && next.before.sameEnd(before)
	if !reused {
		if next, err = u.putSpan(ctx, before, database, reason); err != nil {
			return err
		}
		u.unpublished = next
	}
	c, err := u.store.publish(ctx, before.epoch, func(c *catalog) error {
		if !c.sameEnd(before) {
			return errOvertaken
		}
		// Another uploader may have extended the earlier span's time meanwhile.
		if len(c.spans) > 0 && !next.overlaps {
			c.newest().endTime = min(c.newest().endTime, next.endTime-1)
		}
		c.spans, c.proof = append(c.spans, next.span), next.proof
		c.rewriteManifest()
		return nil
	})
	if err != nil {
		return err
	}
	u.confirm(c)
	if reused {
		// That base may be old, so the upload starts again to add what has followed it.
		return errOvertaken
	}
	return nil
}

// putSpan uploads an image as the base of a new span.
func (u *Uploader) putSpan(ctx context.Context, before *catalog, database, reason string) (*newSpan, error) {
	image, err := u.Feed.Image(ctx)
	if err != nil {
		return nil, err
	}
	s := &newSpan{before: before, proof: slices.Clone(image.State().Proof)}
	s.span = span{number: 1, database: database, reason: printable(reason), endTime: image.State().Time.UnixNano()}
	if len(before.spans) > 0 {
		previous := before.newest()
		s.number, s.overlaps = previous.number+1, previous.farAheadOf(image.State().Time)
		if !s.overlaps {
			s.endTime = max(s.endTime, previous.endTime+1)
		}
	}
	base, err := u.putBase(ctx, image, before.epoch, s.endTime)
	s.objects = []object{base}
	return s, closeImage(image, err)
}

// printable makes a text fit for one line of a terminal.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return ' '
	}, text[:min(len(text), maxReason)])
}

// closeImage closes an image, and returns err or else the error of that.
func closeImage(image dbsource.Image, err error) error {
	if closeErr := image.Close(); err == nil {
		return closeErr
	}
	return err
}

// addBase begins a new chain in the newest span. Uploads go on meanwhile.
func (u *Uploader) addBase(ctx context.Context) (*catalog, error) {
	image, before, err := u.imageAtEnd(ctx)
	if err != nil {
		return nil, err
	}
	end := before.newest().last()
	base, err := u.putBase(ctx, image, before.epoch, end.time)
	if err = closeImage(image, err); err != nil {
		return nil, err
	}
	if end.checksum != 0 && end.checksum != base.last.checksum {
		return nil, fmt.Errorf("%w: the database at position %d differs from its archive", format.ErrCorrupt, end.position)
	}
	return u.store.publish(ctx, before.epoch, func(c *catalog) error {
		s := c.span(before.newest().number)
		if s == nil {
			return errOvertaken
		}
		at := slices.IndexFunc(s.objects, func(o object) bool { return o.last.position > end.position })
		if at < 0 {
			at = len(s.objects)
		}
		// Another uploader may have merged across this position, or added a base of its own.
		if at == 0 || s.objects[at-1].kind != kindDelta || s.objects[at-1].last.position != end.position {
			return errOvertaken
		}
		s.objects = slices.Concat(s.objects[:at], []object{base}, s.objects[at:])
		c.rewriteManifest()
		return nil
	})
}

// imageAtEnd opens an image, and makes the archive end exactly in its state. Reading the feed
// after opening the image proves that the image belongs to the newest span.
func (u *Uploader) imageAtEnd(ctx context.Context) (dbsource.Image, *catalog, error) {
	if err := u.lock(ctx); err != nil {
		return nil, nil, err
	}
	defer u.unlock()
	c, err := u.store.load(ctx)
	if err != nil {
		return nil, nil, err
	}
	if !u.owns(c) {
		return nil, nil, errOvertaken
	}
	image, err := u.Feed.Image(ctx)
	if err != nil {
		return nil, nil, err
	}
	position := image.State().Position
	c, err = u.catchUp(ctx, c, position, position, false)
	if err == nil && c.newest().last().position != position {
		err = errOvertaken
	}
	if err != nil {
		return nil, nil, closeImage(image, err)
	}
	return image, c, nil
}

// owns reports whether c ends in the span that this uploader is writing.
func (u *Uploader) owns(c *catalog) bool {
	mine := u.latestCatalog()
	return mine != nil && len(c.spans) > 0 && c.newest().number == mine.newest().number
}
