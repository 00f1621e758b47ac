package migrate

// A page of a bolt file, in the machine's byte order:
//
//	header          id 8 | flags 2 | count 2 | further pages 4
//	count elements  branch: position 4 | key size 4 | child page 8
//	                leaf:   flags 4 | position 4 | key size 4 | value size 4
//	the keys and values, without gaps; a position counts from its element
//
// The value of a bucket is its root page 8 | sequence 8, and then, if the root
// is 0, its only page.

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"go.etcd.io/bbolt"
)

const (
	boltPageHeader, boltElement, boltBucketHeader = 16, 16, 16
	boltBranch, boltLeaf, boltFreelist            = 0x01, 0x02, 0x10
	boltBucketFlag                                = 0x01
	// maxBoltDepth is far more levels than a tree of any size has.
	maxBoltDepth = 100
)

var boltOrder = binary.NativeEndian

// checkBolt verifies the B+tree of a bolt file, since entries that a damaged tree has lost
// would pass for a gap in the log or for its end. bolt's own check is not enough. It needs
// the list of free pages, which a NoFreelistSync file lacks, and it runs in a goroutine
// whose panic cannot be recovered. So it runs only after the pages have been checked here.
func checkBolt(file io.ReaderAt, tx *bbolt.Tx) error {
	tree := boltTree{file: file, pageSize: uint64(tx.DB().Info().PageSize)}
	tree.seen = make([]bool, uint64(tx.Size())/tree.pageSize)
	if err := tree.checkPage(uint64(tx.Cursor().Bucket().Root()), keyRange{}, 0); err != nil {
		return damaged(err)
	}
	if stored, err := tree.hasFreelist(uint64(tx.ID())); !stored || err != nil {
		return err
	}
	var first error
	for err := range tx.Check() {
		if first == nil {
			first = damaged(err)
		}
	}
	return first
}

type boltTree struct {
	file     io.ReaderAt
	pageSize uint64
	// seen marks each page of the file that has been reached.
	seen []bool
}

// keyRange is the keys from low up to but not including high. Nil is no bound.
type keyRange struct{ low, high []byte }

func (r keyRange) contains(key []byte) bool {
	return bytes.Compare(key, r.low) >= 0 && (r.high == nil || bytes.Compare(key, r.high) < 0)
}

// readPage reads a page with its overflow pages, and fails if any was reached before.
func (t *boltTree) readPage(id uint64) ([]byte, error) {
	const metaPages = 2
	if id < metaPages || id >= uint64(len(t.seen)) {
		return nil, fmt.Errorf("page %d is outside the file", id)
	}
	header := make([]byte, boltPageHeader)
	if _, err := t.file.ReadAt(header, int64(id*t.pageSize)); err != nil {
		return nil, err
	}
	pages := uint64(boltOrder.Uint32(header[12:])) + 1
	if boltOrder.Uint64(header) != id || id+pages > uint64(len(t.seen)) {
		return nil, fmt.Errorf("page %d has a malformed header", id)
	}
	for i := id; i < id+pages; i++ {
		if t.seen[i] {
			return nil, fmt.Errorf("page %d is used twice", i)
		}
		t.seen[i] = true
	}
	page := make([]byte, pages*t.pageSize)
	_, err := t.file.ReadAt(page, int64(id*t.pageSize))
	return page, err
}

func (t *boltTree) checkPage(id uint64, keys keyRange, depth int) error {
	page, err := t.readPage(id)
	if err != nil {
		return err
	}
	return t.checkNode(id, page, keys, depth)
}

