package snapshot

import (
	"bytes"
	"crypto/subtle"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/walstore/walstore/internal/crypt"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/wire"
)

// A snapshot's file stores one stream of bytes: a header, and then the user's bytes.
// The stream is cut into the payloads of pages, and the pages are grouped into stripes.
//
//	file     | stripe 0 | stripe 1 | ... | last stripe, which may be shorter |
//	stripe   | 1000 data pages                         | 24 parity pages |
//	page     | payload, 4092 bytes                         | checksum, 4 |
//	if encrypted, a data page's payload is | 4076 bytes of ciphertext | tag, 16 |
//
// In a stripe with n parity pages, the page at position p belongs to group p mod n. So
// each group has one parity page, whose payload makes the XOR of the group's payloads
// zero. Any one page of a group can be computed from the others, and a run of up to n
// bad pages touches no group twice.
const (
	pageSize    = format.PageSize
	payloadSize = pageSize - 4

	maxDataPages   = 1000
	maxParityPages = 24
	stripePages    = maxDataPages + maxParityPages
	stripeSize     = stripePages * pageSize

	headerMagic = "WSSN"
)

// stripe is the place and the shape of one stripe of a file.
type stripe struct {
	nonce  uint64
	number int64
	// length is how many bytes of the stream it holds, from 1 to its capacity.
	length    int
	encrypted bool
}

// firstStripe returns the first stripe of a snapshot's file, with a length of 0.
func firstStripe(record format.Snapshot) stripe {
	return stripe{nonce: record.Nonce, encrypted: record.Encrypted()}
}

// perPage returns how much of the stream a data page holds.
func (s stripe) perPage() int {
	if s.encrypted {
		return payloadSize - crypt.TagSize
	}
	return payloadSize
}

// capacity returns how much of the stream a full stripe holds.
func (s stripe) capacity() int { return maxDataPages * s.perPage() }

// streamAt returns the stripe's part of the stream from an offset to the end of that page.
func (s stripe) streamAt(buf []byte, offset int) []byte {
	return payload(buf, offset/s.perPage())[offset%s.perPage() : s.perPage()]
}

// stripeCount returns the number of stripes in a snapshot's file.
func stripeCount(record format.Snapshot) int64 {
	capacity := int64(firstStripe(record).capacity())
	return (record.HeaderSize + record.Size + capacity - 1) / capacity
}

// stripeOf returns one stripe of a snapshot's file.
func stripeOf(record format.Snapshot, number int64) stripe {
	s := firstStripe(record)
	capacity := int64(s.capacity())
	rest := record.HeaderSize + record.Size - number*capacity
	s.number, s.length = number, int(min(rest, capacity))
	return s
}

// FileSize returns the size of a snapshot's file.
func FileSize(record format.Snapshot) int64 {
	last := stripeOf(record, stripeCount(record)-1)
	return last.offset() + int64(last.size())
}

func (s stripe) offset() int64  { return s.number * stripeSize }
func (s stripe) dataPages() int { return (s.length + s.perPage() - 1) / s.perPage() }
func (s stripe) parityPages() int {
	return (s.dataPages()*maxParityPages + maxDataPages - 1) / maxDataPages
}
func (s stripe) pages() int { return s.dataPages() + s.parityPages() }
func (s stripe) size() int  { return s.pages() * pageSize }

// payload returns that of the page at a position in a stripe's buffer.
func payload(buf []byte, position int) []byte { return buf[position*pageSize:][:payloadSize] }

// checksum computes that of a page. Its seed binds the page to its snapshot and to its
// place in the file.
func (s stripe) checksum(buf []byte, position int) uint32 {
	page := s.firstPage() + uint64(position)
	return wire.Sum(uint32(s.nonce>>32^s.nonce^page), payload(buf, position))
}

func (s stripe) putChecksum(buf []byte, position int) {
	binary.LittleEndian.PutUint32(buf[position*pageSize+payloadSize:], s.checksum(buf, position))
}

func (s stripe) intact(buf []byte, position int) bool {
	return binary.LittleEndian.Uint32(buf[position*pageSize+payloadSize:]) == s.checksum(buf, position)
}

// compute fills a page from the other pages of its group.
func (s stripe) compute(buf []byte, position int) {
	result, groups := payload(buf, position), s.parityPages()
	clear(result)
	for other := position % groups; other < s.pages(); other += groups {
		if other != position {
			subtle.XORBytes(result, result, payload(buf, other))
		}
	}
	s.putChecksum(buf, position)
}

// seal completes a buffer whose payloads hold the stripe's part of the stream. It adds
// the padding, encrypts unless key is nil, and adds the checksums and the parity.
func (s stripe) seal(buf []byte, key *crypt.FileKey) {
	last := s.dataPages() - 1
	clear(payload(buf, last)[s.length-last*s.perPage():])
	if key != nil {
		key.EncryptPages(s.firstPage(), s.dataPages(), func(position int) []byte { return payload(buf, position) })
	}
	for position := range s.dataPages() {
		s.putChecksum(buf, position)
	}
	for position := s.dataPages(); position < s.pages(); position++ {
		s.compute(buf, position)
	}
}

// mend computes the bad pages of a stripe. If two of them are in one group, it changes
// nothing, and returns the first of those and false.
func (s stripe) mend(buf []byte, bad []int) (lost int, ok bool) {
	firstBad := make(map[int]int)
	for _, position := range bad {
		group := position % s.parityPages()
		if earlier, twice := firstBad[group]; twice {
			return earlier, false
		}
		firstBad[group] = position
	}
	for _, position := range bad {
		s.compute(buf, position)
	}
	return 0, true
}

// encodeHeader returns the start of a snapshot's stream.
func encodeHeader(record format.Snapshot, metadata []byte) []byte {
	var w wire.Writer
	w.Uint(record.Term, record.Index)
	w.Bytes(metadata)
	return wire.Wrap(headerMagic, record.Nonce, 0, w)
}

// decodeHeader returns a copy of the metadata in the verified and decrypted pages at the start of a file.
func decodeHeader(record format.Snapshot, buf []byte) (metadata []byte, err error) {
	header := make([]byte, record.HeaderSize)
	for at := 0; at < len(header); {
		at += copy(header[at:], firstStripe(record).streamAt(buf, at))
	}
	nonce, body, err := wire.Unwrap(headerMagic, 0, header)
	if err != nil {
		return nil, fmt.Errorf("header: %w", err)
	}
	r := wire.NewReader(body)
	term, index, metadata := r.Uint(), r.Uint(), r.Bytes()
	sameSnapshot := nonce == record.Nonce && term == record.Term && index == record.Index
	if r.Done() != nil || !sameSnapshot || wire.HeaderSize+len(body) != len(header) {
		return nil, errors.New("header does not match the snapshot's record")
	}
	return bytes.Clone(metadata), nil
}
