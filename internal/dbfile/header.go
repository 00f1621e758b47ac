package dbfile

import (
	"encoding/binary"
	"strings"
)

// Header is SQLite's header, which is the start of page 1.
type Header [100]byte

const (
	sqliteMagic         = "SQLite format 3\x00"
	journalModeOffset   = 18
	changeCounterOffset = 24
	validForOffset      = 92
)

// ReadHeader reads a file's header, without verifying it.
func ReadHeader(file Reader) (*Header, error) {
	h := new(Header)
	return h, file.Read(h[:], 0)
}

func (h *Header) hasMagic() bool { return strings.HasPrefix(string(h[:]), sqliteMagic) }

func (h *Header) changeCounter() uint32 { return binary.BigEndian.Uint32(h[changeCounterOffset:]) }

// LeftWALMode reports whether SQLite has put the file into a rollback-journal mode. A file
// is recorded only in WAL mode, so the record is then out of date.
func (h *Header) LeftWALMode() bool {
	return h.hasMagic() && h[journalModeOffset] == 1 && h[journalModeOffset+1] == 1
}

// HeaderRewritten reports whether SQLite has written page 1 since the table was made. SQLite
// then stores the same new change counter in two places of the header, which bit rot would not.
func (t *Table) HeaderRewritten() (bool, error) {
	page := make([]byte, t.PageSize)
	if err := t.Database.Read(page, 0); err != nil {
		return false, err
	}
	recorded, err := t.Hash(1)
	if err != nil || recorded == 0 || recorded == HashPage(1, page) {
		return false, err
	}
	h := (*Header)(page)
	consistent := h.hasMagic() && h.changeCounter() == binary.BigEndian.Uint32(h[validForOffset:])
	return consistent && t.label.known && h.changeCounter() != t.label.changeCounter, nil
}
