package disk

import (
	"errors"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/files"
	"github.com/walstore/walstore/internal/format"
)

// Reserve is the file RESERVE, which only occupies disk space. Freeing a segment can take
// space first, to move its live entries. On a full disk the store shrinks the reserve for
// that.
type Reserve struct {
	dir  Dir
	size int64
}

// ReserveStep is the size to which a reserve first grows. It doubles from there.
const ReserveStep = 256 << 10

// FindReserve returns the reserve with the size of its file, or 0 if there is none.
func FindReserve(d Dir) *Reserve {
	r := &Reserve{dir: d}
	f, err := d.FS.Open(d.File(ReserveName), 0)
	if err != nil {
		return r
	}
	defer f.Close()
	size, _ := f.Size()
	r.size = size &^ (format.PageSize - 1)
	return r
}

// Size returns the reserved bytes.
func (r *Reserve) Size() int64 { return r.size }

// Grow extends the reserve to want bytes, or as far as the disk allows. A full disk is not
// an error.
func (r *Reserve) Grow(want int64) error {
	f, err := r.dir.FS.Open(r.dir.File(ReserveName), directio.Create)
	if err != nil {
		return ignoreNoSpace(err)
	}
	for err == nil && r.size < want {
		to := min(want, max(ReserveStep, 2*r.size))
		err = f.Allocate(r.size, to)
		if errors.Is(err, errors.ErrUnsupported) {
			err = files.Zero(f, r.size, to)
		}
		if err == nil {
			r.size = to
		}
	}
	return ignoreNoSpace(errors.Join(err, f.Close()))
}

func ignoreNoSpace(err error) error {
	if errors.Is(err, directio.ErrNoSpace) {
		return nil
	}
	return err
}

// Shrink releases all but keep bytes.
func (r *Reserve) Shrink(keep int64) error {
	r.size = min(r.size, keep&^(format.PageSize-1))
	if r.size == 0 {
		if err := r.dir.Remove(ReserveName); err != nil {
			return err
		}
		// Some file systems make freed blocks available only after a sync.
		return r.dir.Sync()
	}
	f, err := r.dir.FS.Open(r.dir.File(ReserveName), directio.Write)
	if err != nil {
		r.size = 0
		return err
	}
	return errors.Join(f.Truncate(r.size), f.Sync(true), f.Close())
}
