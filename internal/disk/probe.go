package disk

import (
	"errors"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/files"
	"github.com/walstore/walstore/internal/format"
)

// Probe tests whether a commit of that many bytes could be written to the active
// file at an offset, which is the end of its chunks. It allocates what the file and
// the spares lack, makes a synced write of one page of zeros, and gives the room
// back. Only the writer calls it.
func (sp *Space) Probe(f *SegmentFile, offset, bytes int64) error {
	if _, _, next := sp.current(); next == nil && offset+bytes > sp.SegmentLimit() {
		// The commit would need a descriptor for the next segment.
		again, err := sp.dir.FS.Open(sp.dir.SegmentPath(f.Seq), directio.Write)
		if err != nil {
			return err
		}
		_ = again.Close()
	}
	allocated := sp.Allocated()
	f.mu.Lock()
	defer f.mu.Unlock()
	for f.busy {
		f.idle.Wait()
	}
	size := f.size
	end := size + max(0, offset+bytes-max(allocated, size))
	return f.whileBusy(offset, func() (err error) {
		if end > size {
			defer func() { err = errors.Join(err, f.Truncate(size)) }()
			err = f.Allocate(size, end)
		}
		if errors.Is(err, errors.ErrUnsupported) {
			err = files.Zero(f, size, end)
		}
		if err == nil && offset < end {
			_, err = f.Synced.WriteAt(zeros().Bytes[:format.PageSize], offset)
		}
		return err
	})
}
