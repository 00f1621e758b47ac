package walstore

import (
	"errors"
	"fmt"
	"slices"

	"github.com/walstore/walstore/internal/wire"
)

// A chunk is a run of 4 KiB pages:
//
//	| header 38 | super-frame | integrity 36 | pad | record | record | ... | zeros
//
//	header:
//	0      4         6          8            10          14         22
//	| BOPC | version | wal_mode | slab_count | slab_size | sequence |
//	22           30                  34         38
//	| generation | super_frame_bytes | reserved |
//
//	integrity block:
//	0          4          8          16     24     32             36
//	| checksum | previous | store id | page | time | record count |
//
// Records start on 16-byte slots. A header never straddles a page: zeros fill
// the rest of the page instead. The checksum covers the first three parts and
// every record's header, and through the checksums in those, every payload.

const (
	chunkMagic      = "BOPC"
	chunkHeaderSize = 38
	integritySize   = 36
	// maxChunkPages keeps every record within the reach of a record id.
	maxChunkPages = maxSpan
	// maxFragment is the most payload that fits a chunk under any layout.
	maxFragment = (maxChunkPages - 2) * pageSize
)

var errNoChunk = errors.New("no chunk header")

// chunk is a decoded chunk, or the description of one that was just built.
type chunk struct {
	mode                 walMode
	pages                int
	sequence, generation uint64
	superBytes           int
	super                superFrame
	checksum, previous   uint32
	store, page          uint64
	time                 int64
	count                int
	records              []record
}

// record is a record and its place.
type record struct {
	recordHeader
	at      address
	payload []byte
	// damaged says that the payload is bad. The header can still be trusted,
	// since the chunk's checksum covers it.
	damaged bool
}

func superFrameSize(mode walMode) int {
	if mode == modeLibsql {
		return libsqlSuperFrameSize
	}
	return baseSuperFrameSize
}

func (c *chunk) integrityOffset() int { return chunkHeaderSize + c.superBytes }
func (c *chunk) headSize() int        { return c.integrityOffset() + integritySize }
func (c *chunk) endPage() uint64      { return c.page + uint64(c.pages) }

// firstDamaged returns the first record with a bad payload, if any.
func (c *chunk) firstDamaged() *record {
	for i := range c.records {
		if c.records[i].damaged {
			return &c.records[i]
		}
	}
	return nil
}

// headerOffset returns where a header goes after content that ends at offset.
func headerOffset(offset int, mode walMode, ownPage bool) int {
	offset = alignUp(offset, slotSize)
	if ownPage || offset%pageSize+mode.headerSize() > pageSize {
		return alignUp(offset, pageSize)
	}
	return offset
}

// chunkSummary gathers what a chunk's checksum and bitmap hash are made from.
// The builder and the decoder keep one to reuse its memory.
type chunkSummary struct {
	headers []byte
	members []uint32
}

func (s *chunkSummary) reset() { s.headers, s.members = s.headers[:0], s.members[:0] }

func (s *chunkSummary) add(h *recordHeader, encoded []byte, offset int) {
	s.headers = append(s.headers, encoded[:h.mode.headerSize()]...)
	if h.mode != modeLibsql {
		s.members = append(s.members, uint32(offset/slotSize))
	} else if h.frame.pageNo != 0 {
		s.members = append(s.members, h.frame.pageNo)
	}
}

func (s *chunkSummary) bitmapHash(mode walMode) uint64 {
	if mode == modeLibsql {
		slices.Sort(s.members)
	}
	return hashMembers(s.members)
}

func (s *chunkSummary) checksum(c *chunk, buf []byte) uint32 {
	field := c.integrityOffset()
	crc := wire.Sum(checksumSeed(c.store, addressOf(c.page, 0)), buf[:field])
	return wire.Sum(wire.Sum(crc, buf[field+4:c.headSize()]), s.headers)
}

// payload is a record's bytes in the pieces that the caller has them in.
type payload [3][]byte

