// Package hugepage allocates large I/O buffers. A direct write from huge pages
// has few pages to pin and few pieces to hand to the device, which makes a write
// of a megabyte about a sixth faster.
package hugepage

// Size is the size of a Buffer: two huge pages.
const Size = 4 << 20

// Buffer is page-aligned memory that may lie outside the Go heap.
type Buffer struct {
	Bytes   []byte
	mapping []byte
}
