// Package frames defines the value of a log entry that holds database pages.
// The store takes such a value apart into libsql-mode frames, and a read puts
// it together again byte for byte, so it can also travel as a raft entry.
//
//	header, 64 bytes:
//	  "WSF1" | page size 4 | page count 4 | change counter 4 | salt 2x4 |
//	  schema cookie 4 | mx_frame 4 | checksum before the first frame 2x4 |
//	  base index 8 | origin term 8 | transaction id 8
//	each frame, 16 bytes and a page:
//	  page number 4 | database size after a commit, else 0, 4 | checksum 2x4
package frames

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math/bits"
)

const (
	// HeaderSize is the encoded size of a Header.
	HeaderSize = 64
	// FrameOverhead is what a frame adds to its page.
	FrameOverhead = 16
	// MaxPageSize is SQLite's largest page.
	MaxPageSize = 65536

	minPageSize = 512
	magic       = "WSF1"
)

var le = binary.LittleEndian

// Header describes the database as it is after the batch's last frame.
type Header struct {
	PageSize      uint32
	PageCount     uint32
	ChangeCounter uint32
	Salt          [2]uint32
	SchemaCookie  uint32
	MaxFrame      uint32
	// Before is the running checksum that the first frame continues.
	Before Checksum
	// Base, Term and ID are set for a replicated transaction. Base is the raft index of
	// the transaction that it was built on, Term the term in which it was built, and ID
	// a number by which the proposing node recognises it.
	Base, Term, ID uint64
}

// Frame is one version of one page.
type Frame struct {
	PageNo uint32
	// Commit is the database's size in pages if this frame ends a
	// transaction, and otherwise 0.
	Commit   uint32
	Checksum Checksum
	Page     []byte
}

// Put encodes h into the first HeaderSize bytes of b.
func (h *Header) Put(b []byte) {
	copy(b, magic)
	for i, v := range [...]uint32{h.PageSize, h.PageCount, h.ChangeCounter, h.Salt[0], h.Salt[1],
		h.SchemaCookie, h.MaxFrame, h.Before[0], h.Before[1]} {
		le.PutUint32(b[4+4*i:], v)
	}
	le.PutUint64(b[40:], h.Base)
	le.PutUint64(b[48:], h.Term)
	le.PutUint64(b[56:], h.ID)
}

// Append appends the encoded frame to b.
func (f Frame) Append(b []byte) []byte {
	for _, v := range [...]uint32{f.PageNo, f.Commit, f.Checksum[0], f.Checksum[1]} {
		b = le.AppendUint32(b, v)
	}
	return append(b, f.Page...)
}

// At returns frame i of an encoded batch. Its page aliases b.
func At(b []byte, pageSize, i int) Frame {
	b = b[HeaderSize+i*(FrameOverhead+pageSize):]
	return Frame{
		PageNo: le.Uint32(b), Commit: le.Uint32(b[4:]),
		Checksum: Checksum{le.Uint32(b[8:]), le.Uint32(b[12:])},
		Page:     b[FrameOverhead : FrameOverhead+pageSize],
	}
}

// Batch is a parsed value.
type Batch struct {
	Header
	// Count is the number of frames.
	Count int
	raw   []byte
}

// Frame returns frame i.
func (b *Batch) Frame(i int) Frame { return At(b.raw, int(b.PageSize), i) }

// Parse checks the shape of a value. The batch aliases it.
func Parse(value []byte) (Batch, error) {
	if len(value) < HeaderSize || string(value[:4]) != magic {
		return Batch{}, errors.New("not a batch of frames")
	}
	word := func(i int) uint32 { return le.Uint32(value[4+4*i:]) }
	b := Batch{raw: value, Header: Header{
		PageSize: word(0), PageCount: word(1), ChangeCounter: word(2), Salt: [2]uint32{word(3), word(4)},
		SchemaCookie: word(5), MaxFrame: word(6), Before: Checksum{word(7), word(8)},
		Base: le.Uint64(value[40:]), Term: le.Uint64(value[48:]), ID: le.Uint64(value[56:]),
	}}
	if !ValidPageSize(b.PageSize) {
		return Batch{}, fmt.Errorf("page size %d is not a power of two from 512 to 65536", b.PageSize)
	}
	stride := FrameOverhead + int(b.PageSize)
	if (len(value)-HeaderSize)%stride != 0 {
		return Batch{}, errors.New("batch ends inside a frame")
	}
	b.Count = (len(value) - HeaderSize) / stride
	for i := range b.Count {
		if b.Frame(i).PageNo == 0 {
			return Batch{}, fmt.Errorf("frame %d has page number 0", i)
		}
	}
	return b, nil
}

// OfAnyVersion reports whether a value claims to be frames, perhaps in a later layout.
func OfAnyVersion(value []byte) bool { return bytes.HasPrefix(value, []byte(magic[:3])) }

// Size returns the length of a value of so many frames.
func Size(pageSize, count int) int { return HeaderSize + count*(FrameOverhead+pageSize) }

// IsPartial reports whether a value belongs to a transaction of several entries, and is not its last.
func IsPartial(value []byte) bool {
	b, err := Parse(value)
	return err == nil && b.Count > 0 && b.Frame(b.Count-1).Commit == 0
}

// ValidPageSize reports whether SQLite allows pages of n bytes.
func ValidPageSize(n uint32) bool {
	return n >= minPageSize && n <= MaxPageSize && bits.OnesCount32(n) == 1
}

// Verify checks the batch's running checksums and returns the last.
func (b *Batch) Verify() (Checksum, error) {
	sum := b.Before
	for i := range b.Count {
		f := b.Frame(i)
		sum = sum.Frame(f.PageNo, f.Commit, f.Page)
		if sum != f.Checksum {
			return sum, fmt.Errorf("frame checksum mismatch at page %d", f.PageNo)
		}
	}
	return sum, nil
}
