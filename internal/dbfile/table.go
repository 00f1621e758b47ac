package dbfile

import (
	"fmt"
	"slices"
	"sync"

	"github.com/RoaringBitmap/roaring/v2"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/format"
)

// Reader reads a database file.
type Reader interface {
	// Read fills p, with zeros past the end of the file.
	Read(p []byte, offset int64) error
}

// Config says where a table is, and what it describes.
type Config struct {
	// FS and Path locate the table's file. With a nil FS the table lives only in memory.
	FS       directio.FS
	Path     string
	ReadOnly bool
	// Resident keeps all hashes in memory whatever the page size. A table needs that if another
	// process may write its file meanwhile.
	Resident bool

	Database     Reader
	DatabasePath string
	PageSize     uint32
}

// minResidentPageSize is the smallest page size for which all hashes stay in memory, where they
// take 2 MiB for each GiB. The hashes of smaller pages are read from the table's file at each use.
const minResidentPageSize = 4096

// Table holds the hash of each page of a database file. Hash may be called at any time. The
// other methods must be called by one goroutine at a time.
type Table struct {
	Config
	pages uint32
	sum   uint64
	// label is what the file's label should be, and storedLabel what it is.
	label, storedLabel label
	// dirty lists the blocks that Flush has yet to write, and unsynced says that it has written some.
	dirty    []int
	unsynced bool

	// mu is held to change the rest, and by Hash to read it. file is nil if there is none.
	mu     sync.RWMutex
	file   directio.File
	blocks []block
	// excluded holds the pages that a checkpoint is overwriting, or is nil.
	excluded *roaring.Bitmap
}

// block holds the hashes of pagesPerBlock consecutive pages.
type block struct {
	// hashes is nil if the block is not in memory. It is then in the file if stored is set, and
	// otherwise all zeros. sum verifies it when it is read back.
	hashes        *hashes
	sum           uint64
	stored, dirty bool
}

// New returns the table of an empty database, which will replace what the table's file holds.
func New(config Config) *Table {
	t := &Table{Config: config}
	flag := directio.Cached | directio.Create
	if config.ReadOnly {
		flag = directio.Cached
	}
	if config.FS != nil {
		// Without its file, the table is rebuilt at each open.
		if file, err := config.FS.Open(config.Path, flag); err == nil {
			t.file = file
		}
	}
	return t
}

// Load returns what the table's file has for a database of so many pages. The caller must
// compare its Sum with the record's before it trusts the table.
func Load(config Config, pages uint32) (*Table, error) {
	t := New(config)
	t.blocks = make([]block, blocksFor(pages))
	if t.file != nil {
		t.load()
	}
	// The last block may have hashes of later pages.
	t.pages = uint32(min(int64(len(t.blocks))*pagesPerBlock, 1<<32-1))
	if err := t.Resize(pages); err != nil {
		t.Close()
		return nil, err
	}
	return t, nil
}

func blocksFor(pages uint32) int { return int((int64(pages) + pagesPerBlock - 1) / pagesPerBlock) }

func locate(page uint32) (number, at int) {
	return int((page - 1) / pagesPerBlock), int((page - 1) % pagesPerBlock)
}

func (t *Table) resident() bool { return t.Resident || t.PageSize >= minResidentPageSize }

// Pages returns the number of pages.
func (t *Table) Pages() uint32 { return t.pages }

// Sum returns the sum of all hashes.
func (t *Table) Sum() uint64 { return t.sum }

// Hash returns the hash that a page should have. That is 0 for a page past the end.
func (t *Table) Hash(page uint32) (uint64, error) {
	number, at := locate(page)
	t.mu.RLock()
	defer t.mu.RUnlock()
	if number >= len(t.blocks) {
		return 0, nil
	}
	if h := t.blocks[number].hashes; h != nil {
		return h[at], nil
	}
	h, err := t.fetch(number)
	return h[at], err
}

