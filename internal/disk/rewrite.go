package disk

import (
	"errors"
	"io/fs"
	"math"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/files"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/wire"
)

// A page cache may go on showing pages whose sync failed, and a second sync does
// not write them. So without direct I/O, recovery writes again whatever nothing
// vouches for. Those pages may also be an acknowledged commit, which a power cut
// in that write could garble. They are therefore copied to a side file first, and
// the next Open finishes the job from there.

const rewriteMagic = "WSRW"

// rewrite is the first page of the side file. The pages follow it.
type rewrite struct {
	// generation is the tail mark's. The next one shows that the job is done.
	generation uint64
	Stretch
}

// Stretch is a range of bytes in a segment.
type Stretch struct {
	Segment        uint64
	Offset, Length int64
}

// RewriteTail makes the unvouched end of the log durable, given its open file
// and the tail mark's generation.
func (d Dir) RewriteTail(f directio.File, store, generation uint64, tail Stretch) error {
	job := rewrite{generation, tail}
	side, err := d.saveRewrite(f, store, job)
	if errors.Is(err, directio.ErrNoSpace) && FindReserve(d).Spend(0) == nil {
		side, err = d.saveRewrite(f, store, job)
	}
	if errors.Is(err, directio.ErrNoSpace) {
		// A full disk must not keep the store closed.
		return files.CopyPages(f, job.Offset, f, job.Offset, job.Length)
	} else if err != nil {
		return err
	}
	return errors.Join(files.CopyPages(f, job.Offset, side, format.PageSize, job.Length), side.Close())
}

func (d Dir) saveRewrite(from directio.File, store uint64, job rewrite) (directio.File, error) {
	// An earlier attempt's first page must not come to describe these pages.
	if err := files.Remove(d.FS, d.File(RewriteName)); err != nil {
		return nil, err
	}
	side, err := d.FS.Open(d.File(RewriteName), directio.Create)
	if err != nil {
		return nil, err
	}
	var w wire.Writer
	w.Uint(job.generation, job.Segment, uint64(job.Offset), uint64(job.Length))
	err = files.CopyPages(side, format.PageSize, from, job.Offset, job.Length)
	if err == nil {
		err = files.WritePages(side, wire.Wrap(rewriteMagic, store, 0, w), 0)
	}
	if err == nil {
		err = d.Sync()
	}
	if err != nil {
		// Its first page may be in the cache alone.
		return nil, errors.Join(err, side.Close(), d.Remove(RewriteName))
	}
	return side, nil
}

// FinishRewrite completes a rewrite that a crash interrupted. The caller holds the lock.
func (d Dir) FinishRewrite() error {
	side, err := d.FS.Open(d.File(RewriteName), directio.Write)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer side.Close()
	store, job, complete := readRewrite(side)
	if !complete {
		return nil
	}
	copies, err := d.ReadMarks()
	if err != nil {
		return err
	}
	if mark, _ := NewestMark(copies, store); mark == nil || mark.Generation != job.generation {
		return nil
	}
	// A kill may have come before the side file was durable.
	if err := errors.Join(side.Sync(false), d.Sync()); err != nil {
		return err
	}
	f, err := d.FS.Open(d.SegmentPath(job.Segment), directio.Write)
	if errors.Is(err, fs.ErrNotExist) {
		return nil // Loading reports it.
	} else if err != nil {
		return err
	}
	return errors.Join(files.CopyPages(f, job.Offset, side, format.PageSize, job.Length), f.Close())
}

func readRewrite(side directio.File) (store uint64, job rewrite, complete bool) {
	slab := directio.NewSlab(format.PageSize)
	defer slab.Release()
	n, _ := side.ReadAt(slab.Bytes, 0)
	store, body, err := wire.Unwrap(rewriteMagic, 0, slab.Bytes[:n])
	size, sizeErr := side.Size()
	if err != nil || sizeErr != nil {
		return 0, job, false
	}
	r := wire.NewReader(body)
	job = rewrite{r.Uint(), Stretch{r.Max(math.MaxInt64), int64(r.Max(format.MaxSegmentPages * format.PageSize)), int64(r.Max(uint64(max(0, size-format.PageSize))))}}
	return store, job, r.Done() == nil && readable(side, size)
}

// readable reports whether a file has no bad sector.
func readable(f directio.File, size int64) bool {
	slab := directio.NewSlab(format.PageSize)
	defer slab.Release()
	for offset := int64(0); offset < size; offset += format.PageSize {
		if _, err := f.ReadAt(slab.Bytes, offset); files.BadSector(err) {
			return false
		}
	}
	return true
}
