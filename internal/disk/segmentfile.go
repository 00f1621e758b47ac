package disk

import (
	"errors"
	"sync"

	"github.com/walstore/walstore/directio"
)

// SegmentFile is a segment that is open for writing. The writer appends to it, while a
// background goroutine allocates and zeroes the pages ahead.
type SegmentFile struct {
	directio.File
	// Synced is the same file, opened with [directio.Synced].
	Synced directio.File
	Seq    uint64
	// SyncedSize is the file size that is known to be durable. Only the writer uses it.
	SyncedSize int64

	// mu guards the fields below it, and idle signals the end of busy.
	mu   sync.Mutex
	idle sync.Cond
	// size is the allocated length. The writer has claimed the pages below used. Those
	// below initialized have been written before, if only with zeros.
	size, used, initialized int64
	// busy says that the pages from busyFrom on are being allocated or zeroed. busyFrom is
	// never below used, and the writer waits before it claims pages beyond busyFrom. So
	// zeros cannot overwrite a commit.
	busy     bool
	busyFrom int64
	closed   bool
}

// Close closes both handles.
func (f *SegmentFile) Close() error { return errors.Join(f.File.Close(), f.Synced.Close()) }

// whileBusy marks the pages from an offset on as busy, and runs io on them. The caller
// holds mu, which is released during io.
func (f *SegmentFile) whileBusy(from int64, io func() error) error {
	f.busy, f.busyFrom = true, from
	f.mu.Unlock()
	err := io()
	f.mu.Lock()
	f.busy = false
	f.idle.Broadcast()
	return err
}

// IdleSize returns the size that the file needs in an idle store, and whether it is
// much longer than that.
func (f *SegmentFile) IdleSize() (size int64, excess bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	size = f.used + min(max(f.used, FirstAllocation), idleHeadroom)
	return size, f.size > size+idleHeadroom/2
}

// Shrink truncates the file. size must not be below what the writer has claimed.
func (f *SegmentFile) Shrink(size int64) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	for f.busy {
		f.idle.Wait()
	}
	f.size = size
	f.initialized = min(f.initialized, size)
	return f.whileBusy(size, func() error { return f.Truncate(size) })
}
