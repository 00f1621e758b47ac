package archive

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"time"
)

const (
	// An object that no manifest names may belong to a push in progress. It is
	// deleted after orphanAge, and reused by a push only in the first half of that.
	orphanAge = 24 * time.Hour
	// An unfinished upload that is younger than rivalAge may be another push's.
	rivalAge = time.Hour
	// maxSweepFailures keeps a bucket that denies every deletion from costing
	// each push a request for every object that ever expired.
	maxSweepFailures = 5
)

// sweep is the cleaning that goes with one push. Its failures only cost room, so
// they are reported and do not fail the push.
type sweep struct {
	bucket bucket
	// spared is the unfinished uploads that may still be in progress.
	spared []partial
	// The two take different permissions, so neither's failures stop the other.
	aborts, deletions chore
}

// before makes room for the wanted objects, by aborting the uploads that no push
// can still be waiting for.
func (s *sweep) before(ctx context.Context, wanted map[string]bool, present map[string]object) {
	uploads, err := s.bucket.unfinished(ctx)
	s.aborts.try("list unfinished uploads", func() error { return err })
	for _, p := range uploads {
		age := time.Since(p.began)
		_, exists := present[p.name]
		switch {
		case !ownName.MatchString(p.name):
		case age > orphanAge, wanted[p.name] && age > rivalAge, exists && !wanted[p.name]:
			s.abort(ctx, p)
		default:
			s.spared = append(s.spared, p)
		}
	}
}

// after removes what is of no use now that m has replaced old. A push whose
// upload is aborted here starts again, and finds the object.
func (s *sweep) after(ctx context.Context, m, old *manifest, present map[string]object) {
	keep := m.objects()
	had := old.objects()
	for name, o := range present {
		expired := had[name] || time.Since(o.modified) > orphanAge
		if ownName.MatchString(name) && !keep[name] && expired {
			s.deletions.try("delete "+name, func() error { return s.bucket.remove(ctx, name) })
		}
	}
	for _, p := range s.spared {
		if keep[p.name] {
			s.abort(ctx, p)
		}
	}
}

func (s *sweep) abort(ctx context.Context, p partial) {
	s.aborts.try("abort an upload of "+p.name, func() error { return s.bucket.abort(ctx, p) })
}

func (s *sweep) err() error { return errors.Join(s.deletions.failure, s.aborts.failure) }

// chore is steps of one kind, which are skipped once too many have failed.
type chore struct {
	failures int
	failure  error // the latest
}

func (c *chore) try(what string, step func() error) {
	if c.failures == maxSweepFailures {
		return
	}
	if err := step(); err != nil && !errors.Is(err, fs.ErrNotExist) {
		c.failures++
		c.failure = fmt.Errorf("%s: %w", what, err)
	}
}
