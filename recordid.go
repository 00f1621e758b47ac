package walstore

import (
	"fmt"

	"github.com/walstore/walstore/internal/format"
)

// A record id packs a place and a length into 64 bits:
//
//	63                    16 15           8 7              0
//	|      page number      | 16-byte slot | pages - 1      |
//
// Page numbers are logical. They run on from one segment to the next and are
// never reused, so record ids order the whole store.

// RecordID says where an entry is stored. Later writes have greater ids, across
// all logs of a store, and 0 is never one.
//
// When the store moves an idle log's entries forward to free a segment, they
// keep their indexes and get new ids. An old id then finds nothing; it never
// finds another entry.
type RecordID uint64

// Page returns the logical page on which the record starts.
func (id RecordID) Page() uint64 { return format.ID(id).Page() }

// Offset returns the byte within that page at which it starts.
func (id RecordID) Offset() int { return format.ID(id).Address().Offset() }

// Pages returns how many pages it touches. For an entry stored in fragments,
// that is the first fragment's count.
func (id RecordID) Pages() int { return format.ID(id).Pages() }

// String formats the id as page:offset+pages.
func (id RecordID) String() string {
	return fmt.Sprintf("%d:%d+%d", id.Page(), id.Offset(), id.Pages())
}
