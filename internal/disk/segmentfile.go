package disk

import (
	"errors"
	"sync"

	"github.com/walstore/walstore/directio"
)

// SegmentFile is a segment that is open for writing.
type SegmentFile struct {
	directio.File
	// Synced is the same file, opened for writes that sync themselves.
	Synced directio.File
	Seq    uint64
	// SyncedSize is the size that the writer knows to be durable.
	SyncedSize int64

	mu   sync.Mutex
	idle sync.Cond
	// size is what is allocated. Below used the pages belong to the writer,
	// and below filled they have been written at some time.
	size, used, filled int64
	// busy says that the pages from busyFrom on are being allocated or
	// zeroed. busyFrom is never below used, and the writer waits before it
	// goes past it, so zeros cannot land on a commit.
	busy     bool
	busyFrom int64
	closed   bool
}

// Close closes both handles.
func (f *SegmentFile) Close() error { return errors.Join(f.File.Close(), f.Synced.Close()) }

// exclusive runs I/O on the pages from an offset on. The caller holds mu, which
// is released meanwhile.
func (f *SegmentFile) exclusive(from int64, io func() error) error {
	f.busy, f.busyFrom = true, from
	f.mu.Unlock()
	err := io()
	f.mu.Lock()
	f.busy = false
	f.idle.Broadcast()
	return err
}

// RestingSize returns the size that the file needs in a quiet store, and whether
// it is much longer.
func (f *SegmentFile) RestingSize() (size int64, excess bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	size = f.used + min(max(f.used, FirstAllocation), restingRoom)
	return size, f.size > size+restingRoom/2
}

// Cut shortens the file to a size that is not below what is used.
func (f *SegmentFile) Cut(size int64) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	for f.busy {
		f.idle.Wait()
	}
	f.size = size
	f.filled = min(f.filled, size)
	return f.exclusive(size, func() error { return f.Truncate(size) })
}
