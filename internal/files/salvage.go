package files

import (
	"errors"
	"io"

	"github.com/walstore/walstore/directio"
)

// filler stands in for a page that cannot be read. It is not zero, which would
// pass for padding, so the checksums over it fail.
const filler = 0xa5

// ReadPast is ReadAt for whole pages that goes on past bad sectors. It fills
// their pages with a pattern, and returns the offsets of those. A short count
// means that the file ended.
func ReadPast(f directio.File, p []byte, offset int64) (n int, bad []int64, err error) {
	n, err = f.ReadAt(p, offset)
	if !BadSector(err) {
		return n, nil, ignoreEOF(err)
	}
	for n = 0; n < len(p); n += directio.PageSize {
		page := p[n:][:directio.PageSize]
		read, err := f.ReadAt(page, offset+int64(n))
		switch {
		case BadSector(err):
			bad = append(bad, offset+int64(n))
			for i := range page {
				page[i] = filler
			}
		case err != nil:
			return n + read, bad, ignoreEOF(err)
		}
	}
	return n, bad, nil
}

func ignoreEOF(err error) error {
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// salvaging reads a file from its start with ReadPast, into buffers of whole pages.
type salvaging struct {
	file directio.File
	size int64
}

// WriteTo writes the file to w.
func (s salvaging) WriteTo(w io.Writer) (written int64, err error) {
	slab := directio.NewSlab(int(min(s.size, copyStep)))
	defer slab.Release()
	for written < s.size {
		n, _, err := ReadPast(s.file, slab.Bytes, written)
		if err != nil || n == 0 {
			return written, err
		}
		n, err = w.Write(slab.Bytes[:min(int64(n), s.size-written)])
		written += int64(n)
		if err != nil {
			return written, err
		}
	}
	return written, nil
}
