package disk

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/files"
	"github.com/walstore/walstore/internal/format"
)

const (
	// A scan starts with small reads, since the tail is often empty.
	firstScanStep = format.PageSize
	maxScanStep   = 2 << 20
	// pacedScanStep is the read size of a background scan. Such a read delays a commit by
	// less than a sync takes.
	pacedScanStep = 128 << 10
)

// BadChunk is the error for pages that are not the expected chunk. Any other error from a
// Scanner means that it could not examine them.
type BadChunk struct {
	Reason string
	// MayBelong says that the pages may be a damaged chunk of this place: they begin with such
	// a header, or cannot be read. It is false for blank pages and for stale chunks.
	MayBelong bool
}

func (b *BadChunk) Error() string { return b.Reason }

// The common kinds of bad chunk.
var (
	ErrMissingFile = &BadChunk{Reason: "file is missing"}
	errEndOfFile   = &BadChunk{Reason: "file ends early"}
	errBlankPage   = &BadChunk{Reason: format.ErrNoChunk.Error()}
	ErrOtherStore  = &BadChunk{Reason: "chunk is from another store"}
	ErrUnreadable  = &BadChunk{Reason: "a sector cannot be read", MayBelong: true}
	ErrMisplaced   = &BadChunk{Reason: "chunk is stale or misplaced"}
)

// AsBadChunk returns the BadChunk in err, if it has one.
func AsBadChunk(err error) (*BadChunk, bool) { return errors.AsType[*BadChunk](err) }

// Scanner reads and verifies chunks in segment files, bypassing the page cache. A chunk
// that it returns is valid until its next call.
//
// Pages are numbered through the whole store, and each chunk records the number of its
// first. A segment's base is the number of the file's first page. So a chunk that is left
// over from before a file was reused implies the wrong base, and is rejected.
type Scanner struct {
	dir   Dir
	store uint64

	seq  uint64
	file directio.File
	slab *directio.Slab
	// data buffers the file from offset on. ended says that the file ends where data does.
	data   []byte
	offset int64
	ended  bool
	step   int
	// unreadable has the offsets of the unreadable pages in data. SawBadSector is set
	// when a call touches one. Only the caller resets it.
	unreadable   []int64
	SawBadSector bool

	// Pace, if set, is called before each read to limit the rate, and keeps the reads
	// small. An error from it ends the scan.
	Pace func(bytes int) error

	chunk   format.Chunk
	summary format.Summary
}

// NewScanner returns a scanner for the chunks of one store.
func NewScanner(d Dir, store uint64) *Scanner { return &Scanner{dir: d, store: store} }

// Size returns the length of a segment's file.
func (sc *Scanner) Size(seq uint64) (int64, error) {
	if err := sc.open(seq); err != nil {
		return 0, err
	}
	return sc.file.Size()
}

// Close closes the file and drops the buffer. The scanner stays usable, and its next call
// reads from the disk again.
func (sc *Scanner) Close() {
	if sc.file != nil {
		_ = sc.file.Close()
	}
	if sc.slab != nil {
		sc.slab.Release()
	}
	sc.file, sc.slab, sc.data, sc.ended, sc.step = nil, nil, nil, false, 0
}

func (sc *Scanner) open(seq uint64) error {
	if sc.file != nil && sc.seq == seq {
		return nil
	}
	sc.Close()
	file, err := sc.dir.FS.Open(sc.dir.SegmentPath(seq), 0)
	if errors.Is(err, fs.ErrNotExist) {
		return ErrMissingFile
	}
	if err == nil {
		sc.seq, sc.file = seq, file
	}
	return err
}

// Bytes returns n bytes of a segment.
func (sc *Scanner) Bytes(seq uint64, offset int64, n int) ([]byte, error) {
	if err := sc.open(seq); err != nil {
		return nil, err
	}
	start := offset - sc.offset
	buffered := sc.data != nil && start >= 0 && (start+int64(n) <= int64(len(sc.data)) || sc.ended)
	if !buffered {
		sc.step = min(max(firstScanStep, 4*sc.step), maxScanStep)
		size := max(n, sc.step)
		if sc.Pace != nil {
			size = max(n, min(sc.step, pacedScanStep))
			if err := sc.Pace(size); err != nil {
				return nil, err
			}
		}
		if sc.slab == nil || len(sc.slab.Bytes) < size {
			if sc.slab != nil {
				sc.slab.Release()
			}
			sc.slab = directio.NewSlab(size)
		}
		sc.data = nil
		read, unreadable, err := files.ReadTolerant(sc.file, sc.slab.Bytes[:size], offset)
		if err != nil {
			return nil, fmt.Errorf("read at offset %d: %w", offset, err)
		}
		sc.data, sc.offset, sc.ended, start = sc.slab.Bytes[:read], offset, read < size, 0
		sc.unreadable = unreadable
	}
	if start+int64(n) > int64(len(sc.data)) {
		return nil, errEndOfFile
	}
	sc.SawBadSector = sc.SawBadSector || sc.hasUnreadable(offset, n)
	return sc.data[start:][:n], nil
}

