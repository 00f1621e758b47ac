// Package health records whether a store can write, and tells the logger and the user's
// listener when that changes.
//
// Its invariants:
//
//   - A store that has failed stays failed, with its first reason, until it is
//     reopened.
//   - No method takes a lock or does I/O on the store, so a hung disk can still be
//     reported.
package health

import (
	"cmp"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/files"
)

// Status is the state of a store's writes. It is safe for concurrent use.
type Status struct {
	// Dir gives the logger, and the path to name in messages.
	Dir      disk.Dir
	Listener Listener

	// Full says that the latest attempt to write met a full disk.
	Full atomic.Bool
	// Reclaiming says that the reserve has been given up in order to free a segment.
	// Appends are refused meanwhile, or they would take that room.
	Reclaiming atomic.Bool
	// Errors counts the calls of Report.
	Errors atomic.Uint64

	failure, lastError atomic.Pointer[error]
}

// Failure returns why the store refuses all writes, or nil.
func (s *Status) Failure() error {
	if err := s.failure.Load(); err != nil {
		return *err
	}
	return nil
}

// LastError returns the Failure if there is one, and otherwise the error reported last.
func (s *Status) LastError() error {
	if err := cmp.Or(s.failure.Load(), s.lastError.Load()); err != nil {
		return *err
	}
	return nil
}

// OutOfSpace reports whether work that needs new space should wait.
func (s *Status) OutOfSpace() bool { return s.Full.Load() || s.Reclaiming.Load() }

// Fail makes the store refuse all writes. It returns err, made to match [disk.ErrFailed].
func (s *Status) Fail(err error) error {
	if !errors.Is(err, disk.ErrFailed) {
		err = fmt.Errorf("%w: %w", disk.ErrFailed, err)
	}
	if s.failure.CompareAndSwap(nil, &err) {
		s.Dir.Logger.Error("store refuses writes until it is reopened", "dir", s.Dir.Path, "error", err)
	}
	return err
}

// Report records an error from a write and tells the listener. It logs the error unless
// it repeats the last one, and fails the store if no retry can help.
func (s *Status) Report(err error) {
	if errors.Is(err, disk.ErrFailed) || errors.Is(err, files.ErrGone) {
		err = s.Fail(err)
	}
	s.Errors.Add(1)
	if last := s.lastError.Swap(&err); last == nil || !sameError(*last, err) {
		s.Dir.Logger.Error("write failed", "dir", s.Dir.Path, "error", err)
	}
	s.Listener.Emit(Event{Kind: EventError, Start: time.Now(), Err: err})
}

func sameError(a, b error) bool {
	return a.Error() == b.Error() || errors.Is(a, directio.ErrNoSpace) && errors.Is(b, directio.ErrNoSpace)
}

// Watchdog reports a write that has taken longer than Threshold.
type Watchdog struct {
	Status    *Status
	Threshold time.Duration
	// Watched time the writes in progress.
	Watched []*disk.Stopwatch
	// Stalls counts the stalls reported.
	Stalls atomic.Uint64
	// stallStart is when the stall began that was reported and has not ended. It belongs to Check.
	stallStart time.Time
}

// Check reports the start or the end of a stall. One goroutine calls it periodically.
func (w *Watchdog) Check() error {
	s := w.Status
	now := time.Now()
	switch elapsed := w.StalledFor(); {
	case elapsed > 0 && w.stallStart.IsZero():
		w.stallStart = now.Add(-elapsed)
		w.Stalls.Add(1)
		s.Listener.Emit(Event{Kind: EventStall, Start: w.stallStart, Duration: elapsed})
		s.Dir.Logger.Warn("a write has stalled", "dir", s.Dir.Path, "for", elapsed)
	case elapsed == 0 && !w.stallStart.IsZero():
		s.Listener.Emit(Event{Kind: EventStallEnd, Start: w.stallStart, Duration: now.Sub(w.stallStart)})
		w.stallStart = time.Time{}
	}
	return nil
}

// StalledFor returns the age of the oldest write in progress if that is past the threshold, or 0.
func (w *Watchdog) StalledFor() (longest time.Duration) {
	for _, stopwatch := range w.Watched {
		longest = max(longest, stopwatch.Elapsed())
	}
	if longest < w.Threshold {
		return 0
	}
	return longest
}
