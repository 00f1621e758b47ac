package read

import (
	"bytes"

	"github.com/walstore/walstore/internal/format"
)

// expandedPack is a pack that was read lately.
type expandedPack struct {
	at      format.Address
	members [][]byte
}

// unpack decodes one entry of a pack. A scan would otherwise decompress a pack
// once for each of its entries, so the last few are kept.
func (rd *Reader) unpack(at format.Address, c format.Codec, p []byte, entries, member int, e *format.Entry) error {
	slot := &rd.packs[format.ChecksumSeed(0, at)%uint32(len(rd.packs))]
	pack := slot.Load()
	if pack == nil || pack.at != at || len(pack.members) != entries {
		members, err := format.ExpandPack(c, p, entries)
		if err != nil {
			return err
		}
		if entries == 1 {
			return format.DecodePacked(members[0], e)
		}
		pack = &expandedPack{at, members}
		slot.Store(pack)
	}
	return format.DecodePacked(bytes.Clone(pack.members[member]), e)
}
