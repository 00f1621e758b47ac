package format

import (
	"errors"
	"fmt"
	"slices"

	"github.com/walstore/walstore/internal/wire"
)

// The root package's chunk.go draws the layout of a chunk.

const (
	chunkMagic      = "BOPC"
	chunkHeaderSize = 38
	integritySize   = 36
	// MaxChunkPages keeps every record within the reach of a record id.
	MaxChunkPages = MaxSpan
	// MaxFragment is the most payload that fits a chunk under any layout.
	MaxFragment = (MaxChunkPages - 2) * PageSize
)

// ErrNoChunk says that a page does not start with a chunk's magic number.
var ErrNoChunk = errors.New("no chunk header")

// Chunk is a decoded chunk, or the description of one that was just built.
type Chunk struct {
	Mode                 Mode
	Pages                int
	Sequence, Generation uint64
	SuperBytes           int
	Super                SuperFrame
	Checksum, Previous   uint32
	Store, Page          uint64
	Time                 int64
	Count                int
	Records              []Record
}

// Record is a record of a chunk, with its address.
type Record struct {
	Header
	At      Address
	Payload []byte
	// Damaged says that the payload is bad. The header can still be trusted,
	// since the chunk's checksum covers it.
	Damaged bool
}

func superFrameSize(mode Mode) int {
	if mode == ModeLibsql {
		return libsqlSuperFrameSize
	}
	return baseSuperFrameSize
}

func (c *Chunk) integrityOffset() int { return chunkHeaderSize + c.SuperBytes }

// HeadSize returns the size of all that precedes the records.
func (c *Chunk) HeadSize() int { return c.integrityOffset() + integritySize }

// EndPage returns the page after the chunk.
func (c *Chunk) EndPage() uint64 { return c.Page + uint64(c.Pages) }

// FirstDamaged returns the first record with a bad payload, if any.
func (c *Chunk) FirstDamaged() *Record {
	for i := range c.Records {
		if c.Records[i].Damaged {
			return &c.Records[i]
		}
	}
	return nil
}

// HeaderOffset returns where the next record header goes, if the previous content ends
// at offset. A header never straddles two pages, and with ownPage set it starts one.
func HeaderOffset(offset int, mode Mode, ownPage bool) int {
	offset = AlignUp(offset, SlotSize)
	if ownPage || offset%PageSize+mode.HeaderSize() > PageSize {
		return AlignUp(offset, PageSize)
	}
	return offset
}

// Summary collects the inputs of a chunk's checksum and bitmap hash: the record
// headers, and the records' slots or database page numbers. It exists so that builders
// and decoders can reuse the buffers.
type Summary struct {
	headers []byte
	members []uint32
}

func (s *Summary) reset() { s.headers, s.members = s.headers[:0], s.members[:0] }

func (s *Summary) add(h *Header, encoded []byte, offset int) {
	s.headers = append(s.headers, encoded[:h.Mode.HeaderSize()]...)
	if h.Mode != ModeLibsql {
		s.members = append(s.members, uint32(offset/SlotSize))
	} else if h.Frame.PageNo != 0 {
		s.members = append(s.members, h.Frame.PageNo)
	}
}

func (s *Summary) bitmapHash(mode Mode) uint64 {
	if mode == ModeLibsql {
		slices.Sort(s.members)
	}
	return hashMembers(s.members)
}

func (s *Summary) checksum(c *Chunk, buf []byte) uint32 {
	field := c.integrityOffset()
	crc := wire.Sum(ChecksumSeed(c.Store, AddressOf(c.Page, 0)), buf[:field])
	return wire.Sum(wire.Sum(crc, buf[field+4:c.HeadSize()]), s.headers)
}

// Payload is the bytes of a record in up to three pieces, which saves joining them.
type Payload [3][]byte

// Size returns how many bytes are left.
func (p *Payload) Size() int { return len(p[0]) + len(p[1]) + len(p[2]) }

// take moves the next len(dst) bytes into dst.
func (p *Payload) take(dst []byte) {
	for i := range p {
		n := copy(dst, p[i])
		dst, p[i] = dst[n:], p[i][n:]
	}
}

