package directio

import (
	"math/bits"
	"sync"
	"unsafe"
)

// maxPooledShift is the log2 of the largest slab that is pooled.
const maxPooledShift = 23

var slabPools [maxPooledShift + 1]sync.Pool

// Slab is a page-aligned buffer.
type Slab struct {
	// Bytes is the buffer. A new slab's contents are arbitrary.
	Bytes []byte
}

// NewSlab returns a slab of size bytes, rounded up to whole pages.
func NewSlab(size int) *Slab {
	size = max(PageSize, (size+PageSize-1)&^(PageSize-1))
	shift := bits.Len(uint(size - 1))
	if shift > maxPooledShift {
		return &Slab{Bytes: aligned(size)}
	}
	s, ok := slabPools[shift].Get().(*Slab)
	if !ok {
		s = &Slab{Bytes: aligned(1 << shift)}
	}
	s.Bytes = s.Bytes[:size]
	return s
}

// Release returns the slab to the pool. It must not be used afterwards.
func (s *Slab) Release() {
	if shift := bits.Len(uint(cap(s.Bytes) - 1)); shift <= maxPooledShift {
		slabPools[shift].Put(s)
	}
}

// aligned allocates a page-aligned buffer. It stays aligned, because Go's collector never
// moves heap objects.
func aligned(size int) []byte {
	b := make([]byte, size+PageSize)
	skip := int(-uintptr(unsafe.Pointer(&b[0])) & (PageSize - 1))
	return b[skip : skip+size : skip+size]
}
