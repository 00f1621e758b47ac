package format

import (
	"fmt"
	"slices"
	"unsafe"

	"github.com/walstore/walstore/internal/frames"
)

// item is a record that has no place yet. One that is too large for a chunk
// becomes several.
type item struct {
	Header
	// Entry is the position in the batch of the item's first entry.
	Entry      int
	Head       [maxEntryHead]byte
	HeadSize   uint8
	Key, Value []byte
	DB         DatabaseState
	// ID is set once the item is placed.
	ID ID
}

// Batch is the entries of one atomic append and the records that they become.
// The appender encodes it, compression included, before it joins the queue.
type Batch struct {
	Entries []Entry
	Items   []item
	// Bytes estimates the size on disk.
	Bytes int
	// arena holds compressed bytes, and copies the caller's; raw is scratch.
	arena, copies, raw []byte
}

// Reset keeps the batch's memory for the next use, unless it is a lot.
func (b *Batch) Reset() {
	const keepBytes, keepItems = 1 << 20, 4096
	clear(b.Entries)
	clear(b.Items)
	if cap(b.arena)+cap(b.copies)+cap(b.raw) > keepBytes || cap(b.Items)+cap(b.Entries) > keepItems {
		*b = Batch{}
	}
	*b = Batch{Entries: b.Entries[:0], Items: b.Items[:0], arena: b.arena[:0], copies: b.copies[:0], raw: b.raw[:0]}
}

// Check applies the limit on entry size.
func (b *Batch) Check(limit int) error {
	for i := range b.Entries {
		if e := &b.Entries[i]; len(e.Key)+len(e.Value) > limit {
			return fmt.Errorf("%w: entry of %d bytes, and the limit is %d", ErrTooLarge, len(e.Key)+len(e.Value), limit)
		}
	}
	return nil
}

// Own copies the keys and values, so that the caller may reuse them.
func (b *Batch) Own() {
	size := 0
	for i := range b.Entries {
		size += len(b.Entries[i].Key) + len(b.Entries[i].Value)
	}
	// The queue is charged for the whole buffer, so it must fit closely.
	if cap(b.copies) < size || cap(b.copies) > 2*size {
		b.copies = slices.Grow([]byte(nil), size)
	}
	keep := func(p []byte) []byte {
		if p == nil {
			return nil
		} else if len(p) == 0 {
			return []byte{}
		}
		b.copies = append(b.copies, p...)
		return b.copies[len(b.copies)-len(p):]
	}
	for i := range b.Entries {
		e := &b.Entries[i]
		e.Key, e.Value = keep(e.Key), keep(e.Value)
	}
}

// Memory returns the bytes that the batch holds on to. Items may point into the
// arena as it was before each time that it grew.
func (b *Batch) Memory() int {
	const arenaHistory = 4
	return cap(b.Entries)*int(unsafe.Sizeof(Entry{})) + cap(b.Items)*int(unsafe.Sizeof(item{})) +
		cap(b.copies) + cap(b.raw) + arenaHistory*cap(b.arena)
}

// Encode turns the entries from a position on into items with the given flags.
func (b *Batch) Encode(from int, flags Flags, c Codec, zstdPages bool) error {
	for i := from; i < len(b.Entries); {
		switch {
		case b.Entries[i].Frames:
			if err := b.addFrames(i, flags, zstdPages); err != nil {
				return err
			}
			i++
		case c != Uncompressed:
			i = b.addPack(i, flags, c)
		default:
			b.addEntry(i, flags)
			i++
		}
	}
	return nil
}

func (b *Batch) addItem(entry int, flags Flags, value []byte) *item {
	e := &b.Entries[entry]
	b.Items = append(b.Items, item{
		Header: Header{Kind: KindEntry, Term: e.Term, Type: e.Type, Flags: flags}, Entry: entry, Value: value,
	})
	b.Bytes += len(value) + FrameHeaderSize + SlotSize
	return &b.Items[len(b.Items)-1]
}

func (b *Batch) addEntry(i int, flags Flags) *item {
	e := &b.Entries[i]
	it := b.addItem(i, flags, e.Value)
	head, has := appendEntryHead(it.Head[:0], e)
	it.HeadSize, it.Key = uint8(len(head)), e.Key
	it.Flags |= has
	b.Bytes += len(e.Key)
	return it
}

// addPack adds the entries from first on that can share a pack, and returns the
// position after them.
func (b *Batch) addPack(first int, flags Flags, c Codec) int {
	b.raw = AppendPacked(b.raw[:0], &b.Entries[first])
	end := first + 1
	for ; end < len(b.Entries) && end-first < MaxPackEntries; end++ {
		prev, e := &b.Entries[end-1], &b.Entries[end]
		// An index of 0 will be assigned the next one.
		follows := e.Index == 0 || prev.Index != 0 && e.Index == prev.Index+1
		if e.Frames || e.Term != prev.Term || !follows || len(b.raw)+len(e.Key)+len(e.Value) > packTarget {
			break
		}
		b.raw = AppendPacked(b.raw, e)
	}
	start := len(b.arena)
	var shrank bool
	b.arena, shrank = AppendPack(b.arena, c, b.raw, end-first)
	if shrank {
		b.addItem(first, flags|Flags(c)<<CodecShift, b.arena[start:]).Type = uint8(end - first - 1)
		return end
	}
	for i := first; i < end; i++ {
		b.addEntry(i, flags)
	}
	return end
}

// addFrames adds an entry of database pages. Its first frame has page number 0
// and holds the entry's time, key and batch header, and in db_size the number of
// pages. Each page is a further fragment.
func (b *Batch) addFrames(i int, flags Flags, zstd bool) error {
	e := &b.Entries[i]
	pages, err := frames.Parse(e.Value)
	if err != nil {
		return fmt.Errorf("%w: %w", ErrInvalid, err)
	}
	if len(e.Key) > MaxValueSize {
		return fmt.Errorf("%w: key of %d bytes beside frames, and the limit is %d", ErrTooLarge, len(e.Key), MaxValueSize)
	}
	db := DatabaseState{pages.PageCount, pages.ChangeCounter, pages.Salt, pages.SchemaCookie, pages.MaxFrame}
	it := b.addEntry(i, flags|FragmentFlags(true, pages.Count == 0))
	it.Mode, it.DB, it.Value = ModeLibsql, db, e.Value[:frames.HeaderSize]
	it.Frame = FrameFields{DBSize: uint32(pages.Count), Salt: pages.Salt, PayloadLen: uint32(int(it.HeadSize) + len(it.Key) + len(it.Value))}
	b.Bytes += 2*PageSize - len(e.Value)

	for n := range pages.Count {
		f := pages.Frame(n)
		stored, shrank := f.Page, false
		start := len(b.arena)
		if zstd {
			b.arena, shrank = Zstd.Append(b.arena, f.Page)
			if shrank {
				stored = b.arena[start:]
			}
		}
		it := b.addItem(i, flags|FragmentFlags(false, n == pages.Count-1), stored)
		it.Mode, it.DB = ModeLibsql, db
		it.Frame = FrameFields{
			PageNo: f.PageNo, DBSize: f.Commit, Salt: pages.Salt, Checksum: f.Checksum, PayloadLen: pages.PageSize, Zstd: shrank,
		}
	}
	return nil
}

// Placed yields the index and the id of each entry, once the batch is written.
func (b *Batch) Placed(yield func(index uint64, id ID) bool) {
	for i := range b.Items {
		it := &b.Items[i]
		for n := range it.Entries() {
			if !yield(b.Entries[it.Entry+n].Index, it.ID.Member(n)) {
				return
			}
		}
	}
}
