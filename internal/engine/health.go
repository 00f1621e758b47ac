package engine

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

// health is whether a store can write, and who is told when it cannot.
type health struct {
	dir      disk.Dir
	listener Listener
	// failed is why writes are refused, and lastError the latest failure.
	failed, lastError atomic.Pointer[error]
	errors            atomic.Uint64
	// full says that the latest attempt to write met a full disk, and
	// reclaiming that the reserve is being used to free a segment.
	full, reclaiming atomic.Bool
}

// refusal returns why writes are refused, or nil.
func (h *health) refusal() error {
	if err := h.failed.Load(); err != nil {
		return *err
	}
	return nil
}

func (h *health) latest() error {
	if err := cmp.Or(h.failed.Load(), h.lastError.Load()); err != nil {
		return *err
	}
	return nil
}

func (h *health) outOfRoom() bool { return h.full.Load() || h.reclaiming.Load() }

// fail makes the store refuse writes.
func (h *health) fail(err error) error {
	if !errors.Is(err, disk.ErrFailed) {
		err = fmt.Errorf("%w: %w", disk.ErrFailed, err)
	}
	if h.failed.CompareAndSwap(nil, &err) {
		h.dir.Logger.Error("store refuses writes until it is reopened", "dir", h.dir.Path, "error", err)
	}
	return err
}

// note makes a failure known, and logs it unless it repeats the last.
func (h *health) note(err error) {
	if errors.Is(err, disk.ErrFailed) || errors.Is(err, files.ErrGone) {
		err = h.fail(err)
	}
	h.errors.Add(1)
	if last := h.lastError.Swap(&err); last == nil || !sameFailure(*last, err) {
		h.dir.Logger.Error("write failed", "dir", h.dir.Path, "error", err)
	}
	h.listener.emit(Event{Kind: EventError, Start: time.Now(), Err: err})
}

func sameFailure(a, b error) bool {
	return a.Error() == b.Error() || errors.Is(a, directio.ErrNoSpace) && errors.Is(b, directio.ErrNoSpace)
}

// watchdog reports a write that does not return.
type watchdog struct {
	health    *health
	threshold time.Duration
	watched   []*disk.Stopwatch
	stalls    atomic.Uint64
	// stalled is the stall that was reported and has not ended.
	stalled time.Time
}

func (d *watchdog) look() error {
	h := d.health
	now := time.Now()
	switch elapsed := d.stalledFor(); {
	case elapsed > 0 && d.stalled.IsZero():
		d.stalled = now.Add(-elapsed)
		d.stalls.Add(1)
		h.listener.emit(Event{Kind: EventStall, Start: d.stalled, Duration: elapsed})
		h.dir.Logger.Warn("a write has stalled", "dir", h.dir.Path, "for", elapsed)
	case elapsed == 0 && !d.stalled.IsZero():
		h.listener.emit(Event{Kind: EventStallEnd, Start: d.stalled, Duration: now.Sub(d.stalled)})
		d.stalled = time.Time{}
	}
	return nil
}

// stalledFor returns the age of the write in progress if it is past the threshold.
func (d *watchdog) stalledFor() (longest time.Duration) {
	for _, w := range d.watched {
		longest = max(longest, w.Elapsed())
	}
	if longest < d.threshold {
		return 0
	}
	return longest
}
