package walstore

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/walstore/walstore/internal/codec"
	"github.com/walstore/walstore/internal/frames"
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

const (
	recordHeaderSize = 32
	frameHeaderSize  = 64
	ownerSize        = 8
	zstdBit          = 1 << 31
)

var le = binary.LittleEndian

// walMode is the kind of header that a chunk's records have.
type walMode uint16

const (
	modeRecord walMode = iota
	modeLibsql
)

func (m walMode) headerSize() int {
	if m == modeLibsql {
		return frameHeaderSize
	}
	return recordHeaderSize
}

func (m walMode) checksumOffset() int {
	if m == modeLibsql {
		return 8
	}
	return 20
}

// recordKind is never 0, so a header is never all zeros.
type recordKind uint8

const (
	kindEntry recordKind = iota + 1
	// kindControl changes a log's state; the header's type says how.
	kindControl
)

type recordFlags uint16

const (
	fragmentFull recordFlags = iota
	fragmentFirst
	fragmentMiddle
	fragmentLast

	fragmentMask recordFlags = 3
	// flagProvisional is on every record of a batch but the last. Such a
	// record counts only once that last one is found.
	flagProvisional recordFlags = 1 << 2
	// flagReplicated marks the entries of a raft log.
	flagReplicated recordFlags = 1 << 3
	codecShift                 = 4
	codecMask      recordFlags = 3 << codecShift
	// flagEncrypted is reserved.
	flagEncrypted recordFlags = 1 << 6
	flagTime      recordFlags = 1 << 7
	flagKey       recordFlags = 1 << 8
	// flagMoved marks a new copy of an entry that the log already has.
	flagMoved  recordFlags = 1 << 9
	knownFlags             = (flagMoved<<1 - 1) &^ flagEncrypted
)

func (f recordFlags) codec() codec.Codec { return codec.Codec(f & codecMask >> codecShift) }

// begins reports whether the record is the first or only part of its entry.
func (f recordFlags) begins() bool { return f&fragmentMask <= fragmentFirst }

// ends reports whether the record is the last or only part of its entry.
func (f recordFlags) ends() bool {
	return f&fragmentMask == fragmentFull || f&fragmentMask == fragmentLast
}

