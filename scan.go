package walstore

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
)

// badChunk says why some pages are not the chunk that was looked for. Any other
// error from a scanner means that it could not tell.
type badChunk struct {
	reason string
	// ours says that the pages begin like a chunk that belongs here.
	ours bool
}

func (b *badChunk) Error() string { return b.reason }

var (
	errMissingFile = &badChunk{reason: "file is missing"}
	errEndOfFile   = &badChunk{reason: "file ends early"}
	errBlankPage   = &badChunk{reason: format.ErrNoChunk.Error()}
	errOtherStore  = &badChunk{reason: "chunk is from another store"}
	errUnreadable  = &badChunk{reason: "a sector cannot be read", ours: true}
	errMisplaced   = &badChunk{reason: "chunk is stale or misplaced"}
)

func asBadChunk(err error) (*badChunk, bool) { return errors.AsType[*badChunk](err) }

// scanner reads chunks from segment files, past the operating system's cache.
// A chunk that it returns is valid until its next call.
type scanner struct {
	directory
	store uint64

	seq  uint64
	file directio.File
	slab *directio.Slab
	// data holds the file from offset on, and ended says that it ends there.
	data   []byte
	offset int64
	ended  bool
	step   int
	// unreadable has the offsets of the bad sectors in data. metUnreadable is
	// set when one of them is asked for, and is the caller's to reset.
	unreadable    []int64
	metUnreadable bool

	chunk   format.Chunk
	summary format.Summary
}

// close also forgets what was read, so the next call sees the disk afresh.
func (sc *scanner) close() {
	if sc.file != nil {
		_ = sc.file.Close()
	}
	if sc.slab != nil {
		sc.slab.Release()
	}
	sc.file, sc.slab, sc.data, sc.ended, sc.step = nil, nil, nil, false, 0
}

func (sc *scanner) open(seq uint64) error {
	if sc.file != nil && sc.seq == seq {
		return nil
	}
	sc.close()
	file, err := sc.fs.Open(sc.segmentPath(seq), 0)
	if errors.Is(err, fs.ErrNotExist) {
		return errMissingFile
	}
	if err == nil {
		sc.seq, sc.file = seq, file
	}
	return err
}

