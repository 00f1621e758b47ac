package archive

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"reflect"
	"sync"
	"time"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/dbarchive"
	"github.com/walstore/walstore/internal/dbsource"
	"github.com/walstore/walstore/internal/meter"
)

const (
	defaultUploadInterval    = 500 * time.Millisecond
	defaultDatabaseRetention = 7 * 24 * time.Hour
	// statusInterval is how often an idle archiver looks at its database, which needs no I/O.
	statusInterval = 100 * time.Millisecond
	// maxUploadBackoff is short, since the database holds its frames until the next attempt.
	maxUploadBackoff = 8 * time.Second
	// maxMaintenanceBackoff is long, since each attempt may upload the whole database.
	maxMaintenanceBackoff = 5 * time.Minute
)

// Database is a *libsql.Connector or a *replicated.Node.
type Database interface{ dbsource.Provider }

// DatabaseArchiver uploads a database's transactions in the background.
//
// It never blocks a commit. The database keeps the transactions that are not uploaded yet, within
// [WithHoldLimit]. Beyond that the archive gets a gap, and goes on with a new base image.
type DatabaseArchiver struct {
	archive *Archive
	// feed and uploader are nil if the feed could not be opened, and err then says why.
	feed     dbsource.Feed
	uploader *dbarchive.Uploader

	// cancel interrupts the background work, and closing stopping lets it finish.
	cancel   context.CancelFunc
	stopping chan struct{}
	// uploaded wakes the maintenance.
	uploaded chan struct{}
	// uploadsDone and maintenanceDone are closed when the two goroutines return.
	uploadsDone, maintenanceDone chan struct{}
	stopOnce                     sync.Once
	stopErr                      error

	// mu guards the fields below it.
	mu sync.Mutex
	// err is the result of the latest upload, retrying the failure that the running upload is
	// retrying, and maintenanceErr the latest failure to merge, expire or delete.
	err, retrying, maintenanceErr error
}

// StartDatabase begins a continuous backup of a database, which can have one archiver at a time.
// It uploads a base image and then every transaction, or goes on where the archive ends. In a
// cluster, start it on every node with the same URL: the leader uploads. Stop it before closing
// the database. [DatabaseArchiver.Lag] reports failures, which are also logged.
func (a *Archive) StartDatabase(db Database) *DatabaseArchiver {
	r := &DatabaseArchiver{archive: a}
	if v := reflect.ValueOf(db); !v.IsValid() || v.Kind() == reflect.Pointer && v.IsNil() {
		r.err = fmt.Errorf("%w: nil database", walstore.ErrInvalid)
	} else {
		r.feed, r.err = dbsource.Open(db, a.holdLimit)
	}
	if r.err != nil {
		meter.Count("archive.errors", 1)
		a.logger.Error("the database cannot be archived", "error", r.err)
		return r
	}
	retention := defaultDatabaseRetention
	if a.retentionSet {
		retention = a.keepFor
	}
	r.uploader = dbarchive.NewUploader(dbarchive.Config{Bucket: databaseBucket{a.bucket}, Feed: r.feed, Retention: retention, Now: time.Now, Logger: a.logger})
	r.stopping, r.uploaded = make(chan struct{}), make(chan struct{}, 1)
	r.uploadsDone, r.maintenanceDone = make(chan struct{}), make(chan struct{})
	ctx, cancel := context.WithCancel(context.Background())
	r.cancel = cancel
	go r.runUploads(ctx)
	go r.runMaintenance(ctx)
	go r.runGauges(ctx)
	return r
}

func (r *DatabaseArchiver) runUploads(ctx context.Context) {
	defer close(r.uploadsDone)
	interval := r.archive.uploadInterval
	for backoff := statusInterval; ; {
		began := time.Now()
		wait := min(interval, statusInterval)
		switch worked, err := r.upload(ctx, false); {
		case errors.Is(err, walstore.ErrClosed):
			r.cancel()
			return
		case err != nil && !errors.Is(err, dbarchive.ErrNotLeader):
			backoff = min(2*backoff, maxUploadBackoff)
			wait = backoff
		case worked:
			backoff, wait = statusInterval, interval-time.Since(began)
		default:
			backoff = statusInterval
		}
		select {
		case <-r.stopping:
			return
		case <-time.After(wait):
		}
	}
}

