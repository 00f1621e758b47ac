package files

import (
	"errors"
	"io"

	"github.com/walstore/walstore/directio"
)

// badSectorFill fills a page that cannot be read. Zeros would pass for padding, whereas
// this makes the checksums fail.
const badSectorFill = 0xa5

// ReadTolerant is ReadAt for whole pages that continues past bad sectors. It fills each
// unreadable page with a pattern, and returns the offsets of those pages. A short count
// means that the file ended.
func ReadTolerant(f directio.File, p []byte, offset int64) (n int, bad []int64, err error) {
	n, err = f.ReadAt(p, offset)
	if !IsBadSector(err) {
		return n, nil, ignoreEOF(err)
	}
	for n = 0; n < len(p); n += directio.PageSize {
		page := p[n:][:directio.PageSize]
		read, err := f.ReadAt(page, offset+int64(n))
		switch {
		case IsBadSector(err):
			bad = append(bad, offset+int64(n))
			for i := range page {
				page[i] = badSectorFill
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

// copyTolerant writes the first size bytes of src to w, with bad sectors filled as by
// [ReadTolerant].
func copyTolerant(w io.Writer, src directio.File, size int64) (written int64, err error) {
	slab := directio.NewSlab(int(min(size, copyStep)))
	defer slab.Release()
	for written < size {
		n, _, err := ReadTolerant(src, slab.Bytes, written)
		if err != nil || n == 0 {
			return written, err
		}
		n, err = w.Write(slab.Bytes[:min(int64(n), size-written)])
		written += int64(n)
		if err != nil {
			return written, err
		}
	}
	return written, nil
}
