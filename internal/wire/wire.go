// Package wire encodes the store's metadata as varint fields inside a checksummed
// envelope. It does no I/O.
//
//	0      4        6         8       12         16         24
//	| magic | version | reserved | length | checksum | store id | body ...
//
// The checksum is the CRC32C of all other bytes. It is seeded with the number of the page
// at which the envelope starts in its file, so a misplaced envelope fails it. The envelope
// is the same in every format version, which is how a newer version is told from damage.
//
// No input makes a [Reader] panic, or return a length that exceeds the input.
package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
)

const (
	// Version is the first format version, which an envelope has unless it needs a later one.
	Version = 1
	// HeaderSize is the size of an envelope without its body.
	HeaderSize = 24
)

var (
	// ErrUnsupported reports intact data in a format that is not known here.
	ErrUnsupported = errors.New("unsupported format")
	// ErrMalformed reports fields that do not parse.
	ErrMalformed = errors.New("malformed fields")

	le         = binary.LittleEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// Sum continues a CRC32C over p.
func Sum(crc uint32, p []byte) uint32 { return crc32.Update(crc, castagnoli, p) }

// Wrap puts body in an envelope.
func Wrap(magic string, store uint64, page uint32, body []byte) []byte {
	return WrapVersion(magic, Version, store, page, body)
}

// WrapVersion is Wrap for a body that has a version of its own.
func WrapVersion(magic string, version uint16, store uint64, page uint32, body []byte) []byte {
	b := make([]byte, HeaderSize, HeaderSize+len(body))
	copy(b, magic)
	le.PutUint16(b[4:], version)
	le.PutUint32(b[8:], uint32(len(body)))
	le.PutUint64(b[16:], store)
	b = append(b, body...)
	le.PutUint32(b[12:], Sum(Sum(page, b[:12]), b[16:]))
	return b
}

// Unwrap verifies the envelope at the start of b. The body aliases b.
func Unwrap(magic string, page uint32, b []byte) (store uint64, body []byte, err error) {
	_, store, body, err = UnwrapVersion(magic, Version, page, b)
	return store, body, err
}

// UnwrapVersion is Unwrap for a body that may have any version up to newest.
func UnwrapVersion(magic string, newest uint16, page uint32, b []byte) (version uint16, store uint64, body []byte, err error) {
	if len(b) < HeaderSize || string(b[:4]) != magic {
		return 0, 0, nil, fmt.Errorf("no %q header", magic)
	}
	n := le.Uint32(b[8:])
	if uint64(n) > uint64(len(b)-HeaderSize) {
		return 0, 0, nil, errors.New("cut short")
	}
	b = b[:HeaderSize+int(n)]
	if le.Uint32(b[12:]) != Sum(Sum(page, b[:12]), b[16:]) {
		return 0, 0, nil, errors.New("checksum mismatch")
	}
	version = le.Uint16(b[4:])
	if version < Version || version > newest {
		return 0, 0, nil, fmt.Errorf("%w: version %d, and this build reads up to version %d", ErrUnsupported, version, newest)
	}
	return version, le.Uint64(b[16:]), b[HeaderSize:], nil
}

// Writer appends fields.
type Writer []byte

// Uint appends each value as an unsigned varint.
func (w *Writer) Uint(values ...uint64) {
	for _, v := range values {
		*w = binary.AppendUvarint(*w, v)
	}
}

// Bool appends 1 or 0.
func (w *Writer) Bool(v bool) {
	if v {
		w.Uint(1)
	} else {
		w.Uint(0)
	}
}

// Bytes appends a length and that many bytes.
func (w *Writer) Bytes(p []byte) {
	w.Uint(uint64(len(p)))
	*w = append(*w, p...)
}

// Reader takes fields off a buffer. After the first bad field it returns zeros,
// so a decoder checks Done once.
type Reader struct {
	b   []byte
	bad bool
}

// NewReader reads from b.
func NewReader(b []byte) *Reader { return &Reader{b: b} }

// Require marks the input as malformed unless ok. It reports whether the input is still
// well formed.
func (r *Reader) Require(ok bool) bool {
	if !ok {
		r.b, r.bad = nil, true
	}
	return !r.bad
}

// Uint reads a varint.
func (r *Reader) Uint() uint64 {
	v, n := binary.Uvarint(r.b)
	if !r.Require(n > 0) {
		return 0
	}
	r.b = r.b[n:]
	return v
}

// Max reads a varint that must not exceed limit.
func (r *Reader) Max(limit uint64) uint64 {
	if v := r.Uint(); r.Require(v <= limit) {
		return v
	}
	return 0
}

// Uint32 reads a varint that must fit 32 bits.
func (r *Reader) Uint32() uint32 { return uint32(r.Max(1<<32 - 1)) }

// Bool reads 1 or 0.
func (r *Reader) Bool() bool { return r.Max(1) == 1 }

// Count reads the length of a list whose items take at least itemSize bytes,
// which bounds what a decoder allocates by the size of its input.
func (r *Reader) Count(itemSize int) int {
	if n := r.Uint(); r.Require(n <= uint64(len(r.b)/itemSize)) {
		return int(n)
	}
	return 0
}

// Bytes reads a length and returns that many bytes, without copying.
func (r *Reader) Bytes() []byte {
	n := r.Count(1)
	p := r.b[:n:n]
	r.b = r.b[n:]
	return p
}

// More reports whether any input is left.
func (r *Reader) More() bool { return len(r.b) > 0 }

// Done reports whether the input was well formed and fully used.
func (r *Reader) Done() error {
	if r.bad || len(r.b) != 0 {
		return ErrMalformed
	}
	return nil
}
