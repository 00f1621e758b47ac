package format

import (
	"encoding/binary"
	"fmt"

	"github.com/walstore/walstore/internal/wire"
)

// A record is a header and a payload. In a record-mode chunk the header is
//
//	0      8       16          20         24      32
//	| term | index | entry_len | checksum | owner |
//
// and in a libsql-mode chunk it is a frame header:
//
//	0         4         8                 16     24               32
//	| page_no | db_size | directory_value | salt | frame_checksum |
//	32            36         40     48      56      64
//	| payload_len | reserved | term | index | owner |
//
//	directory_value: bits 0-31 checksum, 32-62 stored length, 63 zstd
//	owner:           log id 4 | type 1 | kind 1 | flags 2
//
// The checksum covers the rest of the header and the stored payload.

// The sizes of headers.
const (
	RecordHeaderSize = 32
	FrameHeaderSize  = 64
	MaxHeaderSize    = FrameHeaderSize
	ownerSize        = 8
	zstdBit          = 1 << 31
)

var le = binary.LittleEndian

// Mode is the kind of header that a chunk's records have.
type Mode uint16

// The modes.
const (
	ModeRecord Mode = iota
	ModeLibsql

	LastMode = ModeLibsql
)

// EntryStartsChunk reports whether each entry in this mode must start a new chunk. That
// is so where the chunk's super-frame describes the entry.
func (m Mode) EntryStartsChunk() bool { return m == ModeLibsql }

// HeaderSize returns the size of a header in this mode.
func (m Mode) HeaderSize() int {
	if m == ModeLibsql {
		return FrameHeaderSize
	}
	return RecordHeaderSize
}

func (m Mode) checksumOffset() int {
	if m == ModeLibsql {
		return 8
	}
	return 20
}

// RecordKind is never 0, so a header is never all zeros.
type RecordKind uint8

// The kinds of record.
const (
	KindEntry RecordKind = iota + 1
	// KindControl changes a log's state; the header's type says how.
	KindControl
)

// Flags describe a record's payload and its place in its batch.
type Flags uint16

// The flags.
const (
	fragmentFull Flags = iota
	fragmentFirst
	fragmentMiddle
	fragmentLast

	fragmentMask Flags = 3
	// FlagProvisional is on every record of a batch but the last. Such a
	// record counts only once that last one is found.
	FlagProvisional Flags = 1 << 2
	// FlagReplicated marks the entries of a raft log.
	FlagReplicated Flags = 1 << 3
	CodecShift           = 4
	codecMask      Flags = 3 << CodecShift
	// FlagEncrypted marks an entry whose payload is encrypted. The controls of an encrypted
	// store have it too, so that older releases refuse each of its chunks.
	FlagEncrypted Flags = 1 << 6
	FlagTime      Flags = 1 << 7
	FlagKey       Flags = 1 << 8
	// FlagMoved marks a new copy of an entry that the log already has.
	FlagMoved  Flags = 1 << 9
	knownFlags       = FlagMoved<<1 - 1
)

// Codec returns how the payload is compressed.
func (f Flags) Codec() Codec { return Codec(f & codecMask >> CodecShift) }

// Begins reports whether the record is the first or only part of its entry.
func (f Flags) Begins() bool { return f&fragmentMask <= fragmentFirst }

// Ends reports whether the record is the last or only part of its entry.
func (f Flags) Ends() bool {
	return f&fragmentMask == fragmentFull || f&fragmentMask == fragmentLast
}

// FragmentFlags returns the flags of one part of an entry.
func FragmentFlags(begins, ends bool) Flags {
	switch {
	case begins && ends:
		return fragmentFull
	case begins:
		return fragmentFirst
	case ends:
		return fragmentLast
	}
	return fragmentMiddle
}

// Header is a record's header in either mode, without its checksum.
type Header struct {
	Term, Index uint64
	// Length is the size of the payload as stored.
	Length uint32
	Log    uint32
	// Type is the entry's type, a control operation, or for a compressed
	// record the number of its entries less one.
	Type  uint8
	Kind  RecordKind
	Flags Flags
	Mode  Mode
	Frame FrameFields
}

// FrameFields is what a frame header has beyond a record header.
type FrameFields struct {
	PageNo, DBSize uint32
	Salt           [2]uint32
	Checksum       [2]uint32
	PayloadLen     uint32
	Zstd           bool
}

// Size returns the bytes of header and payload.
func (h *Header) Size() int { return h.Mode.HeaderSize() + int(h.Length) }