// fetch returns a block that is not in memory. If the table's file has rotted since it was
// loaded, it hashes the block's pages instead.
func (t *Table) fetch(number int) (h hashes, err error) {
	b := t.blocks[number]
	if !b.stored {
		return h, nil
	}
	if t.file != nil {
		buf := make([]byte, blockSize)
		_, _ = t.file.ReadAt(buf, blockOffset(number)) // what was not read fails the checksum
		if h.decodeBlock(buf, number) && h.sum() == b.sum {
			return h, nil
		}
	}
	h, err = t.hashBlock(number, pagesPerBlock, make([]byte, pagesPerBlock*t.PageSize))
	if err == nil && h.sum() != b.sum {
		first := int64(number)*pagesPerBlock + 1
		err = &format.Damage{File: t.DatabasePath, Offset: (first - 1) * int64(t.PageSize),
			Reason: fmt.Sprintf("one of the pages %d to %d of the database is damaged, and so are their hashes", first, first+pagesPerBlock-1)}
	}
	return h, err
}

// hashBlock reads the first count pages of a block into buf, and hashes those that are not excluded.
func (t *Table) hashBlock(number, count int, buf []byte) (h hashes, err error) {
	size := int(t.PageSize)
	if err := t.Database.Read(buf[:count*size], int64(number)*pagesPerBlock*int64(size)); err != nil {
		return h, err
	}
	for at := range count {
		if page := uint32(number*pagesPerBlock + at + 1); !t.isExcluded(page) {
			h[at] = HashPage(page, buf[at*size:][:size])
		}
	}
	return h, nil
}

func (t *Table) isExcluded(page uint32) bool { return t.excluded != nil && t.excluded.Contains(page) }

// Put records the content of a page, and extends the table if the page is past its end.
func (t *Table) Put(page uint32, data []byte) error {
	if page > t.pages {
		if err := t.Resize(page); err != nil {
			return err
		}
	}
	if page == 1 {
		t.noteHeader(data)
	}
	return t.setHash(page, HashPage(page, data))
}

func (t *Table) noteHeader(pageOne []byte) {
	t.label.known, t.label.changeCounter = true, (*Header)(pageOne).changeCounter()
}

func (t *Table) setHash(page uint32, hash uint64) error {
	number, at := locate(page)
	h := t.blocks[number].hashes
	if h == nil {
		fetched, err := t.fetch(number)
		if err != nil {
			return err
		}
		h = &fetched
	}
	if h[at] == hash {
		return nil
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	b := &t.blocks[number]
	b.sum += hash - h[at]
	t.sum += hash - h[at]
	h[at] = hash
	b.hashes = h
	t.markDirty(number)
	return nil
}

func (t *Table) markDirty(number int) {
	if b := &t.blocks[number]; !b.dirty {
		b.dirty = true
		t.dirty = append(t.dirty, number)
	}
}

// Resize sets the number of pages. New ones are zeros.
func (t *Table) Resize(pages uint32) error {
	count := blocksFor(pages)
	for page := min(int64(t.pages), int64(count)*pagesPerBlock); page > int64(pages); page-- {
		if err := t.setHash(uint32(page), 0); err != nil {
			return err
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.pages = pages
	if count >= len(t.blocks) {
		t.blocks = append(t.blocks, make([]block, count-len(t.blocks))...)
		return nil
	}
	for _, b := range t.blocks[count:] {
		t.sum -= b.sum
	}
	t.blocks = slices.Clone(t.blocks[:count])
	t.dirty = slices.DeleteFunc(t.dirty, func(number int) bool { return number >= count })
	return nil
}

// Exclude takes out of the sum the pages that a checkpoint overwrites, and those past pageCount,
// which it cuts off. The table keeps the bitmap until EndCheckpoint.
func (t *Table) Exclude(overwritten *roaring.Bitmap, pageCount uint32) error {
	if err := t.Resize(min(t.pages, pageCount)); err != nil {
		return err
	}
	for it := overwritten.Iterator(); it.HasNext() && it.PeekNext() <= t.pages; {
		if err := t.setHash(it.Next(), 0); err != nil {
			return err
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.excluded = overwritten
	return nil
}

// EndCheckpoint follows the Put of all excluded pages, once the database file has them.
func (t *Table) EndCheckpoint(pageCount uint32) error {
	if err := t.Resize(pageCount); err != nil {
		return err
	}
	t.mu.Lock()
	t.excluded = nil
	t.mu.Unlock()
	t.Flush()
	return nil
}
