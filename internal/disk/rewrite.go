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

// After a failed sync, the page cache may still show pages that never reached the disk,
// and a second sync does not write them. So without direct I/O, recovery cannot assume
// that what it has read is durable. It writes the end of the log again, from the last
// chunk that is known to be durable.
//
// Those pages may hold an acknowledged commit, which a power cut during the rewrite could
// garble. So they are protected as by a double-write buffer:
//
//  1. Copy the pages to the side file REWRITE, and sync it.
//  2. Write a header that describes them to its first page, and sync file and directory.
//  3. Copy the pages back to the segment, and sync that.
//
// If the next open finds a valid header with the tail mark's generation, it repeats step
// 3. A completed open raises the generation, which invalidates the side file. On a disk
// with no space for the side file, the pages are rewritten without it.

const rewriteMagic = "WSRW"

// rewrite is the header of the side file.
type rewrite struct {
	// generation is that of the tail mark when the rewrite began.
	generation uint64
	ByteRange
}

// ByteRange is a range of bytes in a segment.
type ByteRange struct {
	Segment        uint64
	Offset, Length int64
}

// RewriteTail writes a range of the open segment f again and syncs it. generation is the
// tail mark's.
func (d Dir) RewriteTail(f directio.File, store, generation uint64, tail ByteRange) error {
	job := rewrite{generation, tail}
	side, err := d.saveRewrite(f, store, job)
	if errors.Is(err, directio.ErrNoSpace) && FindReserve(d).Shrink(0) == nil {
		side, err = d.saveRewrite(f, store, job)
	}
	if errors.Is(err, directio.ErrNoSpace) {
		// The store must open on a full disk too.
		return files.CopyPages(f, job.Offset, f, job.Offset, job.Length)
	} else if err != nil {
		return err
	}
	return errors.Join(files.CopyPages(f, job.Offset, side, format.PageSize, job.Length), side.Close())
}

// saveRewrite creates the durable side file, and returns it open.
func (d Dir) saveRewrite(from directio.File, store uint64, job rewrite) (directio.File, error) {
	// Otherwise the header of an earlier attempt could describe the new pages.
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
		// The header may be readable without being durable, so the next open must not find
		// it.
		return nil, errors.Join(err, side.Close(), d.Remove(RewriteName))
	}
	return side, nil
}

// FinishRewrite completes a rewrite that a crash interrupted. The caller holds the
// directory's lock. checkKey is given the tail mark's keyring before anything is written,
// and can refuse.
func (d Dir) FinishRewrite(checkKey func(*format.Keyring) error) error {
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
	mark, _ := NewestMark(copies, store)
	if mark == nil || mark.Generation != job.generation {
		return nil
	}
	if err := checkKey(mark.Keyring); err != nil {
		return err
	}
	// A kill may have come before the side file was durable.
	if err := errors.Join(side.Sync(false), d.Sync()); err != nil {
		return err
	}
	f, err := d.FS.Open(d.SegmentPath(job.Segment), directio.Write)
	if errors.Is(err, fs.ErrNotExist) {
		return nil // Loading the store reports the missing segment.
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
	job = rewrite{r.Uint(), ByteRange{r.Max(math.MaxInt64), int64(r.Max(format.MaxSegmentPages * format.PageSize)), int64(r.Max(uint64(max(0, size-format.PageSize))))}}
	return store, job, r.Done() == nil && readable(side, size)
}

// readable reports whether a file has no bad sector.
func readable(f directio.File, size int64) bool {
	slab := directio.NewSlab(format.PageSize)
	defer slab.Release()
	for offset := int64(0); offset < size; offset += format.PageSize {
		if _, err := f.ReadAt(slab.Bytes, offset); files.IsBadSector(err) {
			return false
		}
	}
	return true
}