// bytes returns n bytes of a segment.
func (sc *scanner) bytes(seq uint64, offset int64, n int) ([]byte, error) {
	if err := sc.open(seq); err != nil {
		return nil, err
	}
	start := offset - sc.offset
	if sc.data == nil || start < 0 || start+int64(n) > int64(len(sc.data)) && !sc.ended {
		sc.step = min(max(firstScanStep, 4*sc.step), maxScanStep)
		size := max(n, sc.step)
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
	sc.metUnreadable = sc.metUnreadable || sc.hasUnreadable(offset, n)
	return sc.data[start:][:n], nil
}

func (sc *scanner) hasUnreadable(offset int64, n int) bool {
	return slices.ContainsFunc(sc.unreadable, func(bad int64) bool { return bad >= offset && bad < offset+int64(n) })
}

// head decodes the head of the chunk at an offset, without verifying it.
func (sc *scanner) head(seq uint64, offset int64) (*format.Chunk, error) {
	page, err := sc.bytes(seq, offset, format.PageSize)
	if err != nil {
		return nil, err
	}
	if sc.hasUnreadable(offset, format.PageSize) {
		return nil, errUnreadable
	}
	if err := sc.chunk.DecodeHead(page); errors.Is(err, format.ErrNoChunk) {
		return nil, errBlankPage
	} else if err != nil {
		return nil, &badChunk{reason: err.Error()}
	}
	return &sc.chunk, nil
}

// at returns the chunk at an offset, if it verifies on its own and the file's
// first page would then lie between minBase and maxBase. Its records may have
// damaged payloads.
func (sc *scanner) at(seq uint64, offset int64, minBase, maxBase uint64) (*format.Chunk, error) {
	c, err := sc.head(seq, offset)
	if err != nil {
		return nil, err
	}
	if c.Store != sc.store {
		return nil, errOtherStore
	}
	if base := baseOf(c, offset); base < minBase || base > maxBase {
		return nil, errMisplaced
	}
	buf, err := sc.bytes(seq, offset, c.Pages*format.PageSize)
	if errors.Is(err, errEndOfFile) {
		return nil, &badChunk{reason: "file ends inside a chunk", ours: true}
	} else if err != nil {
		return nil, err
	}
	if err := c.DecodeRecords(buf, &sc.summary); errors.Is(err, ErrUnsupported) {
		return nil, fmt.Errorf("%s at offset %d: %w", sc.segmentPath(seq), offset, err)
	} else if err != nil && sc.hasUnreadable(offset, len(buf)) {
		return nil, errUnreadable
	} else if err != nil {
		return nil, &badChunk{reason: err.Error(), ours: true}
	}
	return c, nil
}

// baseOf returns the first page of the file that has c at that offset.
func baseOf(c *format.Chunk, offset int64) uint64 { return c.Page - uint64(offset/format.PageSize) }

// search calls found for each chunk in a file, from one offset up to another,
// that at accepts, until found returns false.
func (sc *scanner) search(seq uint64, from, to int64, minBase, maxBase uint64, found func(c *format.Chunk, offset int64) bool) error {
	for offset := from; offset < to; {
		c, err := sc.at(seq, offset, minBase, maxBase)
		switch bad, isBad := asBadChunk(err); {
		case bad == errEndOfFile || bad == errMissingFile:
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

// follow returns the chunk at an offset if it continues the catalog's chain.
func (sc *scanner) follow(cat *catalog.Catalog, seq uint64, offset int64) (*format.Chunk, error) {
	base := cat.Active().EndPage() - uint64(offset/format.PageSize)
	c, err := sc.at(seq, offset, base, base)
	if err == nil && (c.Sequence != cat.Sequence+1 || c.Previous != cat.Checksum || c.Generation < cat.Generation) {
		return nil, &badChunk{reason: "chunk does not continue the one before"}
	}
	return c, err
}

// next returns the chunk that continues the catalog's chain, and its segment.
// It is at the end of the active segment, or else at the start of the next. A
// torn chunk may sit at the first place while the real one is at the second, so
// one with damaged payloads is the last choice. Without any, the error is that
// of the first place.
func (sc *scanner) next(cat *catalog.Catalog) (*format.Chunk, uint64, error) {
	seg := cat.Active()
	c, err := sc.follow(cat, seg.Seq, seg.Size())
	if _, bad := asBadChunk(err); err == nil && c.FirstDamaged() == nil || err != nil && !bad || seg.Pages == 0 {
		return c, seg.Seq, err
	}
	c, nextErr := sc.follow(cat, seg.Seq+1, 0)
	if _, bad := asBadChunk(nextErr); !bad {
		return c, seg.Seq + 1, nextErr
	}
	if err == nil {
		c, err = sc.follow(cat, seg.Seq, seg.Size())
	}
	return c, seg.Seq, err
}

// segment visits the chunks of a segment whose extent is known, and returns the
// damage in it. After a bad chunk it goes on at the next good one. It tells visit
// how many such gaps it has passed.
func (sc *scanner) segment(seg *catalog.Segment, visit func(c *format.Chunk, gaps int)) ([]*format.Damage, error) {
	var damage []*format.Damage
	report := func(offset int64, reason string) {
		damage = append(damage, sc.corrupt(segmentName(seg.Seq), offset, reason))
	}
	var end int64
	var checksum uint32
	var gaps []int64
	err := sc.search(seg.Seq, 0, seg.Size(), seg.Base, seg.Base, func(c *format.Chunk, offset int64) bool {
		if offset != end || end > 0 && c.Previous != checksum {
			gaps = append(gaps, end)
		}
		if r := c.FirstDamaged(); r != nil {
			report(seg.Offset(r.At), "record checksum mismatch")
		}
		visit(c, len(gaps))
		end, checksum = offset+int64(c.Pages)*format.PageSize, c.Checksum
		return true
	})
	if err != nil {
		return nil, err
	}
	if end != seg.Size() || end > 0 && checksum != seg.Checksum {
		gaps = append(gaps, min(end, seg.Size()-format.PageSize))
	}
	for _, offset := range gaps {
		reason := "chunk does not belong to this segment's chain"
		if _, err := sc.at(seg.Seq, offset, seg.Base, seg.Base); err != nil {
			reason = err.Error()
		}
		report(offset, reason)
	}
	return damage, nil
}

// index builds a segment's parts from the chunks that can be read.
func (sc *scanner) index(seg *catalog.Segment) (map[uint32]catalog.FoundPart, []*format.Damage, error) {
	fresh := catalog.NewSegment(seg.Seq, seg.Base)
	found := make(map[uint32]catalog.FoundPart)
	passed, end := 0, seg.Base
	resume := func() {
		for log, p := range found {
			p.Resumed = p.Count()
			found[log] = p
		}
	}
	damage, err := sc.segment(seg, func(c *format.Chunk, gaps int) {
		if gaps > passed {
			resume()
		}
		passed = gaps
		end = c.EndPage()
		for i := range c.Records {
			r := &c.Records[i]
			if r.Entries() == 0 {
				continue
			}
			p := found[r.Log]
			p.Part = fresh.Index(r)
			if gaps == 0 {
				p.Sure = p.Count()
			}
			found[r.Log] = p
		}
	})
	if end != seg.EndPage() {
		resume()
	}
	return found, damage, err
}
