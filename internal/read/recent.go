package read

import (
	"math/bits"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/files"
	"github.com/walstore/walstore/internal/format"
)

const (
	minBlockSize = 32 << 10
	// MaxBlockSize is also the largest single write.
	MaxBlockSize = files.HugeSize
)

// block holds consecutive pages from base on, in a slab or in huge pages.
type block struct {
	bytes []byte
	base  uint64
	slab  *directio.Slab
	huge  *files.HugeBuffer
}

func newBlock(size int) block {
	if size == MaxBlockSize {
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

// Recent caches the pages of the latest commits. The writer builds its commits in the
// cache's blocks and writes them from there, so caching costs no copy. Readers copy
// what they need while they hold mu.
type Recent struct {
	// oldest is the first page that may be cached. A read of an earlier page need not
	// take mu.
	oldest atomic.Uint64

	mu sync.RWMutex
	// blocks is oldest first. A block ends where a newer one begins.
	blocks       []block
	bytes, limit int
}

// Take returns a new block for the pages from base on. It has room for want
// bytes, up to MaxBlockSize.
func (c *Recent) Take(base uint64, want int) []byte {
	c.mu.Lock()
	defer c.mu.Unlock()
	size := minBlockSize
	if n := len(c.blocks); n > 0 {
		size = max(size, min(2*len(c.blocks[n-1].bytes), c.limit/4))
	}
	size = min(1<<bits.Len(uint(max(size, want)-1)), MaxBlockSize)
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
	c.oldest.Store(c.blocks[0].base)
	return b.bytes
}

// Free releases all blocks. The writer must no longer use the one that it took last.
func (c *Recent) Free() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, b := range c.blocks {
		b.free()
	}
	c.blocks, c.bytes = nil, 0
}

// from returns the cached bytes from a committed address on, or nil. The caller holds mu.
func (c *Recent) from(at format.Address) []byte {
	for i := len(c.blocks) - 1; i >= 0; i-- {
		if b := &c.blocks[i]; b.base <= at.Page() {
			return b.bytes[int(at-format.AddressOf(b.base, 0))*format.SlotSize:]
		}
	}
	return nil
}

func (c *Recent) size() int {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.bytes
}
