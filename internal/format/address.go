package format

// The units of a segment.
const (
	PageSize     = 4096
	SlotSize     = 16
	SlotsPerPage = PageSize / SlotSize
	// MaxSpan is the most pages that a record id can cover.
	MaxSpan = 256
	MaxPage = 1<<48 - 1
)

// Address is where a record starts, as a count of 16-byte slots since page 0. Page
// numbers run on from one segment to the next, so an address is unique in its store.
type Address uint64

// AddressOf returns the address of a byte, counted from the start of a page.
func AddressOf(page uint64, offset int) Address {
	return Address(page*SlotsPerPage + uint64(offset/SlotSize))
}

// Page returns the logical page.
func (a Address) Page() uint64 { return uint64(a / SlotsPerPage) }

// Offset returns the byte within the page.
func (a Address) Offset() int { return int(a%SlotsPerPage) * SlotSize }

// ID returns the id of a record of size bytes, header included, stored at a.
func (a Address) ID(size int) ID {
	return ID(a)<<8 | ID(PagesFor(a.Offset()+size)-1)
}

// Member returns the id of the nth entry of the compressed record that has this id.
// Each entry gets a slot of its own: the record's address plus n.
func (id ID) Member(n int) ID {
	a := id.Address() + Address(n)
	return ID(a)<<8 | ID(id.Page()+uint64(id.Pages())-1-a.Page())
}

// Address returns where the record starts.
func (id ID) Address() Address { return Address(id >> 8) }

// PagesFor returns how many pages hold that many bytes.
func PagesFor(bytes int) int { return (bytes + PageSize - 1) / PageSize }

// AlignUp rounds n up to a multiple of a power of two.
func AlignUp(n, to int) int { return (n + to - 1) &^ (to - 1) }

// ID is a record id: an address, and in the lowest byte the number of
// pages that the record touches, less one.
type ID uint64

// Page returns the logical page on which the record starts.
func (id ID) Page() uint64 { return id.Address().Page() }

// Pages returns how many pages the record touches.
func (id ID) Pages() int { return int(id&0xff) + 1 }