func (sc *Scanner) hasUnreadable(offset int64, n int) bool {
	return slices.ContainsFunc(sc.unreadable, func(bad int64) bool { return bad >= offset && bad < offset+int64(n) })
}

// Head decodes the header of the chunk at an offset, without verifying its checksum.
func (sc *Scanner) Head(seq uint64, offset int64) (*format.Chunk, error) {
	page, err := sc.Bytes(seq, offset, format.PageSize)
	if err != nil {
		return nil, err
	}
	if sc.hasUnreadable(offset, format.PageSize) {
		return nil, ErrUnreadable
	}
	if err := sc.chunk.DecodeHead(page); errors.Is(err, format.ErrNoChunk) {
		return nil, errBlankPage
	} else if err != nil {
		return nil, &BadChunk{Reason: err.Error()}
	}
	return &sc.chunk, nil
}

// At returns the chunk at an offset, if its checksum is right, it is this store's, and it
// implies a base between minBase and maxBase. Its records may have damaged payloads. At
// does not check that it follows the chunk before.
func (sc *Scanner) At(seq uint64, offset int64, minBase, maxBase uint64) (*format.Chunk, error) {
	c, err := sc.Head(seq, offset)
	if err != nil {
		return nil, err
	}
	if c.Store != sc.store {
		return nil, ErrOtherStore
	}
	if base := BaseOf(c, offset); base < minBase || base > maxBase {
		return nil, ErrMisplaced
	}
	buf, err := sc.Bytes(seq, offset, c.Pages*format.PageSize)
	if errors.Is(err, errEndOfFile) {
		return nil, &BadChunk{Reason: "file ends inside a chunk", MayBelong: true}
	} else if err != nil {
		return nil, err
	}
	if err := c.DecodeRecords(buf, &sc.summary); errors.Is(err, format.ErrUnsupported) {
		return nil, fmt.Errorf("%s at offset %d: %w", sc.dir.SegmentPath(seq), offset, err)
	} else if err != nil && sc.hasUnreadable(offset, len(buf)) {
		return nil, ErrUnreadable
	} else if err != nil {
		return nil, &BadChunk{Reason: err.Error(), MayBelong: true}
	}
	return c, nil
}

// BaseOf returns the base of a segment that has c at that offset.
func BaseOf(c *format.Chunk, offset int64) uint64 { return c.Page - uint64(offset/format.PageSize) }

// Search tries every page of a segment between two offsets, and calls found for each chunk
// that At accepts, until found returns false.
func (sc *Scanner) Search(seq uint64, from, to int64, minBase, maxBase uint64, found func(c *format.Chunk, offset int64) bool) error {
	for offset := from; offset < to; {
		c, err := sc.At(seq, offset, minBase, maxBase)
		switch bad, isBad := AsBadChunk(err); {
		case bad == errEndOfFile || bad == ErrMissingFile:
			return nil
		case isBad:
			offset += format.PageSize
		case err != nil:
			return err
		case !found(c, offset):
			return nil
		default:
			offset += int64(c.Pages) * format.PageSize
		}
	}
	return nil
}

// ChainedAt returns the chunk at an offset if it follows the tip of the catalog:
// it has the next sequence number, that chunk's checksum, and no lower generation.
func (sc *Scanner) ChainedAt(tip catalog.Tip, seq uint64, offset int64) (*format.Chunk, error) {
	base := tip.Active.EndPage() - uint64(offset/format.PageSize)
	c, err := sc.At(seq, offset, base, base)
	if err == nil && (c.Sequence != tip.Sequence+1 || c.Previous != tip.Checksum || c.Generation < tip.Generation) {
		return nil, &BadChunk{Reason: "chunk does not continue the one before"}
	}
	return c, err
}

// Next returns the chunk that follows the tip of the catalog, and its segment.
// That is either at the end of the active segment, or at the start of the next. A torn
// chunk may be at the first place while the real one is at the second, so a chunk with
// damaged payloads is the last choice. If neither place has a chunk, the error is that of
// the first.
func (sc *Scanner) Next(tip catalog.Tip) (*format.Chunk, uint64, error) {
	seg := &tip.Active
	c, err := sc.ChainedAt(tip, seg.Seq, seg.Size())
	_, bad := AsBadChunk(err)
	intact := err == nil && c.FirstDamaged() == nil
	readFailed := err != nil && !bad
	if intact || readFailed || seg.Pages == 0 {
		return c, seg.Seq, err
	}
	c, nextErr := sc.ChainedAt(tip, seg.Seq+1, 0)
	if _, bad := AsBadChunk(nextErr); !bad {
		return c, seg.Seq + 1, nextErr
	}
	if err == nil {
		c, err = sc.ChainedAt(tip, seg.Seq, seg.Size())
	}
	return c, seg.Seq, err
}
