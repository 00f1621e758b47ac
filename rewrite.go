package walstore

import (
	"errors"
	"io/fs"
	"math"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/catalog"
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
	stretch
}

// stretch is a range of bytes in a segment.
type stretch struct {
	segment        uint64
	offset, length int64
}

// rewriteTail makes the unvouched end of the log durable, given its open file.
func (d directory) rewriteTail(f directio.File, store uint64, job rewrite) error {
	side, err := d.saveRewrite(f, store, job)
	if errors.Is(err, ErrNoSpace) {
		// A full disk must not keep the store closed.
		if err := files.Remove(d.fs, d.path(rewriteName)); err != nil {
			return err
		}
		return files.CopyPages(f, job.offset, f, job.offset, job.length)
	} else if err != nil {
		return err
	}
	return errors.Join(files.CopyPages(f, job.offset, side, format.PageSize, job.length), side.Close())
}

func (d directory) saveRewrite(from directio.File, store uint64, job rewrite) (directio.File, error) {
	// An earlier attempt's first page must not come to describe these pages.
	if err := files.Remove(d.fs, d.path(rewriteName)); err != nil {
		return nil, err
	}
	side, err := d.fs.Open(d.path(rewriteName), directio.Create)
	if err != nil {
		return nil, err
	}
	var w wire.Writer
	w.Uint(job.generation, job.segment, uint64(job.offset), uint64(job.length))
	err = files.CopyPages(side, format.PageSize, from, job.offset, job.length)
	if err == nil {
		err = files.WritePages(side, wire.Wrap(rewriteMagic, store, 0, w), 0)
	}
	if err == nil {
		err = d.syncDir()
	}
	if err != nil {
		return nil, errors.Join(err, side.Close())
	}
	return side, nil
}

// finishRewrite completes a rewrite that a crash interrupted. The caller holds the lock.
func (d directory) finishRewrite() error {
	side, err := d.fs.Open(d.path(rewriteName), 0)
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
	copies, err := d.readMarks()
	if err != nil {
		return err
	}
	if mark, _ := newestMark(copies, store); mark == nil || mark.generation != job.generation {
		return nil
	}
	f, err := d.fs.Open(d.segmentPath(job.segment), directio.Write)
	if errors.Is(err, fs.ErrNotExist) {
		return nil // Loading reports it.
	} else if err != nil {
		return err
	}
	return errors.Join(files.CopyPages(f, job.offset, side, format.PageSize, job.length), f.Close())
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
	job = rewrite{r.Uint(), stretch{r.Max(math.MaxInt64), int64(r.Max(format.MaxSegmentPages * format.PageSize)), int64(r.Max(uint64(max(0, size-format.PageSize))))}}
	return store, job, r.Done() == nil
}

// unvouched follows, during a replay, the chunks that nothing has vouched for yet.
type unvouched []struct{ sequence, page uint64 }

func (u *unvouched) add(c *format.Chunk, marked uint64) {
	*u = append(*u, struct{ sequence, page uint64 }{c.Sequence, c.Page})
	for len(*u) > 0 && (*u)[0].sequence <= max(marked, c.Super.WalSequence) {
		*u = (*u)[1:]
	}
}

// within returns their stretch of the active segment. A rotation has synced the others.
func (u unvouched) within(active *catalog.Segment) stretch {
	if len(u) == 0 {
		return stretch{}
	}
	offset := active.Offset(format.AddressOf(max(u[0].page, active.Base), 0))
	return stretch{active.Seq, offset, active.Size() - offset}
}
