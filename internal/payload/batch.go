package payload

import (
	"fmt"
	"slices"
	"unsafe"

	"github.com/walstore/walstore/internal/format"
)

// Item is a record that has no address yet. Its payload is Head[:HeadSize], Key and
// Value, in that order. The writer splits one that is too large for a chunk.
type Item struct {
	format.Header
	// Entry is the position in [Batch.Entries] of the first entry that the item holds.
	Entry      int
	Head       [format.MaxEntryHead]byte
	HeadSize   uint8
	Key, Value []byte
	// NeedsEncryption says that the payload is still clear; see [Batch.EncryptInto].
	NeedsEncryption bool
	db              format.DatabaseState
	// ID is set by the writer.
	ID format.ID
}

// packTarget is the uncompressed size at which a pack is closed. It stays small,
// because reading any one entry decompresses its whole pack.
const packTarget = 32 << 10

// Batch is the entries of one atomic append, and the records that they become.
type Batch struct {
	Entries []format.Entry
	Items   []Item
	// Bytes estimates the size on disk.
	Bytes int
	// arena holds the compressed payloads, copies the keys and values that CopyInput
	// copied, and raw the pack that is being built.
	arena, copies, raw []byte
	encryption         encryption
}

// Reset empties the batch. It keeps the buffers for the next use, unless they are
// large.
func (b *Batch) Reset() {
	const keepBytes, keepItems = 1 << 20, 4096
	clear(b.Entries)
	clear(b.Items)
	next := b.encryption.reset()
	if cap(b.arena)+cap(b.copies)+cap(b.raw) > keepBytes || cap(b.Items)+cap(b.Entries) > keepItems {
		*b = Batch{}
	}
	*b = Batch{Entries: b.Entries[:0], Items: b.Items[:0], arena: b.arena[:0], copies: b.copies[:0], raw: b.raw[:0], encryption: next}
}

// Check fails if the key and value of any entry together exceed limit.
func (b *Batch) Check(limit int) error {
	for i := range b.Entries {
		if e := &b.Entries[i]; len(e.Key)+len(e.Value) > limit {
			return fmt.Errorf("%w: entry of %d bytes, and the limit is %d", format.ErrTooLarge, len(e.Key)+len(e.Value), limit)
		}
	}
	return nil
}

// CopyInput copies the keys and values, so that the caller may reuse its buffers.
func (b *Batch) CopyInput() {
	size := 0
	for i := range b.Entries {
		size += len(b.Entries[i].Key) + len(b.Entries[i].Value)
	}
	// The whole buffer counts toward the queue's size limit, so it must fit closely.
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

// Memory estimates the bytes that the batch keeps allocated. It counts the arena
// several times, because items still point into the arrays that it has outgrown.
func (b *Batch) Memory() int {
	const arenaHistory = 4
	return cap(b.Entries)*int(unsafe.Sizeof(format.Entry{})) + cap(b.Items)*int(unsafe.Sizeof(Item{})) +
		cap(b.copies) + cap(b.raw) + arenaHistory*cap(b.arena)
}

// Encode turns Entries[from:] into items with the given flags. It compresses ordinary
// entries with c, and database pages if zstdPages is set.
func (b *Batch) Encode(from int, flags format.Flags, c format.Codec, zstdPages bool) error {
	for i := from; i < len(b.Entries); {
		switch {
		case b.Entries[i].Ciphertext != nil:
			i = b.addCopy(i, flags)
		case b.Entries[i].Frames:
			if err := b.addFrames(i, flags, zstdPages); err != nil {
				return err
			}
			i++
		case c != format.Uncompressed:
			i = b.addPack(i, flags, c)
		default:
			b.addEntry(i, flags)
			i++
		}
	}
	return nil
}

func (b *Batch) addItem(entry int, flags format.Flags, value []byte) *Item {
	e := &b.Entries[entry]
	b.Items = append(b.Items, Item{
		Header: format.Header{Kind: format.KindEntry, Term: e.Term, Type: e.Type, Flags: flags}, Entry: entry, Value: value,
	})
	b.Bytes += len(value) + format.MaxHeaderSize + format.SlotSize
	return &b.Items[len(b.Items)-1]
}

func (b *Batch) addEntry(i int, flags format.Flags) *Item {
	e := &b.Entries[i]
	it := b.addItem(i, flags, e.Value)
	head, has := format.AppendEntryHead(it.Head[:0], e)
	it.HeadSize, it.Key = uint8(len(head)), e.Key
	it.Flags |= has
	b.Bytes += len(e.Key)
	return it
}

// addPack adds the entries from first on that can share a pack, and returns the
// position after them.
func (b *Batch) addPack(first int, flags format.Flags, c format.Codec) int {
	b.raw = format.AppendPacked(b.raw[:0], &b.Entries[first])
	end := first + 1
	for ; end < len(b.Entries) && end-first < format.MaxPackEntries; end++ {
		prev, e := &b.Entries[end-1], &b.Entries[end]
		// An index of 0 will be assigned the next one.
		follows := e.Index == 0 || prev.Index != 0 && e.Index == prev.Index+1
		if e.Frames || e.Ciphertext != nil || e.Term != prev.Term || !follows || len(b.raw)+len(e.Key)+len(e.Value) > packTarget {
			break
		}
		b.raw = format.AppendPacked(b.raw, e)
	}
	start := len(b.arena)
	var shrank bool
	b.arena, shrank = format.AppendPack(b.arena, c, b.raw, end-first)
	if shrank {
		b.addItem(first, flags|format.Flags(c)<<format.CodecShift, b.arena[start:]).Type = uint8(end - first - 1)
		return end
	}
	for i := first; i < end; i++ {
		b.addEntry(i, flags)
	}
	return end
}

// Placed yields the index and the id of each entry, once the batch is written.
func (b *Batch) Placed(yield func(index uint64, id format.ID) bool) {
	for i := range b.Items {
		it := &b.Items[i]
		for n := range it.Entries() {
			if !yield(b.Entries[it.Entry+n].Index, it.ID.Member(n)) {
				return
			}
		}
	}
}
