package walstore

import "fmt"

// A record id packs a place and a length into 64 bits:
//
//	63                    16 15           8 7              0
//	|      page number      | 16-byte slot | pages - 1      |
//
// Page numbers are logical. They run on from one segment to the next and are
// never reused, so record ids order the whole store.

const (
	pageSize     = 4096
	slotSize     = 16
	slotsPerPage = pageSize / slotSize
	// maxSpan is the most pages that a record id can cover.
	maxSpan = 256
	maxPage = 1<<48 - 1
)

// RecordID says where an entry is stored. Later writes have greater ids, across
// all logs of a store, and 0 is never one.
//
// When the store moves an idle log's entries forward to free a segment, they
// keep their indexes and get new ids. An old id then finds nothing; it never
// finds another entry.
type RecordID uint64

// address is a record id without its length: a count of slots since page 0.
type address uint64

func addressOf(page uint64, offset int) address {
	return address(page*slotsPerPage + uint64(offset/slotSize))
}

func (a address) page() uint64 { return uint64(a / slotsPerPage) }

// offset returns the byte within the page.
func (a address) offset() int { return int(a%slotsPerPage) * slotSize }

// id returns the id of a record of size bytes, header included, stored at a.
func (a address) id(size int) RecordID {
	return RecordID(a)<<8 | RecordID(pagesFor(a.offset()+size)-1)
}

// member returns the id of the nth entry of the compressed record with this
// id: the record's nth slot, and the pages from there to the record's end.
func (id RecordID) member(n int) RecordID {
	a := id.address() + address(n)
	return RecordID(a)<<8 | RecordID(id.Page()+uint64(id.Pages())-1-a.page())
}

func (id RecordID) address() address { return address(id >> 8) }

// Page returns the logical page on which the record starts.
func (id RecordID) Page() uint64 { return id.address().page() }

// Offset returns the byte within that page at which it starts.
func (id RecordID) Offset() int { return id.address().offset() }

// Pages returns how many pages it touches. For an entry stored in fragments,
// that is the first fragment's count.
func (id RecordID) Pages() int { return int(id&0xff) + 1 }

// String formats the id as page:offset+pages.
func (id RecordID) String() string {
	return fmt.Sprintf("%d:%d+%d", id.Page(), id.Offset(), id.Pages())
}

func pagesFor(bytes int) int { return (bytes + pageSize - 1) / pageSize }

// alignUp rounds n up to a multiple of a power of two.
func alignUp(n, to int) int { return (n + to - 1) &^ (to - 1) }
