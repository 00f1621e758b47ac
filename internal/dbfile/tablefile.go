package dbfile

// The table's file
//
//	label, 4096 bytes:  "WSPT" | SQLite's change counter 4 | length of the path 2 |
//	                    path of the database file | checksum 8 | zeros
//	each block, 512:    the hashes of 63 pages, 8 each | checksum 8
//
// Numbers are little-endian. A checksum is the XXH64 of what precedes it in its label or block,
// and a block's has the block's number added. A block is one sector, so a torn write spoils few.

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/walstore/walstore/directio"
)

const (
	labelMagic    = "WSPT"
	labelSize     = 4096
	blockSize     = 512
	checksumSize  = 8
	pagesPerBlock = (blockSize - checksumSize) / 8
	// blocksPerIO is how many blocks are read or written at a time.
	blocksPerIO = 512
)

var le = binary.LittleEndian

// TableName returns the name, in the store's directory, of the table of a log's database.
// The store removes that file when the log is dropped.
func TableName(log string) string { return fmt.Sprintf("PAGES-%016x", xxhash.Sum64String(log)) }

// label says which database file a table describes.
type label struct {
	known         bool
	changeCounter uint32
	path          string
}

const labelPathOffset = 10

func (l label) encode() []byte {
	if len(l.path) > labelSize-labelPathOffset-checksumSize {
		l.path = ""
	}
	b := le.AppendUint32([]byte(labelMagic), l.changeCounter)
	b = le.AppendUint16(b, uint16(len(l.path)))
	b = append(b, l.path...)
	b = le.AppendUint64(b, xxhash.Sum64(b))
	return append(b, make([]byte, labelSize-len(b))...)
}

func readLabel(file directio.File) label {
	b := make([]byte, labelSize)
	_, _ = file.ReadAt(b, 0) // what was not read fails the checksum
	end := labelPathOffset + int(le.Uint16(b[8:]))
	if string(b[:4]) != labelMagic || end+checksumSize > labelSize || le.Uint64(b[end:]) != xxhash.Sum64(b[:end]) {
		return label{}
	}
	return label{known: true, changeCounter: le.Uint32(b[4:]), path: string(b[labelPathOffset:end])}
}

// DatabasePath returns where the database file was when a table was last written, or "".
func DatabasePath(fsys directio.FS, tablePath string) string {
	file, err := fsys.Open(tablePath, directio.Cached)
	if err != nil {
		return ""
	}
	defer file.Close()
	return readLabel(file).path
}

// hashes is the content of one block.
type hashes [pagesPerBlock]uint64

func (h *hashes) sum() (sum uint64) {
	for _, hash := range h {
		sum += hash
	}
	return sum
}

func blockOffset(number int) int64 { return labelSize + int64(number)*blockSize }

func (h *hashes) appendBlock(b []byte, number int) []byte {
	start := len(b)
	for _, hash := range h {
		b = le.AppendUint64(b, hash)
	}
	return le.AppendUint64(b, xxhash.Sum64(b[start:])+uint64(number))
}

// decodeBlock fills h from the start of b, and reports whether the block is intact.
func (h *hashes) decodeBlock(b []byte, number int) bool {
	const end = blockSize - checksumSize
	for i := range h {
		h[i] = le.Uint64(b[8*i:])
	}
	return le.Uint64(b[end:]) == xxhash.Sum64(b[:end])+uint64(number)
}

// load reads the intact blocks. The others count as zeros.
func (t *Table) load() {
	t.label = readLabel(t.file)
	t.storedLabel = t.label
	buf := make([]byte, min(blocksPerIO, len(t.blocks))*blockSize)
	for first := 0; first < len(t.blocks); first += blocksPerIO {
		n, _ := t.file.ReadAt(buf, blockOffset(first))
		for i := range min(n/blockSize, len(t.blocks)-first) {
			var h hashes
			if !h.decodeBlock(buf[i*blockSize:], first+i) {
				continue
			}
			b := &t.blocks[first+i]
			b.sum, b.stored = h.sum(), true
			if t.resident() {
				b.hashes = new(h)
			}
			t.sum += b.sum
		}
	}
}

// Flush writes the blocks that have changed, without a sync. A failure loses nothing:
// they stay in memory, and the next call tries again.
func (t *Table) Flush() {
	if t.file == nil || t.ReadOnly {
		return
	}
	t.unsynced = t.unsynced || len(t.dirty) > 0
	t.label.path = t.DatabasePath
	if t.label.known && t.label != t.storedLabel {
		if _, err := t.file.WriteAt(t.label.encode(), 0); err == nil {
			t.storedLabel = t.label
		}
	}
	slices.Sort(t.dirty)
	var buf []byte
	for len(t.dirty) > 0 {
		first, count := t.dirty[0], 0
		for buf = buf[:0]; count < min(blocksPerIO, len(t.dirty)) && t.dirty[count] == first+count; count++ {
			buf = t.blocks[first+count].hashes.appendBlock(buf, first+count)
		}
		if _, err := t.file.WriteAt(buf, blockOffset(first)); err != nil {
			return
		}
		t.dirty = t.dirty[count:]
		t.markStored(first, count)
	}
}

func (t *Table) markStored(first, count int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for i := range count {
		b := &t.blocks[first+i]
		b.stored, b.dirty = true, false
		if !t.resident() {
			b.hashes = nil
		}
	}
}

// Close closes the table's file. It first syncs what Flush has written, because the table is
// what locates a page that rots while the database is closed.
func (t *Table) Close() {
	if t == nil || t.file == nil {
		return
	}
	// After a failure the next open rebuilds the table.
	if t.unsynced {
		_ = t.file.Truncate(blockOffset(len(t.blocks)))
		_ = t.file.Sync(false)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	_ = t.file.Close()
	t.file = nil
}
