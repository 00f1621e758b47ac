package simstore

import (
	"fmt"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/format"
)

// Locate returns the file and the offset of a byte in the middle of a live entry's first
// record. It finds entries that cannot be searched for, since they are compressed or encrypted.
func Locate(s *walstore.Store, log string, index uint64) (file string, offset int64, err error) {
	for c, err := range s.Chunks() {
		if err != nil {
			return "", 0, err
		}
		for _, r := range c.Records {
			holds := r.Log == log && r.Status == "live" && r.Index <= index && index < r.Index+uint64(r.Entries)
			if holds {
				pages := int64(r.ID.Page() - c.Records[0].ID.Page())
				return c.File, c.Offset + pages*format.PageSize + int64(r.ID.Offset()+format.RecordHeaderSize+r.Size/2), nil
			}
		}
	}
	return "", 0, fmt.Errorf("index %d of log %q: %w", index, log, walstore.ErrNotFound)
}
