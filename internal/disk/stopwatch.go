package disk

import (
	"sync/atomic"
	"time"
)

var clockStart = time.Now()

// Clock returns the monotonic time since the process started. It is cheaper than time.Now.
func Clock() time.Duration { return time.Since(clockStart) }

// Stopwatch times the I/O in progress, for another goroutine to read.
type Stopwatch struct{ started atomic.Int64 }

// Start begins an operation.
func (w *Stopwatch) Start() { w.started.Store(int64(Clock()) | 1) }

// Stop ends it.
func (w *Stopwatch) Stop() { w.started.Store(0) }

// Elapsed returns how long the operation has been running, or 0 if none is.
func (w *Stopwatch) Elapsed() time.Duration {
	if started := w.started.Load(); started != 0 {
		return Clock() - time.Duration(started)
	}
	return 0
}
