package files

import (
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/walstore/walstore/directio"
)

// NewHugeBuffer returns a buffer, of ordinary pages if the kernel has no huge ones.
func NewHugeBuffer() *HugeBuffer {
	const align = 2 << 20
	m, err := unix.Mmap(-1, 0, HugeSize+align, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE)
	if err != nil {
		return &HugeBuffer{Bytes: directio.NewSlab(HugeSize).Bytes}
	}
	b := m[-uintptr(unsafe.Pointer(&m[0]))&(align-1):][:HugeSize:HugeSize]
	_ = unix.Madvise(b, unix.MADV_HUGEPAGE)
	return &HugeBuffer{Bytes: b, mapping: m}
}

// Free returns the memory. Nothing may refer to Bytes afterwards.
func (b *HugeBuffer) Free() {
	if b.mapping != nil {
		_ = unix.Munmap(b.mapping)
	}
	*b = HugeBuffer{}
}