func (p *payload) size() int { return len(p[0]) + len(p[1]) + len(p[2]) }

// take moves the next len(dst) bytes into dst.
func (p *payload) take(dst []byte) {
	for i := range p {
		n := copy(dst, p[i])
		dst, p[i] = dst[n:], p[i][n:]
	}
}

// chunkBuilder lays out one chunk in a buffer that may hold anything.
type chunkBuilder struct {
	chunk
	buf     []byte
	used    int
	ownPage bool
	summary chunkSummary
}

// pagesToHold returns the size of a chunk that holds just the record h.
func pagesToHold(h *recordHeader, ownPage bool) int {
	head := chunkHeaderSize + superFrameSize(h.mode) + integritySize
	return pagesFor(headerOffset(head, h.mode, ownPage) + h.size())
}

// start begins chunk c in buf, which is as long as the chunk may become.
func (b *chunkBuilder) start(c chunk, buf []byte) {
	c.superBytes = superFrameSize(c.mode)
	b.chunk = c
	b.buf = buf
	b.used = c.headSize()
	b.summary.reset()
}

func (b *chunkBuilder) fits(h *recordHeader) bool {
	return h.mode == b.mode && headerOffset(b.used, b.mode, b.ownPage)+h.size() <= len(b.buf)
}

// add appends a record that fits, with the next h.length bytes of p.
func (b *chunkBuilder) add(h *recordHeader, p *payload) address {
	offset := headerOffset(b.used, b.mode, b.ownPage)
	clear(b.buf[b.used:offset])
	b.used = offset + h.size()
	b.count++

	at := addressOf(b.page, offset)
	rec := b.buf[offset:b.used]
	h.put(rec)
	p.take(rec[b.mode.headerSize():])
	le.PutUint32(rec[b.mode.checksumOffset():], recordChecksum(b.store, at, b.mode, rec))
	b.summary.add(h, rec, offset)
	return at
}

// finish pads the chunk to whole pages and writes its head.
func (b *chunkBuilder) finish() {
	b.pages = pagesFor(b.used)
	buf := b.buf[:b.pages*pageSize]
	clear(buf[b.used:])

	copy(buf, chunkMagic)
	le.PutUint16(buf[4:], wire.Version)
	le.PutUint16(buf[6:], uint16(b.mode))
	le.PutUint16(buf[8:], uint16(b.pages))
	le.PutUint32(buf[10:], pageSize)
	le.PutUint64(buf[14:], b.sequence)
	le.PutUint64(buf[22:], b.generation)
	le.PutUint32(buf[30:], uint32(b.superBytes))
	le.PutUint32(buf[34:], 0)

	b.super.bitmapHash = b.summary.bitmapHash(b.mode)
	b.super.put(buf[chunkHeaderSize:b.integrityOffset()])

	block := buf[b.integrityOffset():]
	le.PutUint32(block[4:], b.previous)
	le.PutUint64(block[8:], b.store)
	le.PutUint64(block[16:], b.page)
	le.PutUint64(block[24:], uint64(b.time))
	le.PutUint32(block[32:], uint32(b.count))
	b.checksum = b.summary.checksum(&b.chunk, buf)
	le.PutUint32(block, b.checksum)
}

