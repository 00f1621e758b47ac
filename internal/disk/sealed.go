package disk

import (
	"errors"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/files"
	"github.com/walstore/walstore/internal/format"
)

// WriteIndex writes a segment's index file in place. A crash may tear it, and the next
// open then rebuilds it from the segment.
func (d Dir) WriteIndex(store uint64, seg *catalog.Segment) error {
	data, err := catalog.EncodeIndex(store, seg)
	if err != nil {
		return err
	}
	path := d.File(IndexName(seg.Seq))
	f, err := d.FS.Open(path, directio.Create)
	if err == nil {
		err = errors.Join(f.Truncate(0), files.WritePages(f, data, 0), f.Close())
	}
	if errors.Is(err, directio.ErrNoSpace) {
		return errors.Join(err, files.Remove(d.FS, path))
	}
	return err
}

// ReadIndex returns a segment's index, which has a part for each log. A missing or invalid
// file is reported as damage.
func (d Dir) ReadIndex(store uint64, seg *catalog.Segment) (map[uint32]*catalog.Part, error) {
	if seg.Pages == 0 {
		return make(map[uint32]*catalog.Part), nil
	}
	// No index takes more than a few bytes for each slot.
	data, err := d.ReadFile(IndexName(seg.Seq), 2*seg.Size()+format.PageSize)
	if err != nil {
		return nil, err
	}
	parts, err := catalog.DecodeIndex(store, seg, data)
	if err != nil {
		return nil, d.Corrupt(IndexName(seg.Seq), 0, "index: "+err.Error())
	}
	return parts, nil
}

// TruncateSealed truncates a sealed segment's file if much of it is unused preallocation. It
// ignores errors, since a long file only wastes space.
func (d Dir) TruncateSealed(seg *catalog.Segment) {
	f, err := d.FS.Open(d.SegmentPath(seg.Seq), directio.Write|directio.Cached)
	if err != nil {
		return
	}
	defer f.Close()
	if size, _ := f.Size(); size-seg.Size() > seg.Size()/7 {
		_ = f.Truncate(seg.Size())
	}
}
