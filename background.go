package walstore

import (
	"errors"
	"sync"
	"time"
)

const (
	// markInterval is how far the tail mark may lag behind a commit.
	markInterval = 250 * time.Millisecond
	// choreInterval paces what depends on time, and retries after a failure.
	choreInterval = time.Second
)

// bell wakes a goroutine. Rings that it has not yet heard count as one.
type bell chan struct{}

func (b bell) ring() {
	select {
	case b <- struct{}{}:
	default:
	}
}

// background is a store's five goroutines. They are separate so that none waits
// behind another's I/O, least of all the one that reports a hung disk.
type background struct {
	wakePreparer, wakeMarker, wakeJanitor bell
	stop                                  chan struct{}
	running                               sync.WaitGroup
	// sincePrepare is what the leader wrote since it last woke the preparer.
	sincePrepare int64
}

func (b *background) initBackground() {
	b.wakePreparer, b.wakeMarker, b.wakeJanitor = make(bell, 1), make(bell, 1), make(bell, 1)
	b.stop = make(chan struct{})
}

func (s *Store) startBackground() {
	chores := choreInterval
	if s.segmentAge > 0 {
		chores = min(chores, s.segmentAge/4)
	}
	s.repeat(choreInterval, s.wakePreparer, s.prepareSpace)
	s.repeat(min(markInterval, s.syncInterval), s.wakeMarker, s.syncAndMark)
	s.repeat(chores, s.wakeJanitor, s.janitor.chores)
	s.repeat(metricsInterval, nil, s.sendMetrics)
	s.repeat(min(choreInterval, s.stallThreshold/4), nil, (&watchdog{s: s}).look)
}

// repeat runs task at each tick and ring. After a failure it ignores the bell
// until the next tick, so that a bad disk is not hammered.
func (s *Store) repeat(interval time.Duration, wake bell, task func() error) {
	s.running.Go(func() {
		ticker := time.NewTicker(max(interval, time.Millisecond))
		defer ticker.Stop()
		for listen := wake; ; {
			select {
			case <-s.stop:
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

func (b *background) stopBackground() {
	close(b.stop)
	b.running.Wait()
}

func (b *background) stopping() bool {
	select {
	case <-b.stop:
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
		s.full.Store(false)
	}
	if s.sincePrepare += bytes; rotated || s.sincePrepare >= min(w.fileSize/8, minFillStep/2) {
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
	for !s.stopping() && !s.full.Load() && s.failed.Load() == nil {
		// Running out of room early is no failure of any write.
		if did, err := s.space.prepare(); errors.Is(err, ErrNoSpace) {
			return nil
		} else if !did || err != nil {
			return err
		}
	}
	return nil
}

// syncAndMark syncs what was written without a sync, and moves the tail mark.
func (s *Store) syncAndMark() error {
	if s.failed.Load() == nil && s.hasUnsynced() {
		if err := s.run(s.newRequest(reqSync, nil, true)); err != nil {
			return err
		}
	}
	return s.markTail()
}

func (s *Store) hasUnsynced() bool {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.durable.sequence < s.cat.sequence
}

// noteError makes a failure known, and logs it unless it repeats the last.
func (s *Store) noteError(err error) {
	if errors.Is(err, ErrFailed) {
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
	s, now := d.s, time.Now()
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
	if elapsed := max(s.committing.elapsed(), s.marker.writing.elapsed()); elapsed >= s.stallThreshold {
		return elapsed
	}
	return 0
}