// decodeHead reads everything before the records from the chunk's first page.
// Nothing is verified yet.
func (c *chunk) decodeHead(page []byte) error {
	const longestHead = chunkHeaderSize + libsqlSuperFrameSize + integritySize
	if len(page) < longestHead || string(page[:4]) != chunkMagic {
		return errNoChunk
	}
	superBytes := le.Uint32(page[30:])
	if superBytes != 0 && superBytes != baseSuperFrameSize && superBytes != libsqlSuperFrameSize {
		return fmt.Errorf("super-frame of %d bytes", superBytes)
	}
	block := page[chunkHeaderSize+superBytes:]
	*c = chunk{
		mode: walMode(le.Uint16(page[6:])), pages: int(le.Uint16(page[8:])),
		sequence: le.Uint64(page[14:]), generation: le.Uint64(page[22:]),
		superBytes: int(superBytes), super: decodeSuperFrame(page[chunkHeaderSize : chunkHeaderSize+superBytes]),
		checksum: le.Uint32(block), previous: le.Uint32(block[4:]),
		store: le.Uint64(block[8:]), page: le.Uint64(block[16:]), time: int64(le.Uint64(block[24:])),
		count: int(min(le.Uint32(block[32:]), maxChunkPages*slotsPerPage)), records: c.records[:0],
	}
	if c.pages == 0 || c.pages > maxChunkPages || c.page > maxPage-maxChunkPages {
		return fmt.Errorf("chunk of %d pages at page %d", c.pages, c.page)
	}
	return nil
}

// unknownInHeader names what this version cannot read in a chunk header.
func unknownInHeader(buf []byte) string {
	switch {
	case le.Uint16(buf[4:]) != wire.Version:
		return fmt.Sprintf("chunk version %d", le.Uint16(buf[4:]))
	case walMode(le.Uint16(buf[6:])) > modeLibsql:
		return fmt.Sprintf("wal_mode %d", le.Uint16(buf[6:]))
	case le.Uint32(buf[10:]) != pageSize:
		return fmt.Sprintf("slab_size %d", le.Uint32(buf[10:]))
	case le.Uint32(buf[34:]) != 0:
		return fmt.Sprintf("reserved field %#x", le.Uint32(buf[34:]))
	}
	return ""
}

// decodeRecords verifies the chunk in buf, after decodeHead. A bad payload only
// marks its record. The error matches ErrUnsupported only for an intact chunk,
// so that a torn write is never taken for a newer format.
func (c *chunk) decodeRecords(buf []byte, summary *chunkSummary) error {
	err := c.walkRecords(buf, summary)
	if err == nil && summary.checksum(c, buf) != c.checksum {
		err = errors.New("chunk checksum mismatch")
	}
	switch unknown := unknownInHeader(buf); {
	case unknown != "" && err == nil:
		return fmt.Errorf("%w: %s", ErrUnsupported, unknown)
	case unknown != "":
		return fmt.Errorf("unknown %s", unknown)
	case err != nil:
		return err
	case c.superBytes > 0 && summary.bitmapHash(c.mode) != c.super.bitmapHash:
		return errors.New("bitmap hash mismatch")
	}
	for i := range c.records {
		r := &c.records[i]
		if err := r.supported(); err != nil {
			return err
		}
		if n := r.entries(); n > 1 && (r.size() <= n*slotSize || r.index+uint64(n-1) < r.index) {
			return errors.New("compressed record too short for its entries")
		}
	}
	return nil
}

func (c *chunk) walkRecords(buf []byte, summary *chunkSummary) error {
	summary.reset()
	offset := c.headSize()
	for len(c.records) < c.count {
		offset = headerOffset(offset, c.mode, false)
		if offset >= len(buf) {
			return errors.New("records run past the end of the chunk")
		}
		if isPadding(buf[offset:]) {
			offset = alignUp(offset+1, pageSize)
			continue
		}
		size := storedSize(c.mode, buf[offset:])
		if size == 0 || size > len(buf)-offset {
			return errors.New("record runs past the end of the chunk")
		}
		rec := buf[offset : offset+size]
		r := record{at: addressOf(c.page, offset), payload: rec[c.mode.headerSize():]}
		r.decode(c.mode, rec)
		r.damaged = !recordIntact(c.store, r.at, c.mode, rec)
		summary.add(&r.recordHeader, rec, offset)
		c.records = append(c.records, r)
		offset += size
	}
	return nil
}

// isPadding reports whether zeros stand where a header could. The first 32
// bytes of a real header always hold a kind or a length.
func isPadding(b []byte) bool {
	return le.Uint64(b)|le.Uint64(b[8:])|le.Uint64(b[16:])|le.Uint64(b[24:]) == 0
}
