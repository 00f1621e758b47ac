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

func (c Checksum) add(p []byte) Checksum {
	a, b := c[0], c[1]
	for ; len(p) >= 32; p = p[32:] {
		a += le.Uint32(p) + b
		b += le.Uint32(p[4:]) + a
		a += le.Uint32(p[8:]) + b
		b += le.Uint32(p[12:]) + a
		a += le.Uint32(p[16:]) + b
		b += le.Uint32(p[20:]) + a
		a += le.Uint32(p[24:]) + b
		b += le.Uint32(p[28:]) + a
	}
	for ; len(p) >= 8; p = p[8:] {
		a += le.Uint32(p) + b
		b += le.Uint32(p[4:]) + a
	}
	return Checksum{a, b}
}
