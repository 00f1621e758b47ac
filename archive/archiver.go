package archive

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/meter"
)

const (
	pollInterval = 250 * time.Millisecond
	maxBackoff   = time.Minute
)

// Archiver pushes a store in the background whenever it seals a segment. Use
// [walstore.WithSegmentAge] to bound how old the newest restore point can get.
//
// It never blocks an append. It keeps deleted segments on disk until they are
// uploaded, within [WithHoldLimit] and for as long as the disk has room.
type Archiver struct {
	archive *Archive
	store   *walstore.Store
	cancel  context.CancelFunc
	done    chan struct{}

	// mu guards the fields below it.
	mu     sync.Mutex
	pushed time.Time
	// err is the result of the latest push, retrying the failure that the running push is
	// retrying, and cleanupErr the result of the latest cleanup.
	err, retrying, cleanupErr error
}

// Lag is how far an archive is behind its store or its database.
type Lag struct {
	// Segments and Bytes count the sealed segments that are not uploaded yet. Age is the
	// age of the oldest of them. For a database, Bytes and Age describe transactions, and
	// Segments is 0.
	Segments int
	Bytes    int64
	Age      time.Duration
	// Skipped counts deleted segments that were freed without being uploaded. For a database
	// it counts the gaps that this archiver has found.
	Skipped uint64
	// Pushed is when a push last succeeded. Err is why the latest push failed, or why the
	// running one is retrying a request.
	Pushed time.Time
	Err    error
	// Cleanup is why expired objects could not be deleted after the last published point.
	// The archive is intact, but grows.
	Cleanup error
	// Position is the newest position of a database that this archiver knows to be archived.
	Position uint64
}

// Start begins archiving a store, which can have one archiver at a time. Stop it
// before closing the store.
func (a *Archive) Start(store *walstore.Store) *Archiver {
	ctx, cancel := context.WithCancel(context.Background())
	r := &Archiver{archive: a, store: store, cancel: cancel, done: make(chan struct{})}
	engine.ArchivalOf(store).Pin(0, a.holdLimit)
	go r.run(ctx)
	return r
}

func (r *Archiver) run(ctx context.Context) {
	defer close(r.done)
	for wait := pollInterval; ; {
		lag := r.Lag()
		meter.Gauge("archive.lagBytes", float32(lag.Bytes))
		if lag.Segments > 0 || lag.Pushed.IsZero() || lag.Err != nil {
			switch err := r.push(ctx); {
			case errors.Is(err, walstore.ErrClosed):
				return
			case errors.Is(err, ErrWALOnly):
				// No segment will be uploaded, so none is kept.
				engine.ArchivalOf(r.store).Pin(0, 0)
				wait = maxBackoff
			case err != nil:
				wait = min(2*wait, maxBackoff)
			default:
				wait = pollInterval
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(wait):
		}
	}
}

func (r *Archiver) push(ctx context.Context) error {
	ctx = context.WithValue(ctx, retryObserverKey{}, r.setter(&r.retrying))
	point, err := r.archive.pushWithRestarts(ctx, r.store, r.setter(&r.cleanupErr))
	r.mu.Lock()
	defer r.mu.Unlock()
	r.err, r.retrying = err, nil
	if err == nil && len(point.Segments) > 0 {
		r.pushed = time.Now()
		// The last segment was still active, so it must be kept for the next push.
		engine.ArchivalOf(r.store).Pin(point.Segments[len(point.Segments)-1].Sequence, r.archive.holdLimit)
	}
	return err
}

// setter returns a function that sets one of r's errors.
func (r *Archiver) setter(field *error) func(error) {
	return func(err error) {
		r.mu.Lock()
		defer r.mu.Unlock()
		*field = err
	}
}

// Lag returns how far the archive is behind.
func (r *Archiver) Lag() Lag {
	r.mu.Lock()
	defer r.mu.Unlock()
	b := engine.ArchivalOf(r.store).Backlog()
	lag := Lag{Segments: b.Segments, Bytes: b.Bytes, Skipped: b.Skipped, Pushed: r.pushed, Err: cmp.Or(r.retrying, r.err), Cleanup: r.cleanupErr}
	if b.Segments > 0 {
		lag.Age = time.Since(b.Oldest)
	}
	return lag
}

// Stop ends the background work and makes a last push, which ctx bounds. The store then
// frees the deleted segments that it kept for the archiver.
func (r *Archiver) Stop(ctx context.Context) error {
	r.cancel()
	<-r.done
	defer engine.ArchivalOf(r.store).Pin(0, 0)
	return r.push(ctx)
}