func fragment(begins, ends bool) recordFlags {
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

type recordHeader struct {
	term, index uint64
	// length is the size of the payload as stored.
	length uint32
	log    uint32
	// typ is the entry's type, a control operation, or for a compressed
	// record the number of its entries less one.
	typ   uint8
	kind  recordKind
	flags recordFlags
	mode  walMode
	frame frameFields
}

// frameFields is what a frame header has beyond a record header.
type frameFields struct {
	pageNo, dbSize uint32
	salt           [2]uint32
	checksum       frames.Checksum
	payloadLen     uint32
	zstd           bool
}

// expand copies the start of the frame's page to dst, given its stored payload.
func (f *frameFields) expand(dst, stored []byte) error {
	if f.pageNo == 0 || !frames.ValidPageSize(f.payloadLen) || !f.zstd && len(stored) != int(f.payloadLen) {
		return errors.New("frame holds no page")
	}
	if !f.zstd {
		copy(dst, stored)
		return nil
	}
	if len(dst) == int(f.payloadLen) {
		return codec.Zstd.Expand(dst, stored)
	}
	page := make([]byte, f.payloadLen)
	err := codec.Zstd.Expand(page, stored)
	copy(dst, page)
	return err
}

// size returns the bytes of header and payload.
func (h *recordHeader) size() int { return h.mode.headerSize() + int(h.length) }

// entries returns how many entries start in this record.
func (h *recordHeader) entries() int {
	switch {
	case h.kind != kindEntry || !h.flags.begins():
		return 0
	case h.flags.codec() != codec.None:
		return int(h.typ) + 1
	}
	return 1
}

// put encodes h, all but its checksum.
func (h *recordHeader) put(b []byte) {
	if h.mode == modeLibsql {
		f := &h.frame
		stored := h.length
		if f.zstd {
			stored |= zstdBit
		}
		for i, v := range [...]uint32{f.pageNo, f.dbSize, 0, stored, f.salt[0], f.salt[1], f.checksum[0], f.checksum[1], f.payloadLen, 0} {
			le.PutUint32(b[4*i:], v)
		}
		le.PutUint64(b[40:], h.term)
		le.PutUint64(b[48:], h.index)
	} else {
		le.PutUint64(b, h.term)
		le.PutUint64(b[8:], h.index)
		le.PutUint32(b[16:], h.length)
	}
	owner := b[h.mode.headerSize()-ownerSize:]
	le.PutUint32(owner, h.log)
	owner[4], owner[5] = h.typ, byte(h.kind)
	le.PutUint16(owner[6:], uint16(h.flags))
}

// storedSize returns the size of the record whose header starts b, or 0 if the
// header claims more than a record can hold.
func storedSize(mode walMode, b []byte) int {
	length := le.Uint32(b[16:])
	if mode == modeLibsql {
		length = le.Uint32(b[12:]) &^ zstdBit
	}
	if length > maxSpan*pageSize {
		return 0
	}
	return mode.headerSize() + int(length)
}

// decode reads a header. It trusts nothing and checks nothing.
func (h *recordHeader) decode(mode walMode, b []byte) {
	owner := b[mode.headerSize()-ownerSize:]
	h.mode = mode
	h.log = le.Uint32(owner)
	h.typ = owner[4]
	h.kind = recordKind(owner[5])
	h.flags = recordFlags(le.Uint16(owner[6:]))
	if mode != modeLibsql {
		h.term = le.Uint64(b)
		h.index = le.Uint64(b[8:])
		h.length = le.Uint32(b[16:])
		h.frame = frameFields{}
		return
	}
	stored := le.Uint32(b[12:])
	h.term = le.Uint64(b[40:])
	h.index = le.Uint64(b[48:])
	h.length = stored &^ zstdBit
	h.frame = frameFields{
		pageNo: le.Uint32(b), dbSize: le.Uint32(b[4:]),
		salt:       [2]uint32{le.Uint32(b[16:]), le.Uint32(b[20:])},
		checksum:   frames.Checksum{le.Uint32(b[24:]), le.Uint32(b[28:])},
		payloadLen: le.Uint32(b[32:]), zstd: stored&zstdBit != 0,
	}
}

// supported refuses an intact header that uses what this version lacks.
func (h *recordHeader) supported() error {
	switch {
	case h.flags&flagEncrypted != 0:
		return fmt.Errorf("%w: encrypted record", ErrUnsupported)
	case h.flags&^knownFlags != 0:
		return fmt.Errorf("%w: record flags %#x", ErrUnsupported, uint16(h.flags&^knownFlags))
	case h.flags.codec() > codec.Zstd:
		return fmt.Errorf("%w: compression %d", ErrUnsupported, h.flags.codec())
	case h.kind != kindEntry && h.kind != kindControl:
		return fmt.Errorf("%w: record kind %d", ErrUnsupported, h.kind)
	case h.kind == kindControl && (h.typ == 0 || controlOp(h.typ) > lastControlOp):
		return fmt.Errorf("%w: control operation %d", ErrUnsupported, h.typ)
	}
	return nil
}

// checksumSeed ties a checksum to one place in one store, so that intact bytes
// in the wrong place do not verify.
func checksumSeed(store uint64, at address) uint32 {
	return uint32((store ^ uint64(at)) * 0x9e3779b97f4a7c15 >> 32)
}

// recordChecksum sums a whole record, leaving out the checksum field.
func recordChecksum(store uint64, at address, mode walMode, rec []byte) uint32 {
	field := mode.checksumOffset()
	return wire.Sum(wire.Sum(checksumSeed(store, at), rec[:field]), rec[field+4:])
}

func recordIntact(store uint64, at address, mode walMode, rec []byte) bool {
	return le.Uint32(rec[mode.checksumOffset():]) == recordChecksum(store, at, mode, rec)
}
