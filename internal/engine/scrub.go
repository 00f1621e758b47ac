package engine

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/format"
)

const (
	// ScrubForHealers is the ScrubRate that scrubs at healerScrubRate once any log
	// has had a healer, and not before.
	ScrubForHealers = -1
	healerScrubRate = 1 << 20
	// scrubPause lies between two passes, so that a small store is not read all the time.
	scrubPause = 10 * time.Minute
)

var errScrubEnded = errors.New("the segment is gone, or the store is closing")

// scrubber verifies segments slowly, to find rot while peers still have the entries.
type scrubber struct {
	dir  disk.Dir
	cat  *catalog.Catalog
	crew *crew
	wake bell
	// report is told of damage.
	report func(*format.Damage)
	// rate is in bytes a second. Nothing is scrubbed unless it is positive.
	rate     atomic.Int64
	scrubbed atomic.Uint64
	// rested is when the next pass may begin.
	rested time.Time
}

// enable turns on a rate that was left to the healers.
func (s *scrubber) enable() {
	if s.rate.CompareAndSwap(ScrubForHealers, healerScrubRate) {
		s.wake.ring()
	}
}

// pass verifies each segment with live entries once.
func (s *scrubber) pass() (err error) {
	if s.rate.Load() <= 0 || time.Now().Before(s.rested) {
		return nil
	}
	s.cat.RLock()
	live := slices.Sorted(maps.Keys(s.cat.Usage()))
	s.cat.RUnlock()
	for _, seq := range live {
		if failure := s.scrub(seq); !errors.Is(failure, errScrubEnded) {
			err = cmp.Or(err, failure)
		}
	}
	s.rested = time.Now().Add(scrubPause)
	return err
}

// scrub also takes the active segment as far as it is written, since pages never
// change once they are committed.
func (s *scrubber) scrub(seq uint64) error {
	seg, ok := s.stillLive(seq)
	if !ok {
		return nil
	}
	sc := disk.NewScanner(s.dir, s.cat.StoreID)
	defer sc.Close()
	sc.Pace = func(bytes int) error {
		select {
		case <-time.After(time.Duration(int64(bytes) * int64(time.Second) / s.rate.Load())):
		case <-s.crew.quit:
			return errScrubEnded
		}
		// An open file would keep the room of a segment that was freed.
		if _, ok := s.stillLive(seq); !ok {
			return errScrubEnded
		}
		s.scrubbed.Add(uint64(bytes))
		return nil
	}
	damage, err := sc.Segment(&seg, func(*format.Chunk, int) {})
	if _, ok := s.stillLive(seq); ok && len(damage) > 0 {
		s.report(damage[0])
	}
	return err
}

// stillLive returns a copy of a segment that has live entries.
func (s *scrubber) stillLive(seq uint64) (catalog.Segment, bool) {
	s.cat.RLock()
	defer s.cat.RUnlock()
	if _, live := s.cat.Usage()[seq]; !live {
		return catalog.Segment{}, false
	}
	return *s.cat.Segment(seq), true
}
