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
	// pacedScanStep delays a commit by less than a sync takes.
	pacedScanStep = 128 << 10
)

// BadChunk says why some pages are not the chunk that was looked for. Any other
// error from a scanner means that it could not tell.
type BadChunk struct {
	Reason string
	// Ours says that the pages begin like a chunk that belongs here.
	Ours bool
}

func (b *BadChunk) Error() string { return b.Reason }

// The common reasons.
var (
	ErrMissingFile = &BadChunk{Reason: "file is missing"}
	errEndOfFile   = &BadChunk{Reason: "file ends early"}
	errBlankPage   = &BadChunk{Reason: format.ErrNoChunk.Error()}
	ErrOtherStore  = &BadChunk{Reason: "chunk is from another store"}
	ErrUnreadable  = &BadChunk{Reason: "a sector cannot be read", Ours: true}
	ErrMisplaced   = &BadChunk{Reason: "chunk is stale or misplaced"}
)

// AsBadChunk tells a bad chunk from a failure to read.
func AsBadChunk(err error) (*BadChunk, bool) { return errors.AsType[*BadChunk](err) }

// Scanner reads chunks from segment files, past the operating system's cache.
// A chunk that it returns is valid until its next call.
type Scanner struct {
	dir   Dir
	store uint64

	seq  uint64
	file directio.File
	slab *directio.Slab
	// data holds the file from offset on, and ended says that it ends there.
	data   []byte
	offset int64
	ended  bool
	step   int
	// unreadable has the offsets of the bad sectors in data. MetUnreadable is
	// set when one of them is asked for, and is the caller's to reset.
	unreadable    []int64
	MetUnreadable bool

	// Pace, if set, is called before each read, and those stay small. Its error ends the scan.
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

// Close also forgets what was read, so the next call sees the disk afresh.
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
	if sc.data == nil || start < 0 || start+int64(n) > int64(len(sc.data)) && !sc.ended {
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
		read, unreadable, err := files.ReadPast(sc.file, sc.slab.Bytes[:size], offset)
		if err != nil {
			return nil, fmt.Errorf("read at offset %d: %w", offset, err)
		}
		sc.data, sc.offset, sc.ended, start = sc.slab.Bytes[:read], offset, read < size, 0
		sc.unreadable = unreadable
	}
	if start+int64(n) > int64(len(sc.data)) {
		return nil, errEndOfFile
	}
	sc.MetUnreadable = sc.MetUnreadable || sc.hasUnreadable(offset, n)
	return sc.data[start:][:n], nil
}

func (sc *Scanner) hasUnreadable(offset int64, n int) bool {
	return slices.ContainsFunc(sc.unreadable, func(bad int64) bool { return bad >= offset && bad < offset+int64(n) })
}

// Head decodes the head of the chunk at an offset, without verifying it.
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

// At returns the chunk at an offset, if it verifies on its own and the file's
// first page would then lie between minBase and maxBase. Its records may have
// damaged payloads.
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
		return nil, &BadChunk{Reason: "file ends inside a chunk", Ours: true}
	} else if err != nil {
		return nil, err
	}
	if err := c.DecodeRecords(buf, &sc.summary); errors.Is(err, format.ErrUnsupported) {
		return nil, fmt.Errorf("%s at offset %d: %w", sc.dir.SegmentPath(seq), offset, err)
	} else if err != nil && sc.hasUnreadable(offset, len(buf)) {
		return nil, ErrUnreadable
	} else if err != nil {
		return nil, &BadChunk{Reason: err.Error(), Ours: true}
	}
	return c, nil
}

// BaseOf returns the first page of the file that has c at that offset.
func BaseOf(c *format.Chunk, offset int64) uint64 { return c.Page - uint64(offset/format.PageSize) }

// Search calls found for each chunk in a file, from one offset up to another,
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

// Follow returns the chunk at an offset if it continues the catalog's chain.
func (sc *Scanner) Follow(cat *catalog.Catalog, seq uint64, offset int64) (*format.Chunk, error) {
	base := cat.Active().EndPage() - uint64(offset/format.PageSize)
	c, err := sc.At(seq, offset, base, base)
	if err == nil && (c.Sequence != cat.Sequence+1 || c.Previous != cat.Checksum || c.Generation < cat.Generation) {
		return nil, &BadChunk{Reason: "chunk does not continue the one before"}
	}
	return c, err
}

// Next returns the chunk that continues the catalog's chain, and its segment.
// It is at the end of the active segment, or else at the start of the next. A
// torn chunk may sit at the first place while the real one is at the second, so
// one with damaged payloads is the last choice. Without any, the error is that
// of the first place.
func (sc *Scanner) Next(cat *catalog.Catalog) (*format.Chunk, uint64, error) {
	seg := cat.Active()
	c, err := sc.Follow(cat, seg.Seq, seg.Size())
	if _, bad := AsBadChunk(err); err == nil && c.FirstDamaged() == nil || err != nil && !bad || seg.Pages == 0 {
		return c, seg.Seq, err
	}
	c, nextErr := sc.Follow(cat, seg.Seq+1, 0)
	if _, bad := AsBadChunk(nextErr); !bad {
		return c, seg.Seq + 1, nextErr
	}
	if err == nil {
		c, err = sc.Follow(cat, seg.Seq, seg.Size())
	}
	return c, seg.Seq, err
}
