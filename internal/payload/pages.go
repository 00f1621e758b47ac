package payload

import (
	"errors"
	"fmt"
	"slices"

	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/frames"
)

// An entry of database pages becomes a run of records with frame headers. The first has
// page number 0. It holds the entry's time, key and batch header, and its DBSize field
// counts the pages. Each page follows as a further fragment of the entry, so that the
// SQL layer can read one page by its record id.

// PageMode is the mode of the records that hold an entry of database pages.
const PageMode = format.ModeLibsql

// IsPage reports whether a record holds one database page.
func IsPage(h *format.Header) bool { return h.Frame.PageNo != 0 }

// PageCount returns how many page records follow the first record of an entry.
func PageCount(first *format.Header) int64 { return int64(first.Frame.DBSize) }

// FillSuperFrame adds what the item knows of its database to the chunk that it starts.
func (it *Item) FillSuperFrame(f *format.SuperFrame) { f.DB = it.db }

// addFrames adds the records of an entry of database pages.
func (b *Batch) addFrames(i int, flags format.Flags, zstd bool) error {
	e := &b.Entries[i]
	pages, err := frames.Parse(e.Value)
	if err != nil {
		return fmt.Errorf("%w: %w", format.ErrInvalid, err)
	}
	if len(e.Key) > format.MaxValueSize {
		return fmt.Errorf("%w: key of %d bytes beside frames, and the limit is %d", format.ErrTooLarge, len(e.Key), format.MaxValueSize)
	}
	db := format.DatabaseState{
		PageCount: pages.PageCount, ChangeCounter: pages.ChangeCounter, Salt: pages.Salt, SchemaCookie: pages.SchemaCookie, MaxFrame: pages.MaxFrame,
	}
	it := b.addEntry(i, flags|format.FragmentFlags(true, pages.Count == 0))
	it.Mode, it.db, it.Value = PageMode, db, e.Value[:frames.HeaderSize]
	it.Frame = format.FrameFields{DBSize: uint32(pages.Count), Salt: pages.Salt, PayloadLen: uint32(int(it.HeadSize) + len(it.Key) + len(it.Value))}
	b.Bytes += 2*format.PageSize - len(e.Value)

	for n := range pages.Count {
		f := pages.Frame(n)
		stored, shrank := f.Page, false
		start := len(b.arena)
		if zstd {
			b.arena, shrank = format.Zstd.Append(b.arena, f.Page)
			if shrank {
				stored = b.arena[start:]
			}
		}
		it := b.addItem(i, flags|format.FragmentFlags(false, n == pages.Count-1), stored)
		it.Mode, it.db = PageMode, db
		it.Frame = format.FrameFields{
			PageNo: f.PageNo, DBSize: f.Commit, Salt: pages.Salt, Checksum: f.Checksum, PayloadLen: pages.PageSize, Zstd: shrank,
		}
	}
	return nil
}

// AppendPageIDs appends the record id of each page to ids, once the batch is written.
func (b *Batch) AppendPageIDs(ids []uint64) []uint64 {
	for i := range b.Items {
		if it := &b.Items[i]; IsPage(&it.Header) {
			ids = append(ids, uint64(it.ID))
		}
	}
	return ids
}

// ExpandPage copies the start of a record's page to dst, and decompresses it if need be.
func ExpandPage(dst []byte, h *format.Header, stored []byte) error {
	f := &h.Frame
	if f.PageNo == 0 || !frames.ValidPageSize(f.PayloadLen) || !f.Zstd && len(stored) != int(f.PayloadLen) {
		return errors.New("frame holds no page")
	}
	if !f.Zstd {
		copy(dst, stored)
		return nil
	}
	if len(dst) == int(f.PayloadLen) {
		return format.Zstd.Expand(dst, stored)
	}
	page := make([]byte, f.PayloadLen)
	err := format.Zstd.Expand(page, stored)
	copy(dst, page)
	return err
}

// Joiner rebuilds the value of an entry from its page records.
type Joiner struct {
	entry *format.Entry
	// total is the length of the value according to the first record.
	pageSize, total int
}

// NewJoiner decodes the first record of an entry of pages into e.
func NewJoiner(first *format.Header, stored []byte, e *format.Entry) (Joiner, error) {
	if err := format.DecodePayload(first.Flags, stored, e); err != nil {
		return Joiner{}, err
	}
	head, err := frames.Parse(e.Value)
	total := frames.HeaderSize + PageCount(first)*int64(frames.FrameOverhead+head.PageSize)
	return Joiner{e, int(head.PageSize), int(min(total, format.MaxEntrySize))}, err
}

// Add appends the page of the next record to the value.
func (j Joiner) Add(h *format.Header, stored []byte) error {
	// The count of pages comes from disk, so the buffer grows toward the total only in
	// proportion to what has been read.
	const firstGrowth = 4 << 20
	e, f := j.entry, &h.Frame
	if have := len(e.Value); have+frames.FrameOverhead+j.pageSize > cap(e.Value) {
		e.Value = append(make([]byte, 0, max(have, min(j.total, 4*have+firstGrowth))), e.Value...)
	}
	if f.PayloadLen != uint32(j.pageSize) || len(e.Value)+j.pageSize > format.MaxEntrySize {
		return errors.New("frame does not match its entry")
	}
	if f.Zstd {
		e.Codec = format.Zstd
	}
	e.Value = frames.Frame{PageNo: f.PageNo, Commit: f.DBSize, Checksum: f.Checksum}.Append(e.Value)
	e.Value = slices.Grow(e.Value, j.pageSize)[:len(e.Value)+j.pageSize]
	return ExpandPage(e.Value[len(e.Value)-j.pageSize:], h, stored)
}

// Verifier checks SQLite's running checksum within each entry of pages in a segment.
type Verifier struct {
	// FirstBad is the address of the first page that fails, or 0.
	FirstBad format.Address
	// sum is the checksum so far. It is valid if the entry's earlier records were all seen.
	sum   frames.Checksum
	valid bool
	page  []byte
}

// Add takes the next record. With contiguous unset, records before it may be missing.
func (v *Verifier) Add(r *format.Record, contiguous bool) {
	switch {
	case r.Mode != PageMode || r.Damaged || !contiguous:
		v.valid = false
	case r.Flags.Begins():
		var e format.Entry
		err := format.DecodePayload(r.Flags, r.Payload, &e)
		head, parseErr := frames.Parse(e.Value)
		v.sum, v.valid = head.Before, err == nil && parseErr == nil
	case v.valid:
		v.page = slices.Grow(v.page[:0], frames.MaxPageSize)[:min(r.Frame.PayloadLen, frames.MaxPageSize)]
		err := ExpandPage(v.page, &r.Header, r.Payload)
		v.sum = v.sum.Frame(r.Frame.PageNo, r.Frame.DBSize, v.page)
		if (err != nil || v.sum != r.Frame.Checksum) && v.FirstBad == 0 {
			v.FirstBad = r.At
		}
	}
}
