package read

import (
	"bytes"

	"github.com/walstore/walstore/internal/format"
)

// expandedPack is a pack that was read lately.
type expandedPack struct {
	at      format.Address
	header  format.Header
	members [][]byte
}

// unpack decodes one entry of a pack. A scan would otherwise decompress a pack
// once for each of its entries, so the last few are kept. h is the pack's first header,
// and stored returns its payload, in the clear.
func (rd *Reader) unpack(at format.Address, h *format.Header, stored func() ([]byte, error), member int, e *format.Entry) error {
	entries := h.Entries()
	slot := &rd.packs[format.ChecksumSeed(0, at)%uint32(len(rd.packs))]
	pack := slot.Load()
	if pack == nil || pack.at != at || pack.header != *h {
		p, err := stored()
		if err != nil {
			return err
		}
		members, err := format.ExpandPack(h.Flags.Codec(), p, entries)
		if err != nil {
			return err
		}
		if entries == 1 {
			return format.DecodePacked(members[0], e)
		}
		pack = &expandedPack{at, *h, members}
		slot.Store(pack)
	}
	return format.DecodePacked(bytes.Clone(pack.members[member]), e)
}
