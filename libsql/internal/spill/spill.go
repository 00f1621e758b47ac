package spill

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"sync"
	"syscall"

	"github.com/walstore/walstore"
)

// memorySize is how much of a Buffer is in memory, and readSize how much Each reads
// from the file at a time. Both are multiples of every page size.
const memorySize, readSize = 16 << 20, 256 << 10

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

var memoryPool = sync.Pool{New: func() any { return new([memorySize]byte) }}

// Buffer holds the spilled pages of one transaction. Set its fields while it is empty.
type Buffer struct {
	// Dir is where the file is created.
	Dir      string
	PageSize int

	// pages holds the page number of each slot, and slotOf is its inverse.
	pages  []uint32
	slotOf map[uint32]int
	// checksums has an element for each slot, which is set if the slot is in the file.
	checksums []uint32
	memory    *[memorySize]byte
	file      *os.File
}

// Pages returns the page numbers in the order of their slots. Reset leaves the slice intact.
func (b *Buffer) Pages() []uint32 { return b.pages }

// Has reports whether the buffer holds a page.
func (b *Buffer) Has(page uint32) bool {
	_, ok := b.slotOf[page]
	return ok
}

// Put stores a page. Like the stock WAL, it overwrites an earlier version even if a
// savepoint was taken since, because SQLite keeps that version in its statement journal.
func (b *Buffer) Put(page uint32, data []byte) error {
	if b.slotOf == nil {
		b.slotOf = make(map[uint32]int)
		b.memory = memoryPool.Get().(*[memorySize]byte)
	}
	slot, ok := b.slotOf[page]
	if !ok {
		slot = len(b.pages)
		b.slotOf[page] = slot
		b.pages, b.checksums = append(b.pages, page), append(b.checksums, 0)
	}
	offset := slot * b.PageSize
	if offset < memorySize {
		copy(b.memory[offset:], data)
		return nil
	}
	if err := b.openFile(); err != nil {
		return wrap(err)
	}
	b.checksums[slot] = crc32.Checksum(data, castagnoli)
	_, err := b.file.WriteAt(data, int64(offset-memorySize))
	return wrap(err)
}

func (b *Buffer) openFile() (err error) {
	if b.file != nil {
		return nil
	}
	const pattern = ".walstore-spill-*"
	b.file, err = os.CreateTemp(b.Dir, pattern)
	// Under a custom VFS the directory may not exist. Or the process may be allowed to
	// write to the database and its store, but not to the directory that holds them.
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission) {
		b.file, err = os.CreateTemp("", pattern)
	}
	if err != nil {
		return err
	}
	return os.Remove(b.file.Name())
}

func wrap(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT):
		return fmt.Errorf("spilled pages: %w: %w", walstore.ErrNoSpace, err)
	}
	return fmt.Errorf("spilled pages: %w", err)
}

// Get fills dst with the start of a page that the buffer holds.
func (b *Buffer) Get(page uint32, dst []byte) error {
	buf := dst
	if len(buf) != b.PageSize {
		buf = make([]byte, b.PageSize)
	}
	data, err := b.readSlots(b.slotOf[page], buf)
	if err == nil && &data[0] != &dst[0] {
		copy(dst, data)
	}
	return err
}

// readSlots returns the pages of consecutive slots from first on, at most len(buf)
// bytes. It reads those in the file into buf, and returns those in memory in place.
func (b *Buffer) readSlots(first int, buf []byte) ([]byte, error) {
	offset := first * b.PageSize
	size := min(len(buf), (len(b.pages)-first)*b.PageSize)
	if offset < memorySize {
		return b.memory[offset:min(offset+size, memorySize)], nil
	}
	data := buf[:size]
	if _, err := b.file.ReadAt(data, int64(offset-memorySize)); err != nil {
		return nil, wrap(err)
	}
	for i, page := range b.pages[first:][:size/b.PageSize] {
		if crc32.Checksum(data[i*b.PageSize:][:b.PageSize], castagnoli) != b.checksums[first+i] {
			return nil, wrap(fmt.Errorf("page %d came back changed from the disk", page))
		}
	}
	return data, nil
}

// Each visits the pages in the order of their slots, and stops at the first error.
func (b *Buffer) Each(visit func(page uint32, data []byte) error) error {
	buf := make([]byte, min(readSize, len(b.pages)*b.PageSize))
	for slot := 0; slot < len(b.pages); {
		data, err := b.readSlots(slot, buf)
		for ; err == nil && len(data) > 0; data = data[b.PageSize:] {
			err = visit(b.pages[slot], data[:b.PageSize])
			slot++
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Truncate drops all slots after the first count.
func (b *Buffer) Truncate(count int) {
	count = min(count, len(b.pages))
	for _, page := range b.pages[count:] {
		delete(b.slotOf, page)
	}
	b.pages, b.checksums = b.pages[:count], b.checksums[:count]
}

// Reset empties the buffer, and frees its memory and its file.
func (b *Buffer) Reset() {
	if b.memory != nil {
		memoryPool.Put(b.memory)
	}
	if b.file != nil {
		_ = b.file.Close() // Nothing in it is needed any more.
	}
	*b = Buffer{Dir: b.Dir, PageSize: b.PageSize}
}
