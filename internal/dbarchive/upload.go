package dbarchive

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/walstore/walstore/internal/dbsource"
	"github.com/walstore/walstore/internal/meter"
)

const (
	// maxDelta is the raw size at which a delta ends, after the transaction that reaches it.
	maxDelta  = 64 << 20
	maxReason = 200
	// followerInterval is the least time between two requests of a follower.
	followerInterval = time.Second
)

var (
	// ErrNotLeader reports that the feed's Status.Leader is false.
	ErrNotLeader = errors.New("nothing was uploaded, since this node is not the leader or its database has no pages yet")

	errStopReading   = errors.New("the delta ends here")
	errNoTransaction = errors.New("there is no new transaction")
)

// Config is what an [Uploader] works with.
type Config struct {
	Bucket Bucket
	Feed   dbsource.Feed
	// Retention is how long a moment stays restorable.
	Retention time.Duration
	Now       func() time.Time
	Logger    hclog.Logger
}

// Uploader writes a database's archive. It has no goroutine: its owner calls Upload often, and
// Maintain after an upload. The two may run at the same time, so a long merge delays no upload.
type Uploader struct {
	Config
	store *catalogStore

	// uploading is a semaphore for adding to the end of the archive. It guards the next group.
	uploading chan struct{}
	// uploaded is the feed's status before the last complete upload. It is zero if there has
	// been none since this node became the leader.
	uploaded dbsource.Status
	// database is the feed's ID, once the archive has been seen to belong to it.
	database string
	// rivalSince is when another uploader was found to have begun a span that the feed does not continue.
	rivalSince time.Time
	// lookedUp is when releaseOnFollower last read the archive.
	lookedUp time.Time
	// unpublished is a span whose base is uploaded, and whose publication has failed.
	unpublished *newSpan

	// mu guards the next group.
	mu sync.Mutex
	// latest is the newest catalog that the feed is known to continue. It is nil on a follower.
	latest   *catalog
	progress Progress
	// broken says that the break which the archive has yet to record is counted in progress.
	broken bool

	// Only Maintain uses these. unreadable is the deltas that a merge has found damaged.
	swept      time.Time
	unreadable map[reference]bool
}

// Progress is what an uploader has achieved.
type Progress struct {
	// Position is the newest that is known to be archived, and Time when that was last confirmed.
	Position uint64
	Time     time.Time
	// Gaps counts the breaks that it has found.
	Gaps uint64
}

// NewUploader returns an uploader. It makes no request.
func NewUploader(c Config) *Uploader {
	return &Uploader{Config: c, store: &catalogStore{bucket: c.Bucket}, uploading: make(chan struct{}, 1), unreadable: make(map[reference]bool)}
}

// Progress returns what the uploader has achieved.
func (u *Uploader) Progress() Progress {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.progress
}

