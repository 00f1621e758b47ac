package engine

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/files"
)

const (
	// markInterval is how far the tail mark may lag behind a commit.
	markInterval = 250 * time.Millisecond
	// choreInterval paces what depends on time, and retries after a failure.
	choreInterval = time.Second
	// presenceInterval paces the check that the store's files are still there.
	presenceInterval = 400 * time.Millisecond
)

// bell wakes a goroutine. Rings that it has not yet heard count as one.
type bell chan struct{}

func (b bell) ring() {
	select {
	case b <- struct{}{}:
	default:
	}
}

// bells wake the goroutines that follow commits.
type bells struct{ preparer, marker, janitor bell }

func newBells() bells { return bells{make(bell, 1), make(bell, 1), make(bell, 1)} }

// crew is goroutines that stop together.
type crew struct {
	health  *health
	quit    chan struct{}
	running sync.WaitGroup
}

func newCrew(h *health) *crew { return &crew{health: h, quit: make(chan struct{})} }

// duty is what one goroutine does at each tick and ring.
type duty struct {
	task     func() error
	interval time.Duration
	wake     bell
	// eager keeps listening on a full disk, where the bell brings the deletion that ends it.
	eager bool
}

// start repeats a duty. After a failure it ignores the bell until the next tick,
// so that a bad disk is not hammered.
func (c *crew) start(d duty) {
	c.running.Go(func() {
		ticker := time.NewTicker(max(d.interval, time.Millisecond))
		defer ticker.Stop()
		for listen := d.wake; ; {
			select {
			case <-c.quit:
				return
			case <-ticker.C:
			case <-listen:
			}
			listen = d.wake
			err := d.task()
			if err == nil || errors.Is(err, disk.ErrClosed) {
				continue
			}
			c.health.note(err)
			if !d.eager || !errors.Is(err, directio.ErrNoSpace) {
				listen = nil
			}
		}
	})
}

func (c *crew) stopping() bool {
	select {
	case <-c.quit:
		return true
	default:
		return false
	}
}

func (c *crew) stop() {
	close(c.quit)
	c.running.Wait()
}

// preparer readies room ahead of the writer.
type preparer struct {
	space  *disk.Space
	health *health
	crew   *crew
}

func (p preparer) prepare() error {
	for !p.crew.stopping() && !p.health.outOfRoom() && p.health.refusal() == nil {
		did, err := p.space.Prepare()
		if errors.Is(err, directio.ErrNoSpace) {
			return nil // Running out of room early is no failure of any write.
		}
		if !did || err != nil {
			return err
		}
	}
	return nil
}

// follower keeps the syncs and the tail mark close behind the commits.
type follower struct {
	cat      *catalog.Catalog
	space    *disk.Space
	marker   *disk.Marker
	queue    *queue
	health   *health
	unfenced *atomic.Bool
	// foundFiles is when the store's files were last found in place.
	foundFiles time.Time
}

// follow syncs what was written without a sync, voids a failed commit that is
// still on disk, and moves the tail mark.
func (f *follower) follow() error {
	if err := f.checkFiles(); err != nil {
		return err
	}
	behind := hasUnsynced(f.cat, f.marker) || f.unfenced.Load()
	if behind && f.health.refusal() == nil {
		if err := f.queue.sync(); err != nil {
			return err
		}
	}
	return f.marker.Flush()
}

// checkFiles fails the store if what it writes to has lost its name. Writes
// would go on succeeding there, and no later Open would find them.
func (f *follower) checkFiles() error {
	if f.health.refusal() != nil || time.Since(f.foundFiles) < presenceInterval {
		return nil
	}
	f.foundFiles = time.Now()
	if err := errors.Join(f.space.Present(), f.marker.Present()); errors.Is(err, files.ErrGone) {
		return f.health.fail(err)
	}
	return nil
}

// hasUnsynced reports whether the catalog may show what is not durable yet.
func hasUnsynced(cat *catalog.Catalog, marker *disk.Marker) bool {
	cat.RLock()
	shown := cat.Sequence
	cat.RUnlock()
	return marker.Current().Sequence < shown
}
