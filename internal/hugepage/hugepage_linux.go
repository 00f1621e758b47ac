package hugepage

import (
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/walstore/walstore/directio"
)

// New returns a buffer, of ordinary pages if the kernel has no huge ones.
func New() *Buffer {
	const align = 2 << 20
	m, err := unix.Mmap(-1, 0, Size+align, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE)
	if err != nil {
		return &Buffer{Bytes: directio.NewSlab(Size).Bytes}
	}
	b := m[-uintptr(unsafe.Pointer(&m[0]))&(align-1):][:Size:Size]
	_ = unix.Madvise(b, unix.MADV_HUGEPAGE)
	return &Buffer{Bytes: b, mapping: m}
}

// Free returns the memory. Nothing may refer to Bytes afterwards.
func (b *Buffer) Free() {
	if b.mapping != nil {
		_ = unix.Munmap(b.mapping)
	}
	*b = Buffer{}
}
