package walstore

import (
	"fmt"
	"slices"
	"unsafe"

	"github.com/walstore/walstore/internal/codec"
	"github.com/walstore/walstore/internal/frames"
	"github.com/walstore/walstore/internal/inner"
)

// item is a record that has no place yet. One that is too large for a chunk
// becomes several.
type item struct {
	recordHeader
	// entry is the position in the batch of the item's first entry.
	entry      int
	head       [maxEntryHead]byte
	headSize   uint8
	key, value []byte
	db         databaseState
	// id is set once the item is placed.
	id RecordID
}

// batch is the entries of one atomic append and the records that they become.
// The appender encodes it, compression included, before it joins the queue.
type batch struct {
	entries []inner.Entry
	items   []item
	// bytes estimates the size on disk.
	bytes int
	// arena holds compressed bytes, and copies the caller's; raw is scratch.
	arena, copies, raw []byte
}

// reset keeps the batch's memory for the next use, unless it is a lot.
func (b *batch) reset() {
	const keepBytes, keepItems = 1 << 20, 4096
	clear(b.entries)
	clear(b.items)
	if cap(b.arena)+cap(b.copies)+cap(b.raw) > keepBytes || cap(b.items)+cap(b.entries) > keepItems {
		*b = batch{}
	}
	*b = batch{entries: b.entries[:0], items: b.items[:0], arena: b.arena[:0], copies: b.copies[:0], raw: b.raw[:0]}
}

// check applies the limit on entry size.
func (b *batch) check(limit int) error {
	for i := range b.entries {
		if e := &b.entries[i]; len(e.Key)+len(e.Value) > limit {
			return fmt.Errorf("%w: entry of %d bytes, and the limit is %d", ErrTooLarge, len(e.Key)+len(e.Value), limit)
		}
	}
	return nil
}

// own copies the keys and values, so that the caller may reuse them.
func (b *batch) own() {
	size := 0
	for i := range b.entries {
		size += len(b.entries[i].Key) + len(b.entries[i].Value)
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
	for i := range b.entries {
		e := &b.entries[i]
		e.Key, e.Value = keep(e.Key), keep(e.Value)
	}
}

// memory returns the bytes that the batch holds on to. Items may point into the
// arena as it was before each time that it grew.
func (b *batch) memory() int {
	const arenaHistory = 4
	return cap(b.entries)*int(unsafe.Sizeof(inner.Entry{})) + cap(b.items)*int(unsafe.Sizeof(item{})) +
		cap(b.copies) + cap(b.raw) + arenaHistory*cap(b.arena)
}

// encode turns the entries from a position on into items with the given flags.
func (b *batch) encode(from int, flags recordFlags, c codec.Codec, zstdPages bool) error {
	for i := from; i < len(b.entries); {
		switch {
		case b.entries[i].Frames:
			if err := b.addFrames(i, flags, zstdPages); err != nil {
				return err
			}
			i++
		case c != codec.None:
			i = b.addPack(i, flags, c)
		default:
			b.addEntry(i, flags)
			i++
		}
	}
	return nil
}

func (b *batch) addItem(entry int, flags recordFlags, value []byte) *item {
	e := &b.entries[entry]
	b.items = append(b.items, item{
		recordHeader: recordHeader{kind: kindEntry, term: e.Term, typ: e.Type, flags: flags}, entry: entry, value: value,
	})
	b.bytes += len(value) + frameHeaderSize + slotSize
	return &b.items[len(b.items)-1]
}

func (b *batch) addEntry(i int, flags recordFlags) *item {
	e := &b.entries[i]
	it := b.addItem(i, flags, e.Value)
	head, has := appendEntryHead(it.head[:0], e)
	it.headSize, it.key = uint8(len(head)), e.Key
	it.flags |= has
	b.bytes += len(e.Key)
	return it
}

// addPack adds the entries from first on that can share a pack, and returns the
// position after them.
func (b *batch) addPack(first int, flags recordFlags, c codec.Codec) int {
	b.raw = appendPacked(b.raw[:0], &b.entries[first])
	end := first + 1
	for ; end < len(b.entries) && end-first < maxPackEntries; end++ {
		prev, e := &b.entries[end-1], &b.entries[end]
		// An index of 0 will be assigned the next one.
		follows := e.Index == 0 || prev.Index != 0 && e.Index == prev.Index+1
		if e.Frames || e.Term != prev.Term || !follows || len(b.raw)+len(e.Key)+len(e.Value) > packTarget {
			break
		}
		b.raw = appendPacked(b.raw, e)
	}
	start := len(b.arena)
	var shrank bool
	b.arena, shrank = appendPack(b.arena, c, b.raw, end-first)
	if shrank {
		b.addItem(first, flags|recordFlags(c)<<codecShift, b.arena[start:]).typ = uint8(end - first - 1)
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
func (b *batch) addFrames(i int, flags recordFlags, zstd bool) error {
	e := &b.entries[i]
	pages, err := frames.Parse(e.Value)
	if err != nil {
		return fmt.Errorf("%w: %w", ErrInvalid, err)
	}
	if len(e.Key) > MaxValueSize {
		return fmt.Errorf("%w: key of %d bytes beside frames, and the limit is %d", ErrTooLarge, len(e.Key), MaxValueSize)
	}
	db := databaseState{pages.PageCount, pages.ChangeCounter, pages.Salt, pages.SchemaCookie, pages.MaxFrame}
	it := b.addEntry(i, flags|fragment(true, pages.Count == 0))
	it.mode, it.db, it.value = modeLibsql, db, e.Value[:frames.HeaderSize]
	it.frame = frameFields{dbSize: uint32(pages.Count), salt: pages.Salt, payloadLen: uint32(int(it.headSize) + len(it.key) + len(it.value))}
	b.bytes += 2*pageSize - len(e.Value)

	for n := range pages.Count {
		f := pages.Frame(n)
		stored, shrank := f.Page, false
		start := len(b.arena)
		if zstd {
			b.arena, shrank = codec.Zstd.Append(b.arena, f.Page)
			if shrank {
				stored = b.arena[start:]
			}
		}
		it := b.addItem(i, flags|fragment(false, n == pages.Count-1), stored)
		it.mode, it.db = modeLibsql, db
		it.frame = frameFields{
			pageNo: f.PageNo, dbSize: f.Commit, salt: pages.Salt, checksum: f.Checksum, payloadLen: pages.PageSize, zstd: shrank,
		}
	}
	return nil
}

// positions appends where each entry went.
func (b *batch) positions(out []Position) []Position {
	for i := range b.items {
		it := &b.items[i]
		for n := range it.entries() {
			out = append(out, Position{Index: b.entries[it.entry+n].Index, ID: it.id.member(n)})
		}
	}
	return out
}