// upload makes one upload, and records its result.
func (r *DatabaseArchiver) upload(ctx context.Context, mark bool) (worked bool, err error) {
	ctx = context.WithValue(ctx, retryObserverKey{}, func(err error) { r.set(&r.retrying, err) })
	worked, err = r.uploader.Upload(ctx, mark)
	r.set(&r.retrying, nil)
	if err == nil || errors.Is(err, dbarchive.ErrNotLeader) {
		r.set(&r.err, nil)
	} else {
		meter.Count("archive.errors", 1)
		r.set(&r.err, err)
		r.archive.logger.Warn("the database's archive is falling behind", "error", err)
	}
	if worked && err == nil {
		select {
		case r.uploaded <- struct{}{}:
		default:
		}
	}
	return worked, err
}

// set sets one of r's errors.
func (r *DatabaseArchiver) set(field *error, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	*field = err
}

// runMaintenance maintains the archive after uploads, so that an idle database makes no requests.
func (r *DatabaseArchiver) runMaintenance(ctx context.Context) {
	defer close(r.maintenanceDone)
	for backoff := time.Second; ; {
		select {
		case <-r.uploaded:
		case <-r.stopping:
			return
		case <-ctx.Done():
			return
		}
		r.maintain(ctx)
		if r.Lag().Cleanup == nil {
			backoff = time.Second
			continue
		}
		backoff = min(2*backoff, maxMaintenanceBackoff)
		select {
		case <-time.After(backoff):
		case <-r.stopping:
		case <-ctx.Done():
		}
	}
}

// maintain maintains the archive once. A failure loses nothing, so it is only recorded.
func (r *DatabaseArchiver) maintain(ctx context.Context) {
	worked, err := r.uploader.Maintain(ctx)
	if worked {
		r.set(&r.maintenanceErr, err)
	}
	if err != nil && ctx.Err() == nil {
		meter.Count("archive.errors", 1)
		r.archive.logger.Warn("the database's archive could not be maintained, and grows", "error", err)
	}
}

// runGauges has a goroutine of its own, since the lag matters most while an upload hangs.
func (r *DatabaseArchiver) runGauges(ctx context.Context) {
	for running := true; running; {
		select {
		case <-ctx.Done():
			running = false
		case <-time.After(pollInterval):
		}
		lag := r.Lag()
		meter.Gauge("archive.lagBytes", float32(lag.Bytes))
		meter.Gauge("archive.lagSeconds", float32(lag.Age.Seconds()))
	}
}

// Lag returns how far the archive is behind. A follower in a cluster has no backlog.
func (r *DatabaseArchiver) Lag() Lag {
	r.mu.Lock()
	lag := Lag{Err: cmp.Or(r.retrying, r.err), Cleanup: r.maintenanceErr}
	r.mu.Unlock()
	if r.uploader == nil {
		return lag
	}
	progress := r.uploader.Progress()
	lag.Position, lag.Pushed, lag.Skipped = progress.Position, progress.Time, progress.Gaps
	if status, err := r.feed.Status(); err == nil && status.Leader {
		lag.Bytes = status.Bytes
		if !status.Oldest.IsZero() {
			lag.Age = max(0, time.Since(status.Oldest))
		}
	}
	return lag
}

// Sync uploads every transaction that has been committed, and records that the archive covers the
// time up to the call. In a cluster it fails on any node but the leader.
func (r *DatabaseArchiver) Sync(ctx context.Context) error {
	if r.uploader == nil {
		return r.Lag().Err
	}
	select {
	case <-r.stopping:
		return fmt.Errorf("the archiver is stopped: %w", walstore.ErrClosed)
	default:
	}
	_, err := r.upload(ctx, true)
	return err
}

// Stop finishes the background work and makes a last upload, all of which ctx bounds. The database
// keeps later transactions for the next archiver, within the hold limit and for a day of use. Further calls return the same result.
func (r *DatabaseArchiver) Stop(ctx context.Context) error {
	if r.uploader == nil {
		return r.Lag().Err
	}
	r.stopOnce.Do(func() {
		defer r.cancel()
		defer context.AfterFunc(ctx, r.cancel)()
		close(r.stopping)
		<-r.uploadsDone
		_, err := r.upload(ctx, true)
		if errors.Is(err, dbarchive.ErrNotLeader) {
			err = nil
		} else if err != nil {
			r.cancel()
		}
		<-r.maintenanceDone
		// Without this, a program that always runs only briefly would never merge.
		if err == nil {
			r.maintain(ctx)
		}
		r.stopErr = errors.Join(err, r.feed.Close())
	})
	return r.stopErr
}
