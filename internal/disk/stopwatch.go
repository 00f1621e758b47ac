package disk

import (
	"sync/atomic"
	"time"
)

var clockStart = time.Now()

// Clock is a cheap monotonic time.
func Clock() time.Duration { return time.Since(clockStart) }

// Stopwatch times the I/O in progress, for another goroutine to read.
type Stopwatch struct{ started atomic.Int64 }

// Start begins an operation.
func (w *Stopwatch) Start() { w.started.Store(int64(Clock()) | 1) }

// Stop ends it.
func (w *Stopwatch) Stop() { w.started.Store(0) }

// Elapsed returns its age, or 0 between operations.
func (w *Stopwatch) Elapsed() time.Duration {
	if started := w.started.Load(); started != 0 {
		return Clock() - time.Duration(started)
	}
	return 0
}
