package archive

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"time"
)

const (
	// An object that no manifest names may belong to a push in progress. It is deleted
	// after orphanAge. A push reuses it only in the first half of that time, so that it is
	// not deleted before that push publishes.
	orphanAge = 24 * time.Hour
	// A pending upload that is younger than abandonedUploadAge may belong to a running
	// push.
	abandonedUploadAge = time.Hour
	// maxCleanupFailures ends the attempts of one push. On a bucket that denies deletions,
	// each push would otherwise send a request for every object that ever expired.
	maxCleanupFailures = 5
)

// cleanup deletes expired objects and abandoned uploads during one push. Its failures only
// waste space, so they are reported and do not fail the push.
type cleanup struct {
	bucket bucket
	// inProgress is the pending uploads that may belong to another running push.
	inProgress []pendingUpload
	// These need different permissions, so the failures of one do not stop the other.
	aborts, deletions failureLimiter
}

// knownAge returns the age of an upload or an object, or 0 if the storage did not say when it was
// made. SeaweedFS lists uploads in that way.
func knownAge(made time.Time) time.Duration {
	if made.Unix() <= 0 {
		return 0
	}
	return time.Since(made)
}

// beforeUpload aborts the pending uploads that no push can still be working on. wanted is
// the objects that this push will upload, and present those in the bucket.
func (c *cleanup) beforeUpload(ctx context.Context, wanted map[string]bool, present map[string]object) {
	uploads, err := c.bucket.pendingUploads(ctx)
	c.aborts.try("list unfinished uploads", func() error { return err })
	for _, p := range uploads {
		age := knownAge(p.began)
		_, exists := present[p.name]
		switch {
		case !validName.MatchString(p.name):
		case age > orphanAge, wanted[p.name] && age > abandonedUploadAge, exists && !wanted[p.name]:
			c.abort(ctx, p)
		default:
			c.inProgress = append(c.inProgress, p)
		}
	}
}

// afterPublish deletes the objects that are not needed now that m has replaced old, and
// aborts other uploads of the objects that m has. A push whose upload is aborted starts
// again, and finds the object complete.
func (c *cleanup) afterPublish(ctx context.Context, m, old *manifest, present map[string]object) {
	keep := m.objects()
	had := old.objects()
	for name, o := range present {
		expired := had[name] || knownAge(o.modified) > orphanAge
		if validName.MatchString(name) && !keep[name] && expired {
			c.deletions.try("delete "+name, func() error { return c.bucket.remove(ctx, name) })
		}
	}
	for _, p := range c.inProgress {
		if keep[p.name] {
			c.abort(ctx, p)
		}
	}
}

func (c *cleanup) abort(ctx context.Context, p pendingUpload) {
	c.aborts.try("abort an upload of "+p.name, func() error { return c.bucket.abort(ctx, p) })
}

func (c *cleanup) err() error { return errors.Join(c.deletions.failure, c.aborts.failure) }

// failureLimiter runs steps of one kind, and skips them once maxCleanupFailures have
// failed.
type failureLimiter struct {
	failures int
	failure  error // the latest
}

func (f *failureLimiter) try(what string, step func() error) {
	if f.failures == maxCleanupFailures {
		return
	}
	if err := step(); err != nil && !errors.Is(err, fs.ErrNotExist) {
		f.failures++
		f.failure = fmt.Errorf("%s: %w", what, err)
	}
}
