package files

// HugeSize is the size of a HugeBuffer: two huge pages.
const HugeSize = 4 << 20

// HugeBuffer is page-aligned memory that may lie outside the Go heap. A direct
// write from huge pages has few pages to pin and few pieces to hand to the device,
// which makes a write of a megabyte about a sixth faster.
type HugeBuffer struct {
	Bytes   []byte
	mapping []byte
}