// Builder lays out one chunk. Its buffer need not be zeroed.
type Builder struct {
	Chunk
	Buf     []byte
	used    int
	OwnPage bool
	summary Summary
}

// PagesToHold returns the size of a chunk that holds just the record h.
func PagesToHold(h *Header, ownPage bool) int {
	head := chunkHeaderSize + superFrameSize(h.Mode) + integritySize
	return PagesFor(HeaderOffset(head, h.Mode, ownPage) + h.Size())
}

// Start begins chunk c in buf, which is as long as the chunk may become.
func (b *Builder) Start(c Chunk, buf []byte) {
	c.SuperBytes = superFrameSize(c.Mode)
	b.Chunk = c
	b.Buf = buf
	b.used = c.HeadSize()
	b.summary.reset()
}

// Fits reports whether the record may go into this chunk, or needs a new one.
func (b *Builder) Fits(h *Header) bool {
	if h.Mode != b.Mode || h.Mode.EntryStartsChunk() && h.Flags.Begins() {
		return false
	}
	return HeaderOffset(b.used, b.Mode, b.OwnPage)+h.Size() <= len(b.Buf)
}

// NextPayload returns the place of the payload of a record that fits. A caller that
// fills it then passes an empty payload to Add.
func (b *Builder) NextPayload(h *Header) []byte {
	return b.Buf[HeaderOffset(b.used, b.Mode, b.OwnPage)+b.Mode.HeaderSize():][:h.Length]
}

// Add appends a record that fits, with the next h.Length bytes of p.
func (b *Builder) Add(h *Header, p *Payload) Address {
	offset := HeaderOffset(b.used, b.Mode, b.OwnPage)
	clear(b.Buf[b.used:offset])
	b.used = offset + h.Size()
	b.Count++

	at := AddressOf(b.Page, offset)
	rec := b.Buf[offset:b.used]
	h.put(rec)
	p.take(rec[b.Mode.HeaderSize():])
	le.PutUint32(rec[b.Mode.checksumOffset():], recordChecksum(b.Store, at, b.Mode, rec))
	b.summary.add(h, rec, offset)
	return at
}

// Finish pads the chunk to whole pages and writes its head.
func (b *Builder) Finish() {
	b.Pages = PagesFor(b.used)
	buf := b.Buf[:b.Pages*PageSize]
	clear(buf[b.used:])

	copy(buf, chunkMagic)
	le.PutUint16(buf[4:], wire.Version)
	le.PutUint16(buf[6:], uint16(b.Mode))
	le.PutUint16(buf[8:], uint16(b.Pages))
	le.PutUint32(buf[10:], PageSize)
	le.PutUint64(buf[14:], b.Sequence)
	le.PutUint64(buf[22:], b.Generation)
	le.PutUint32(buf[30:], uint32(b.SuperBytes))
	le.PutUint32(buf[34:], 0)

	b.Super.bitmapHash = b.summary.bitmapHash(b.Mode)
	b.Super.put(buf[chunkHeaderSize:b.integrityOffset()])

	block := buf[b.integrityOffset():]
	le.PutUint32(block[4:], b.Previous)
	le.PutUint64(block[8:], b.Store)
	le.PutUint64(block[16:], b.Page)
	le.PutUint64(block[24:], uint64(b.Time))
	le.PutUint32(block[32:], uint32(b.Count))
	b.Checksum = b.summary.checksum(&b.Chunk, buf)
	le.PutUint32(block, b.Checksum)
}

