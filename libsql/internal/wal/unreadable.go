package wal

import (
	"errors"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/dbfile"
)

// zeroFillingReader reads zeros in place of the pages that the disk cannot read. They then fail
// their hashes, and are mended like pages that have rotted. Writing a bad sector replaces it.
type zeroFillingReader struct{ file dbfile.Reader }

func (*Replica) reader(file dbfile.Reader) dbfile.Reader { return zeroFillingReader{file} }

// Read implements [dbfile.Reader].
func (r zeroFillingReader) Read(p []byte, offset int64) error {
	const pageSize = 4096 // that of every replica
	if r.file.Read(p, offset) == nil {
		return nil
	}
	for at := 0; at < len(p); at += pageSize {
		page := p[at:min(at+pageSize, len(p))]
		if err := r.file.Read(page, offset+int64(at)); errors.Is(err, walstore.ErrClosed) {
			return err
		} else if err != nil {
			clear(page)
		}
	}
	return nil
}
