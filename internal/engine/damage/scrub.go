package damage

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/engine/background"
	"github.com/walstore/walstore/internal/format"
)

const (
	// ScrubForHealers is the rate that scrubs at healerScrubRate once any log has had a healer, and not before.
	ScrubForHealers = -1
	healerScrubRate = 1 << 20
	// scrubPause lies between two passes, so that a small store is not read all the time.
	scrubPause = 10 * time.Minute
)

var errScrubEnded = errors.New("the segment is gone, or the store is closing")

// Scrub verifies files, and calls pace with the size of each read. It must end if pace fails.
type Scrub func(pace func(bytes int) error) error

// Scrubber verifies segments and snapshots slowly, to find bit rot while peers still have
// the entries, and before a second bad page defeats a snapshot's parity.
type Scrubber struct {
	// Scrubbed counts the bytes verified.
	Scrubbed atomic.Uint64
	tracker  *Tracker
	dir      disk.Dir
	wake     background.Signal
	// snapshots verifies and mends the snapshots, and calls pace after each read.
	snapshots func(pace func(bytes int) error) error
	// rate is in bytes a second. Nothing is scrubbed unless it is positive.
	rate atomic.Int64
	// nextPass is when the next pass may begin. It belongs to the scrubber's task.
	nextPass time.Time

	// mu guards extras, which has what the owners of logs have added to a pass, by the log's name.
	// added says that one of those has yet to see a pass begin.
	mu     sync.Mutex
	extras map[string]Scrub
	added  bool
}

// NewScrubber returns a scrubber that reports to a tracker.
func NewScrubber(tracker *Tracker, dir disk.Dir, rate int64, snapshots func(pace func(bytes int) error) error) *Scrubber {
	s := &Scrubber{tracker: tracker, dir: dir, wake: background.NewSignal(), snapshots: snapshots, extras: make(map[string]Scrub)}
	s.rate.Store(rate)
	return s
}

// Start scrubs in the background.
func (s *Scrubber) Start() {
	s.tracker.Tasks.Start(background.Task{Run: s.pass, Interval: background.Interval, Wake: s.wake})
}

// NoteHealer starts the scrubbing if its rate is [ScrubForHealers].
func (s *Scrubber) NoteHealer() {
	if s.rate.CompareAndSwap(ScrubForHealers, healerScrubRate) {
		s.wake.Notify()
	}
}

// SetExtra makes extra the part of each pass that verifies the files of a log's owner. With nil
// there is none. A new one does not wait for the pause between two passes.
func (s *Scrubber) SetExtra(log string, extra Scrub) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if extra == nil {
		delete(s.extras, log)
		return
	}
	s.added = s.added || s.extras[log] == nil
	s.extras[log] = extra
}

// takeExtras returns the extras, and whether one of them is new since the last call.
func (s *Scrubber) takeExtras() (extras []Scrub, added bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	added, s.added = s.added, false
	return slices.Collect(maps.Values(s.extras)), added
}

// pass verifies each segment with live entries once, then the snapshots, and then the extras.
func (s *Scrubber) pass() (err error) {
	if s.rate.Load() <= 0 {
		return nil
	}
	extras, added := s.takeExtras()
	if !added && time.Now().Before(s.nextPass) {
		return nil
	}
	for _, seq := range slices.Sorted(maps.Keys(s.tracker.Catalog.Usage())) {
		if failure := s.scrub(seq); !errors.Is(failure, errScrubEnded) {
			err = cmp.Or(err, failure)
		}
	}
	for _, scrub := range append([]Scrub{s.snapshots}, extras...) {
		if failure := scrub(s.pace); !errors.Is(failure, errScrubEnded) {
			err = cmp.Or(err, failure)
		}
	}
	s.nextPass = time.Now().Add(scrubPause)
	return err
}

// pace counts bytes that were read, after waiting for as long as the rate allows for them.
func (s *Scrubber) pace(bytes int) error {
	select {
	case <-time.After(time.Duration(int64(bytes) * int64(time.Second) / s.rate.Load())):
		s.Scrubbed.Add(uint64(bytes))
		return nil
	case <-s.tracker.Tasks.Done():
		return errScrubEnded
	}
}

// scrub verifies one segment. That may be the active one, as far as it is written now,
// since an open store never changes a committed page.
func (s *Scrubber) scrub(seq uint64) error {
	seg := s.liveSegment(seq)
	if seg == nil {
		return nil
	}
	sc := disk.NewScanner(s.dir, s.tracker.Catalog.StoreID())
	defer sc.Close()
	sc.Pace = func(bytes int) error {
		if err := s.pace(bytes); err != nil {
			return err
		}
		// Keeping the file open would keep the space of a segment that was freed.
		if s.liveSegment(seq) == nil {
			return errScrubEnded
		}
		return nil
	}
	found, err := sc.VerifySegment(seg, func(*format.Chunk, int) {})
	if len(found) > 0 && s.liveSegment(seq) != nil {
		s.tracker.Report(found[0])
	}
	return err
}

// liveSegment returns a copy of a segment's description, or nil if it has no live entries.
func (s *Scrubber) liveSegment(seq uint64) *catalog.Segment {
	return catalog.Query(s.tracker.Catalog, func(c *catalog.Catalog) *catalog.Segment {
		if _, live := c.Usage()[seq]; !live {
			return nil
		}
		return new(*c.Segment(seq))
	})
}
