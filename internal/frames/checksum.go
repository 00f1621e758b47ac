package frames

import "encoding/binary"

// Checksum is SQLite's running WAL checksum, in its little-endian variant.
type Checksum [2]uint32

// Start returns the checksum of the header that a stock WAL with these
// parameters would have. The first frame continues from it.
func Start(pageSize, checkpoints uint32, salt [2]uint32) Checksum {
	const littleEndianMagic, walVersion = 0x377f0682, 3007000
	var header [24]byte
	for i, v := range [...]uint32{littleEndianMagic, walVersion, pageSize, checkpoints, salt[0], salt[1]} {
		binary.BigEndian.PutUint32(header[4*i:], v)
	}
	return Checksum{}.add(header[:])
}

// Frame continues the checksum over a frame: its page number and commit size,
// big-endian as in a stock frame header, then its page.
func (c Checksum) Frame(pageNo, commit uint32, page []byte) Checksum {
	var header [8]byte
	binary.BigEndian.PutUint32(header[:], pageNo)
	binary.BigEndian.PutUint32(header[4:], commit)
	return c.add(header[:]).add(page)
}

// add continues the checksum over whole pairs of words, as the last loop shows.
//
// Each step there needs the result of the one before, which leaves most of a processor idle. But
// the steps are linear. So a block can be summed from zero, at the same time as its neighbours,
// and added to what eight pairs of zeros make of the earlier sum. Those multiply it by a matrix of
// Fibonacci numbers.
func (c Checksum) add(p []byte) Checksum {
	const fib15, fib16, fib17 = 610, 987, 1597
	a, b := c[0], c[1]
	for ; len(p) >= 64; p = p[64:] {
		block := (*[64]byte)(p)
		var x, y uint32
		x += le.Uint32(block[0:]) + y
		y += le.Uint32(block[4:]) + x
		x += le.Uint32(block[8:]) + y
		y += le.Uint32(block[12:]) + x
		x += le.Uint32(block[16:]) + y
		y += le.Uint32(block[20:]) + x
		x += le.Uint32(block[24:]) + y
		y += le.Uint32(block[28:]) + x
		x += le.Uint32(block[32:]) + y
		y += le.Uint32(block[36:]) + x
		x += le.Uint32(block[40:]) + y
		y += le.Uint32(block[44:]) + x
		x += le.Uint32(block[48:]) + y
		y += le.Uint32(block[52:]) + x
		x += le.Uint32(block[56:]) + y
		y += le.Uint32(block[60:]) + x
		a, b = fib15*a+fib16*b+x, fib16*a+fib17*b+y
	}
	for ; len(p) >= 8; p = p[8:] {
		a += le.Uint32(p) + b
		b += le.Uint32(p[4:]) + a
	}
	return Checksum{a, b}
}