// Entries returns how many entries start in this record.
func (h *Header) Entries() int {
	switch {
	case h.Kind != KindEntry || !h.Flags.Begins():
		return 0
	case h.Flags.Codec() != Uncompressed:
		return int(h.Type) + 1
	}
	return 1
}

// put encodes h, all but its checksum.
func (h *Header) put(b []byte) {
	if h.Mode == ModeLibsql {
		f := &h.Frame
		stored := h.Length
		if f.Zstd {
			stored |= zstdBit
		}
		for i, v := range [...]uint32{f.PageNo, f.DBSize, 0, stored, f.Salt[0], f.Salt[1], f.Checksum[0], f.Checksum[1], f.PayloadLen, 0} {
			le.PutUint32(b[4*i:], v)
		}
		le.PutUint64(b[40:], h.Term)
		le.PutUint64(b[48:], h.Index)
	} else {
		le.PutUint64(b, h.Term)
		le.PutUint64(b[8:], h.Index)
		le.PutUint32(b[16:], h.Length)
	}
	owner := b[h.Mode.HeaderSize()-ownerSize:]
	le.PutUint32(owner, h.Log)
	owner[4], owner[5] = h.Type, byte(h.Kind)
	le.PutUint16(owner[6:], uint16(h.Flags))
}

// StoredSize returns the size of the record whose header starts b, or 0 if the
// header claims more than a record can hold.
func StoredSize(mode Mode, b []byte) int {
	length := le.Uint32(b[16:])
	if mode == ModeLibsql {
		length = le.Uint32(b[12:]) &^ zstdBit
	}
	if length > MaxSpan*PageSize {
		return 0
	}
	return mode.HeaderSize() + int(length)
}

// Decode reads a header without verifying it.
func (h *Header) Decode(mode Mode, b []byte) {
	owner := b[mode.HeaderSize()-ownerSize:]
	h.Mode = mode
	h.Log = le.Uint32(owner)
	h.Type = owner[4]
	h.Kind = RecordKind(owner[5])
	h.Flags = Flags(le.Uint16(owner[6:]))
	if mode != ModeLibsql {
		h.Term = le.Uint64(b)
		h.Index = le.Uint64(b[8:])
		h.Length = le.Uint32(b[16:])
		h.Frame = FrameFields{}
		return
	}
	stored := le.Uint32(b[12:])
	h.Term = le.Uint64(b[40:])
	h.Index = le.Uint64(b[48:])
	h.Length = stored &^ zstdBit
	h.Frame = FrameFields{
		PageNo: le.Uint32(b), DBSize: le.Uint32(b[4:]),
		Salt:       [2]uint32{le.Uint32(b[16:]), le.Uint32(b[20:])},
		Checksum:   [2]uint32{le.Uint32(b[24:]), le.Uint32(b[28:])},
		PayloadLen: le.Uint32(b[32:]), Zstd: stored&zstdBit != 0,
	}
}

// Supported fails with [ErrUnsupported] if a verified header uses a feature that this
// version does not know.
func (h *Header) Supported() error {
	switch {
	case h.Flags&FlagEncrypted != 0 && h.Mode != ModeRecord:
		return fmt.Errorf("%w: encrypted frame", ErrUnsupported)
	case h.Flags&^knownFlags != 0:
		return fmt.Errorf("%w: record flags %#x", ErrUnsupported, uint16(h.Flags&^knownFlags))
	case h.Flags.Codec() > Zstd:
		return fmt.Errorf("%w: compression %d", ErrUnsupported, h.Flags.Codec())
	case h.Kind != KindEntry && h.Kind != KindControl:
		return fmt.Errorf("%w: record kind %d", ErrUnsupported, h.Kind)
	case h.Kind == KindControl && (h.Type == 0 || Op(h.Type) > LastControlOp):
		return fmt.Errorf("%w: control operation %d", ErrUnsupported, h.Type)
	}
	return nil
}

// ChecksumSeed ties a checksum to one place in one store, so that intact bytes
// in the wrong place do not verify.
func ChecksumSeed(store uint64, at Address) uint32 {
	return uint32((store ^ uint64(at)) * 0x9e3779b97f4a7c15 >> 32)
}

// recordChecksum sums a whole record, leaving out the checksum field.
func recordChecksum(store uint64, at Address, mode Mode, rec []byte) uint32 {
	field := mode.checksumOffset()
	return wire.Sum(wire.Sum(ChecksumSeed(store, at), rec[:field]), rec[field+4:])
}

// RecordIntact verifies a whole record, given where it was found.
func RecordIntact(store uint64, at Address, mode Mode, rec []byte) bool {
	return le.Uint32(rec[mode.checksumOffset():]) == recordChecksum(store, at, mode, rec)
}
