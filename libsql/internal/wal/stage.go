package wal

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

// stageMemory is how much of a stage is held in memory. It is a multiple of every page size.
const stageMemory = 16 << 20

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

var stageBuffers = sync.Pool{New: func() any { return new([stageMemory]byte) }}

// stage holds the pages that SQLite spills before a commit. A log cannot overwrite,
// and a transaction may spill a page a hundred times, so they wait here, each in a
// slot of its own, and reach the log once.
//
// The first slots are in memory, and the others in a file that has no name and is
// never synced. A crash takes it away with its transaction.
type stage struct {
	dir      string
	pageSize int
	slots    []slot
	slotOf   map[uint32]int
	memory   *[stageMemory]byte
	file     *os.File
}

type slot struct {
	page uint32
	// checksum is set for a slot in the file.
	checksum uint32
}

func (s *stage) has(page uint32) bool {
	_, ok := s.slotOf[page]
	return ok
}

// put overwrites a page even if a savepoint lies between, as the stock WAL does.
// SQLite has the older version in its statement journal.
func (s *stage) put(page uint32, data []byte) error {
	at, ok := s.slotOf[page]
	if !ok {
		if s.slotOf == nil {
			s.slotOf = make(map[uint32]int)
			s.memory = stageBuffers.Get().(*[stageMemory]byte)
		}
		at = len(s.slots)
		s.slotOf[page] = at
		s.slots = append(s.slots, slot{page: page})
	}
	offset := at * s.pageSize
	if offset < stageMemory {
		copy(s.memory[offset:], data)
		return nil
	}
	if err := s.open(); err != nil {
		return stageError(err)
	}
	s.slots[at].checksum = crc32.Checksum(data, castagnoli)
	_, err := s.file.WriteAt(data, int64(offset-stageMemory))
	return stageError(err)
}

func (s *stage) open() error {
	if s.file != nil {
		return nil
	}
	const pattern = ".walstore-spill-*"
	file, err := os.CreateTemp(s.dir, pattern)
	// A VFS may have no directory, and the store may be all that can be written.
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission) {
		file, err = os.CreateTemp("", pattern)
	}
	if err != nil {
		return err
	}
	s.file = file
	return os.Remove(file.Name())
}

func stageError(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT):
		return fmt.Errorf("spilled pages: %w: %w", walstore.ErrNoSpace, err)
	}
	return fmt.Errorf("spilled pages: %w", err)
}

// get reads the start of a page.
func (s *stage) get(page uint32, dst []byte) error {
	buf := dst
	if len(buf) != s.pageSize {
		buf = make([]byte, s.pageSize)
	}
	data, err := s.run(s.slotOf[page], buf)
	if err == nil && &data[0] != &dst[0] {
		copy(dst, data)
	}
	return err
}

// run returns the pages of some slots from first on, at most as many as buf could hold.
func (s *stage) run(first int, buf []byte) ([]byte, error) {
	offset := first * s.pageSize
	size := min(len(buf), (len(s.slots)-first)*s.pageSize)
	if offset < stageMemory {
		return s.memory[offset:min(offset+size, stageMemory)], nil
	}
	data := buf[:size]
	if _, err := s.file.ReadAt(data, int64(offset-stageMemory)); err != nil {
		return nil, stageError(err)
	}
	for i, slot := range s.slots[first:][:size/s.pageSize] {
		if crc32.Checksum(data[i*s.pageSize:][:s.pageSize], castagnoli) != slot.checksum {
			return nil, stageError(fmt.Errorf("page %d came back changed from the disk", slot.page))
		}
	}
	return data, nil
}

// each visits the pages in the order of their slots, until visit fails.
func (s *stage) each(visit func(Page) error) error {
	var buf []byte
	if len(s.slots) > 0 {
		buf = make([]byte, min(ioSize, len(s.slots)*s.pageSize))
	}
	for at := 0; at < len(s.slots); {
		data, err := s.run(at, buf)
		for ; err == nil && len(data) > 0; data = data[s.pageSize:] {
			err = visit(Page{s.slots[at].page, data[:s.pageSize]})
			at++
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// truncate keeps so many slots.
func (s *stage) truncate(count int) {
	for _, slot := range s.slots[count:] {
		delete(s.slotOf, slot.page)
	}
	s.slots = s.slots[:count]
}

// clear gives back the memory and the file.
func (s *stage) clear() {
	if s.memory != nil {
		stageBuffers.Put(s.memory)
	}
	if s.file != nil {
		_ = s.file.Close() // Nothing in it is needed any more.
	}
	*s = stage{dir: s.dir, pageSize: s.pageSize}
}