// checkNode checks a node and all below it. The node is page id, or an inline bucket in
// that page.
func (t *boltTree) checkNode(id uint64, page []byte, keys keyRange, depth int) error {
	if depth > maxBoltDepth {
		return fmt.Errorf("page %d lies too deep in the tree", id)
	}
	items, err := parseBoltPage(page)
	if err != nil {
		return fmt.Errorf("page %d %w", id, err)
	}
	for i, item := range items {
		childRange := keyRange{item.key, keys.high}
		if i+1 < len(items) {
			childRange.high = items[i+1].key
		}
		switch {
		case !keys.contains(item.key) || !childRange.contains(item.key):
			err = fmt.Errorf("page %d has keys out of order", id)
		case item.isBranch:
			err = t.checkPage(item.child, childRange, depth+1)
		case item.isBucket:
			err = t.checkBucket(id, item.value, depth+1)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (t *boltTree) checkBucket(id uint64, value []byte, depth int) error {
	if len(value) < boltBucketHeader {
		return fmt.Errorf("page %d has a malformed bucket", id)
	}
	if root := boltOrder.Uint64(value); root != 0 {
		return t.checkPage(root, keyRange{}, depth)
	}
	return t.checkNode(id, value[boltBucketHeader:], keyRange{}, depth)
}

type boltItem struct {
	key, value         []byte
	child              uint64
	isBranch, isBucket bool
}

var errBoltCount = errors.New("does not hold the elements that it counts")

// parseBoltPage returns the elements of a branch or a leaf. It detects a damaged count,
// because the first key must begin exactly where the elements end.
func parseBoltPage(page []byte) ([]boltItem, error) {
	if len(page) < boltPageHeader {
		return nil, errors.New("is cut off")
	}
	kind := boltOrder.Uint16(page[8:])
	count := uint64(boltOrder.Uint16(page[10:]))
	if kind != boltBranch && kind != boltLeaf {
		return nil, errors.New("is neither a branch nor a leaf")
	}
	next := boltPageHeader + count*boltElement
	if next > uint64(len(page)) {
		return nil, errBoltCount
	}
	if count == 0 {
		firstElement := page[boltPageHeader:min(len(page), boltPageHeader+boltElement)]
		if kind == boltBranch || !allZero(firstElement) {
			return nil, errBoltCount
		}
	}
	items := make([]boltItem, count)
	for i := range count {
		at, item := boltPageHeader+i*boltElement, &items[i]
		field := func(n uint64) uint64 { return uint64(boltOrder.Uint32(page[at+4*n:])) }
		var position, keySize, valueSize uint64
		if kind == boltBranch {
			position, keySize = field(0), field(1)
			item.isBranch = true
			item.child = boltOrder.Uint64(page[at+8:])
		} else {
			position, keySize, valueSize = field(1), field(2), field(3)
			item.isBucket = field(0)&boltBucketFlag != 0
		}
		end := next + keySize + valueSize
		if at+position != next || end > uint64(len(page)) {
			return nil, errBoltCount
		}
		item.key, item.value = page[next:next+keySize], page[next+keySize:end]
		next = end
	}
	return items, nil
}

func allZero(b []byte) bool { return len(bytes.TrimLeft(b, "\x00")) == 0 }

// hasFreelist reports whether the file keeps a list of its free pages, and fails
// if that is damaged.
func (t *boltTree) hasFreelist(txid uint64) (bool, error) {
	const freelistAt, txidAt, noFreelist, longList = 48, 64, 1<<64 - 1, 0xffff
	meta := make([]byte, txidAt+8)
	// The two meta pages take turns.
	if _, err := t.file.ReadAt(meta, int64(txid%2*t.pageSize)); err != nil {
		return false, err
	}
	id := boltOrder.Uint64(meta[freelistAt:])
	if boltOrder.Uint64(meta[txidAt:]) != txid || id == noFreelist {
		return false, nil
	}
	page, err := t.readPage(id)
	if err != nil {
		return false, damaged(fmt.Errorf("its list of free pages: %w", err))
	}
	count := uint64(boltOrder.Uint16(page[10:]))
	capacity := uint64(len(page)-boltPageHeader) / 8
	if count == longList {
		count = boltOrder.Uint64(page[boltPageHeader:])
		capacity--
	}
	if boltOrder.Uint16(page[8:]) != boltFreelist || count > capacity {
		return false, damaged(errors.New("its list of free pages is malformed"))
	}
	return true, nil
}
