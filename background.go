package walstore

import (
	"errors"
	"sync"
	"time"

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

// crew is goroutines that stop together.
type crew struct {
	quit    chan struct{}
	running sync.WaitGroup
}

func (c *crew) stop() {
	close(c.quit)
	c.running.Wait()
}

// background is a store's five goroutines. They are separate so that none waits
// behind another's I/O, least of all the one that reports a hung disk.
type background struct {
	wakePreparer, wakeMarker, wakeJanitor bell
	// work stops when Close begins, and watch when it ends.
	work, watch crew
	// sincePrepare is what the leader wrote since it last woke the preparer.
	sincePrepare int64
	// foundFiles is when the marker last found the store's files in place.
	foundFiles time.Time
}

func (b *background) initBackground() {
	b.wakePreparer, b.wakeMarker, b.wakeJanitor = make(bell, 1), make(bell, 1), make(bell, 1)
	b.work.quit, b.watch.quit = make(chan struct{}), make(chan struct{})
}

func (s *Store) startBackground() {
	chores := choreInterval
	if s.segmentAge > 0 {
		chores = min(chores, s.segmentAge/4)
	}
	s.repeat(&s.work, choreInterval, s.wakePreparer, s.prepareSpace)
	s.repeat(&s.work, min(markInterval, s.syncInterval), s.wakeMarker, s.syncAndMark)
	s.repeat(&s.work, chores, s.wakeJanitor, s.janitor.chores)
	s.repeat(&s.watch, metricsInterval, nil, s.sendMetrics)
	s.repeat(&s.watch, min(choreInterval, s.stallThreshold/4), nil, (&watchdog{s: s}).look)
}

// repeat runs task at each tick and ring. After a failure it ignores the bell
// until the next tick, so that a bad disk is not hammered.
func (s *Store) repeat(c *crew, interval time.Duration, wake bell, task func() error) {
	c.running.Go(func() {
		ticker := time.NewTicker(max(interval, time.Millisecond))
		defer ticker.Stop()
		for listen := wake; ; {
			select {
			case <-c.quit:
				return
			case <-ticker.C:
			case <-listen:
			}
			listen = wake
			if err := task(); err != nil && !errors.Is(err, ErrClosed) {
				s.noteError(err)
				// On a full disk the bell brings the deletion that ends it.
				if !errors.Is(err, ErrNoSpace) || wake != s.wakeJanitor {
					listen = nil
				}
			}
		}
	})
}

func (b *background) stopping() bool {
	select {
	case <-b.work.quit:
		return true
	default:
		return false
	}
}

// wakeBackground follows each commit, of that many bytes.
func (s *Store) wakeBackground(bytes int64, shrank bool) {
	w := &s.writer
	rotated := w.file != w.home.file
	if bytes > 0 {
		s.space.commitSize.Store((7*s.space.commitSize.Load() + bytes) / 8)
		s.space.written.Add(bytes)
		s.full.Store(false)
	}
	s.sincePrepare += bytes
	if rotated || s.sincePrepare >= min(w.fileSize/8, minFillStep/2) {
		s.sincePrepare = 0
		s.wakePreparer.ring()
	}
	grew := rotated || w.fileSize > s.marker.reach.Load().size
	if grew && w.durable == w.sequence {
		s.wakeMarker.ring()
	}
	if rotated {
		s.counters.rotations.Add(w.file.seq - w.home.file.seq)
	}
	if grew || shrank {
		s.wakeJanitor.ring()
	}
}

func (s *Store) prepareSpace() error {
	for !s.stopping() && !s.outOfRoom() && s.failed.Load() == nil {
		// Running out of room early is no failure of any write.
		if did, err := s.space.prepare(); errors.Is(err, ErrNoSpace) {
			return nil
		} else if !did || err != nil {
			return err
		}
	}
	return nil
}

func (s *Store) outOfRoom() bool { return s.full.Load() || s.reclaiming.Load() }

// checkFiles fails the store if what it writes to has lost its name. Writes
// would go on succeeding there, and no later Open would find them.
func (s *Store) checkFiles() error {
	if s.failed.Load() != nil || time.Since(s.foundFiles) < presenceInterval {
		return nil
	}
	s.foundFiles = time.Now()
	seq, active, _ := s.space.current()
	err := files.Present(s.fs, s.segmentPath(seq), active.File)
	if now, _, _ := s.space.current(); now != seq {
		err = nil // The writer has moved on, and the file may have been freed.
	}
	for i, name := range markNames {
		err = errors.Join(err, files.Present(s.fs, s.path(name), s.marker.files[i]))
	}
	if errors.Is(err, files.ErrGone) {
		return s.fail(err)
	}
	return nil
}

// syncAndMark syncs what was written without a sync, voids a failed commit that
// is still on disk, and moves the tail mark.
func (s *Store) syncAndMark() error {
	if err := s.checkFiles(); err != nil {
		return err
	}
	if s.failed.Load() == nil && (s.hasUnsynced() || s.unfenced.Load()) {
		if err := s.run(s.newRequest(reqSync, nil, true)); err != nil {
			return err
		}
	}
	return s.markTail()
}

func (s *Store) hasUnsynced() bool {
	s.cat.RLock()
	defer s.cat.RUnlock()
	return s.durable.sequence < s.cat.Sequence
}

// noteError makes a failure known, and logs it unless it repeats the last.
func (s *Store) noteError(err error) {
	if errors.Is(err, ErrFailed) || errors.Is(err, files.ErrGone) {
		err = s.fail(err)
	}
	s.counters.errors.Add(1)
	last := s.lastError.Swap(&err)
	repeats := last != nil && ((*last).Error() == err.Error() || errors.Is(*last, ErrNoSpace) && errors.Is(err, ErrNoSpace))
	if !repeats {
		s.logger.Error("write failed", "dir", s.dir, "error", err)
	}
	s.emit(Event{Kind: EventError, Start: time.Now(), Err: err})
}

// watchdog reports a write that does not return.
type watchdog struct {
	s *Store
	// stalled is the stall that was reported and has not ended.
	stalled time.Time
}

func (d *watchdog) look() error {
	s := d.s
	now := time.Now()
	switch elapsed := s.stalledFor(); {
	case elapsed > 0 && d.stalled.IsZero():
		d.stalled = now.Add(-elapsed)
		s.counters.stalls.Add(1)
		s.emit(Event{Kind: EventStall, Start: d.stalled, Duration: elapsed})
		s.logger.Warn("a write has stalled", "dir", s.dir, "for", elapsed)
	case elapsed == 0 && !d.stalled.IsZero():
		s.emit(Event{Kind: EventStallEnd, Start: d.stalled, Duration: now.Sub(d.stalled)})
		d.stalled = time.Time{}
	}
	return nil
}

// stalledFor returns the age of the write in progress if it is past the threshold.
func (s *Store) stalledFor() time.Duration {
	if elapsed := max(s.committing.elapsed(), s.sealing.elapsed(), s.marker.writing.elapsed()); elapsed >= s.stallThreshold {
		return elapsed
	}
	return 0
}