func (u *Uploader) lock(ctx context.Context) error {
	select {
	case u.uploading <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (u *Uploader) unlock() { <-u.uploading }

func (u *Uploader) latestCatalog() *catalog {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.latest
}

// confirm notes that the feed continues c.
func (u *Uploader) confirm(c *catalog) {
	position := c.newest().last().position
	u.Feed.Release(position)
	u.database, u.rivalSince, u.unpublished = c.newest().database, time.Time{}, nil
	u.mu.Lock()
	defer u.mu.Unlock()
	// Maintain may have published a later catalog since c was read.
	if u.latest == nil || c.sequence > u.latest.sequence || !c.sameEnd(u.latest) {
		u.latest = c
	}
	u.broken = false
	u.progress.Position, u.progress.Time = position, u.Now()
}

// Upload archives the transactions that have been committed, and reports whether there was
// anything to do. If there was not, it has made no request. With extendTime it records in any case that
// the archive is complete up to now. On a follower it fails with [ErrNotLeader].
func (u *Uploader) Upload(ctx context.Context, extendTime bool) (worked bool, err error) {
	if err := u.lock(ctx); err != nil {
		return false, err
	}
	defer u.unlock()
	status, err := u.Feed.Status()
	if err != nil {
		return false, err
	}
	if !status.Leader {
		u.releaseOnFollower(ctx, status)
		u.mu.Lock()
		defer u.mu.Unlock()
		u.uploaded, u.latest = dbsource.Status{}, nil
		return false, ErrNotLeader
	}
	if u.uploaded.Leader && status.Position == u.uploaded.Position && status.Breaks == u.uploaded.Breaks && !extendTime {
		return false, nil
	}
	for range maxRestarts {
		if err = u.upload(ctx, status, extendTime); !errors.Is(err, errOvertaken) {
			break
		}
	}
	if err != nil {
		u.uploaded = dbsource.Status{}
		return true, errors.Join(err, u.checkHeld(ctx, err))
	}
	u.uploaded = status
	return true, nil
}

// releaseOnFollower lets a follower free the frames that the leader has uploaded. It keeps the
// others in case it takes over, and so it does after an error.
func (u *Uploader) releaseOnFollower(ctx context.Context, status dbsource.Status) {
	if !status.WantsRelease || u.Now().Sub(u.lookedUp).Abs() < followerInterval {
		return
	}
	u.lookedUp = u.Now()
	// A request that hangs must not keep this node from taking over.
	ctx, cancel := context.WithTimeout(ctx, 5*followerInterval)
	defer cancel()
	id, _ := u.Feed.ID()
	if c, err := u.store.load(ctx); err == nil && len(c.spans) > 0 && !c.newest().ofAnother(id) {
		u.Feed.Release(c.newest().last().position)
	}
}

// checkHeld is called after an upload has failed with cause. It reports if the frames for the next
// one are gone, which would otherwise be unknown for as long as the storage is unreachable.
func (u *Uploader) checkHeld(ctx context.Context, cause error) error {
	c := u.latestCatalog()
	if c == nil || errors.Is(cause, ErrConflict) {
		return nil
	}
	err := u.Feed.Read(ctx, c.resumeState(), func(dbsource.Transaction) error { return errStopReading })
	if !errors.Is(err, dbsource.ErrBreak) {
		return nil
	}
	u.countBreak(err)
	return err
}

func (u *Uploader) countBreak(cause error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if !u.broken {
		u.broken = true
		u.progress.Gaps++
		meter.Count("archive.gaps", 1)
		u.Logger.Warn("the archive gets a gap, and goes on with a new base", "cause", cause)
	}
}

// upload brings the archive to at least the position of status.
func (u *Uploader) upload(ctx context.Context, status dbsource.Status, extendTime bool) error {
	position := status.Position
	id, err := u.Feed.ID()
	if err != nil {
		return err
	}
	begin := func(before *catalog, reason string) error {
		if err := u.beginSpan(ctx, before, id, reason); err != nil {
			return err
		}
		// The feed's image may be from an earlier moment than this call.
		c := u.latestCatalog()
		if c.newest().last().position >= position && !extendTime {
			return nil
		}
		_, err := u.catchUp(ctx, c, position, math.MaxUint64, extendTime)
		return err
	}
	c, err := u.store.load(ctx)
	switch {
	case err != nil:
		return err
	case len(c.spans) == 0:
		if err := u.store.requireConditionalWrites(ctx); err != nil {
			return err
		}
		if u.latestCatalog() != nil {
			u.countBreak(errors.New("the archive has vanished from the storage"))
		}
		return begin(c, "")
	case c.newest().ofAnother(id):
		if err := u.checkTakeover(c, id, status); err != nil {
			return err
		}
		const reason = "another database, or a restored copy, took the archive over"
		u.countBreak(errors.New(reason))
		return begin(c, reason)
	}
	c, err = u.catchUp(ctx, c, position, math.MaxUint64, extendTime)
	switch {
	case err == nil && c.newest().farAheadOf(u.Now()):
		err = errors.New("the clock went back by more than an hour")
	case err == nil && c.newest().database == "" && id != "":
		return u.nameSpan(ctx, c, id)
	case !errors.Is(err, dbsource.ErrBreak):
		return err
	case u.yieldsToRival(c):
		return fmt.Errorf("%w: a copy of this database has begun span %d", ErrConflict, c.newest().number)
	}
	u.countBreak(err)
	return begin(c, err.Error())
}

// catchUp appends deltas to c until it has the position atLeast, and with extendTime also the time of
// the call, or until the feed has no more. It takes no transaction after atMost.
// It returns the last catalog that it knows, also with an error.
func (u *Uploader) catchUp(ctx context.Context, c *catalog, atLeast, atMost uint64, extendTime bool) (*catalog, error) {
	called := u.Now().UnixNano()
	for {
		next, err := u.readDelta(ctx, c, atMost)
		if err != nil {
			return c, err
		}
		if next.found || extendTime {
			published, err := u.store.publish(ctx, c.epoch, next.appendTo(c))
			if err != nil {
				return c, err
			}
			c = published
		}
		u.confirm(c)
		hasPosition := next.last.position >= atLeast
		hasTime := !extendTime || c.newest().endTime >= called
		if !next.found || next.complete || hasPosition && hasTime {
			return c, nil
		}
	}
}

// newDelta is a delta that is uploaded and not yet published.
type newDelta struct {
	object
	// found says that there was a transaction, and so there is an object.
	found bool
	proof []byte
	// complete says that it has every transaction that was committed at endTime.
	complete bool
	endTime  int64
}

// readDelta uploads the transactions that follow c as one delta.
func (u *Uploader) readDelta(ctx context.Context, c *catalog, atMost uint64) (*newDelta, error) {
	next := &newDelta{endTime: u.Now().UnixNano()}
	var err error
	next.object, err = putObject(ctx, u.Bucket, kindDelta, c.epoch, func(w *objectWriter) error {
		before := c.newest().last()
		err := u.Feed.Read(ctx, c.resumeState(), func(t dbsource.Transaction) error {
			if t.Position > atMost || w.rawSize >= maxDelta {
				return errStopReading
			}
			s := stateOf(t.State, commitTime(t.Time, before.time, c.newest().endTime))
			if !s.follows(before) {
				return fmt.Errorf("%w: position %d does not follow %d", dbsource.ErrBreak, s.position, before.position)
			}
			before, next.proof = s, slices.Clone(t.Proof)
			return writeRecord(w, t.State, s.time, t.ReadPages)
		})
		next.complete = err == nil
		if err != nil && !errors.Is(err, errStopReading) {
			return err
		} else if w.records == 0 {
			return errNoTransaction
		}
		return nil
	})
	if errors.Is(err, errNoTransaction) {
		return next, nil
	}
	if err == nil {
		meter.Count("archive.deltas", 1)
	}
	next.found = true
	return next, err
}

func writeRecord(w *objectWriter, s dbsource.State, at int64, readPages func(dbsource.PageFunc) error) error {
	if len(s.Proof) > dbsource.MaxProof {
		return fmt.Errorf("position %d has a proof of %d bytes", s.Position, len(s.Proof))
	}
	if err := w.begin(stateOf(s, at)); err != nil {
		return err
	}
	if err := readPages(w.page); err != nil {
		return err
	}
	return w.end()
}

// appendTo returns the edit that adds the delta to an archive which ends like before.
func (n *newDelta) appendTo(before *catalog) edit {
	return func(c *catalog) error {
		if !c.sameEnd(before) {
			return errOvertaken
		}
		s := c.newest()
		if n.found {
			s.objects = append(slices.Clip(s.objects), n.object)
			s.endTime = max(s.endTime, n.last.time)
			c.proof = n.proof
			c.tail++
		}
		if n.complete {
			s.endTime = max(s.endTime, n.endTime)
		}
		return nil
	}
}
