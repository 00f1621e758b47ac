package read

import (
	"sync"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/format"
)

const (
	windowSize = 256 << 10
	maxWindows = 8
	// windowShare is the fraction of the cache that goes to read-ahead.
	windowShare = 8
	// nearby is how close two reads must be to count as a scan.
	nearby = 32 << 10 / format.SlotSize
)

// window is a stretch of a segment that was read ahead.
type window struct {
	slab *directio.Slab
	// data is the part of the slab that was read, which starts at start.
	data  []byte
	start format.Address
	used  uint64
}

// readAhead serves scans from a few large reads. Committed pages never change
// and their numbers are never reused, so a window cannot go stale.
type readAhead struct {
	mu      sync.Mutex
	windows []window
	limit   int
	clock   uint64
	// misses has the addresses of the latest reads that no window served. A miss close
	// to one of them starts a scan.
	misses [maxWindows]format.Address
}

// from returns the held bytes from an address on, if there are at least n. The
// caller holds mu.
func (r *readAhead) from(at format.Address, n int) []byte {
	for i := range r.windows {
		w := &r.windows[i]
		if at >= w.start && uint64(at-w.start)*format.SlotSize+uint64(n) <= uint64(len(w.data)) {
			r.clock++
			w.used = r.clock
			return w.data[int(at-w.start)*format.SlotSize:]
		}
	}
	return nil
}

// direction records a miss. It returns 1 if the miss continues a forward scan, -1 for a
// backward scan, and 0 for a random read. The caller holds mu.
func (r *readAhead) direction(at format.Address, size int) int {
	end := at + format.Address(size/format.SlotSize)
	for i := range r.windows {
		w := &r.windows[i]
		if wEnd := w.start + format.Address(len(w.data)/format.SlotSize); end+nearby/4 >= wEnd && at < wEnd+nearby/4 {
			return 1
		}
		if at < w.start && end+nearby/4 >= w.start {
			return -1
		}
	}
	for i, last := range r.misses {
		if last != 0 && at > last && at-last < nearby {
			r.misses[i] = 0
			return 1
		}
		if at < last && last-at < nearby {
			r.misses[i] = 0
			return -1
		}
	}
	r.clock++
	r.misses[r.clock%maxWindows] = at
	return 0
}

// install adds a window in place of the one that was used longest ago.
func (r *readAhead) install(w window) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.clock++
	w.used = r.clock
	if len(r.windows) < r.limit {
		r.windows = append(r.windows, w)
		return
	}
	oldest := &r.windows[0]
	for i := range r.windows {
		if r.windows[i].used < oldest.used {
			oldest = &r.windows[i]
		}
	}
	oldest.slab.Release()
	*oldest = w
}

// forget drops all windows.
func (r *readAhead) forget() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, w := range r.windows {
		w.slab.Release()
	}
	r.windows = nil
}

func (r *readAhead) bytes() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.windows) * windowSize
}
