package walstore

import (
	"math/bits"
	"slices"
	"sync"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/files"
	"github.com/walstore/walstore/internal/format"
)

const (
	minBlockSize = 32 << 10
	// maxBlockSize is also the largest single write.
	maxBlockSize = files.HugeSize

	windowSize = 256 << 10
	maxWindows = 8
	// windowShare is the fraction of the cache that goes to read-ahead.
	windowShare = 8
	// nearby is how close two reads must be to count as a scan.
	nearby = 32 << 10 / format.SlotSize
)

// block holds consecutive pages from base on, in a slab or in huge pages.
type block struct {
	bytes []byte
	base  uint64
	slab  *directio.Slab
	huge  *files.HugeBuffer
}

func newBlock(size int) block {
	if size == maxBlockSize {
		huge := files.NewHugeBuffer()
		return block{bytes: huge.Bytes, huge: huge}
	}
	slab := directio.NewSlab(size)
	return block{bytes: slab.Bytes, slab: slab}
}

func (b block) free() {
	if b.huge != nil {
		b.huge.Free()
	} else {
		b.slab.Release()
	}
}

// recentCache keeps the latest pages. Commits are built in its blocks and
// written from them, so caching costs no copy. Store.mu guards it, and no
// reader keeps a block's bytes past that lock.
type recentCache struct {
	// blocks is oldest first. A block ends where a newer one begins.
	blocks       []block
	bytes, limit int
}

// take returns a new block for the pages from base on. It has room for want
// bytes, up to maxBlockSize.
func (c *recentCache) take(base uint64, want int) []byte {
	size := minBlockSize
	if n := len(c.blocks); n > 0 {
		size = max(size, min(2*len(c.blocks[n-1].bytes), c.limit/4))
	}
	size = min(1<<bits.Len(uint(max(size, want)-1)), maxBlockSize)
	var b block
	for len(c.blocks) > 0 && c.bytes+size > c.limit {
		oldest := c.blocks[0]
		c.blocks = slices.Delete(c.blocks, 0, 1)
		c.bytes -= len(oldest.bytes)
		if b.bytes == nil && len(oldest.bytes) == size {
			b = oldest
		} else {
			oldest.free()
		}
	}
	if b.bytes == nil {
		b = newBlock(size)
	}
	b.base = base
	c.blocks = append(c.blocks, b)
	c.bytes += size
	return b.bytes
}

func (c *recentCache) free() {
	for _, b := range c.blocks {
		b.free()
	}
	c.blocks, c.bytes = nil, 0
}

// from returns the cached bytes from a committed address on, or nil.
func (c *recentCache) from(at format.Address) []byte {
	for i := len(c.blocks) - 1; i >= 0; i-- {
		if b := &c.blocks[i]; b.base <= at.Page() {
			return b.bytes[int(at-format.AddressOf(b.base, 0))*format.SlotSize:]
		}
	}
	return nil
}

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
	// misses holds where the latest reads from disk ended.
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

// direction notes a miss, and returns 1 if it continues a scan forward, -1 if
// backward, and 0 if it stands alone. The caller holds mu.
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