// DecodeHead reads everything before the records from the chunk's first page.
// Nothing is verified yet.
func (c *Chunk) DecodeHead(page []byte) error {
	const longestHead = chunkHeaderSize + libsqlSuperFrameSize + integritySize
	if len(page) < longestHead || string(page[:4]) != chunkMagic {
		return ErrNoChunk
	}
	superBytes := le.Uint32(page[30:])
	if superBytes != 0 && superBytes != baseSuperFrameSize && superBytes != libsqlSuperFrameSize {
		return fmt.Errorf("super-frame of %d bytes", superBytes)
	}
	block := page[chunkHeaderSize+superBytes:]
	*c = Chunk{
		Mode: Mode(le.Uint16(page[6:])), Pages: int(le.Uint16(page[8:])),
		Sequence: le.Uint64(page[14:]), Generation: le.Uint64(page[22:]),
		SuperBytes: int(superBytes), Super: decodeSuperFrame(page[chunkHeaderSize : chunkHeaderSize+superBytes]),
		Checksum: le.Uint32(block), Previous: le.Uint32(block[4:]),
		Store: le.Uint64(block[8:]), Page: le.Uint64(block[16:]), Time: int64(le.Uint64(block[24:])),
		Count: int(min(le.Uint32(block[32:]), MaxChunkPages*SlotsPerPage)), Records: c.Records[:0],
	}
	if c.Pages == 0 || c.Pages > MaxChunkPages || c.Page > MaxPage-MaxChunkPages {
		return fmt.Errorf("chunk of %d pages at page %d", c.Pages, c.Page)
	}
	return nil
}

// UnknownInHeader names what this version cannot read in a chunk header.
func UnknownInHeader(buf []byte) string {
	switch {
	case le.Uint16(buf[4:]) != wire.Version:
		return fmt.Sprintf("chunk version %d", le.Uint16(buf[4:]))
	case Mode(le.Uint16(buf[6:])) > LastMode:
		return fmt.Sprintf("wal_mode %d", le.Uint16(buf[6:]))
	case le.Uint32(buf[10:]) != PageSize:
		return fmt.Sprintf("slab_size %d", le.Uint32(buf[10:]))
	case le.Uint32(buf[34:]) != 0:
		return fmt.Sprintf("reserved field %#x", le.Uint32(buf[34:]))
	}
	return ""
}

// DecodeRecords verifies the chunk in buf and lists its records, after DecodeHead. A
// bad payload is no error, and only sets [Record.Damaged]. The error matches
// [ErrUnsupported] only if the chunk's checksum holds.
func (c *Chunk) DecodeRecords(buf []byte, summary *Summary) error {
	err := c.walkRecords(buf, summary)
	if err == nil && summary.checksum(c, buf) != c.Checksum {
		err = errors.New("chunk checksum mismatch")
	}
	switch unknown := UnknownInHeader(buf); {
	case unknown != "" && err == nil:
		return fmt.Errorf("%w: %s", ErrUnsupported, unknown)
	case unknown != "":
		return fmt.Errorf("unknown %s", unknown)
	case err != nil:
		return err
	case c.SuperBytes > 0 && summary.bitmapHash(c.Mode) != c.Super.bitmapHash:
		return errors.New("bitmap hash mismatch")
	}
	for i := range c.Records {
		r := &c.Records[i]
		if err := r.Supported(); err != nil {
			return err
		}
		if n := r.Entries(); n > 1 && (r.Size() <= n*SlotSize || r.Index+uint64(n-1) < r.Index) {
			return errors.New("compressed record too short for its entries")
		}
	}
	return nil
}

func (c *Chunk) walkRecords(buf []byte, summary *Summary) error {
	summary.reset()
	offset := c.HeadSize()
	for len(c.Records) < c.Count {
		offset = HeaderOffset(offset, c.Mode, false)
		if offset >= len(buf) {
			return errors.New("records run past the end of the chunk")
		}
		if IsPadding(buf[offset:]) {
			offset = AlignUp(offset+1, PageSize)
			continue
		}
		size := StoredSize(c.Mode, buf[offset:])
		if size == 0 || size > len(buf)-offset {
			return errors.New("record runs past the end of the chunk")
		}
		rec := buf[offset : offset+size]
		r := Record{At: AddressOf(c.Page, offset), Payload: rec[c.Mode.HeaderSize():]}
		r.Decode(c.Mode, rec)
		r.Damaged = !RecordIntact(c.Store, r.At, c.Mode, rec)
		summary.add(&r.Header, rec, offset)
		c.Records = append(c.Records, r)
		offset += size
	}
	return nil
}

// IsPadding reports whether zeros stand where a header could. The first 32
// bytes of a real header always hold a kind or a length.
func IsPadding(b []byte) bool {
	return le.Uint64(b)|le.Uint64(b[8:])|le.Uint64(b[16:])|le.Uint64(b[24:]) == 0
}
