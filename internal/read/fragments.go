package read

import (
	"bytes"
	"slices"

	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/frames"
)

// next moves to the entry's next fragment. It is the next record in the store:
// past any padding, and past the head of a chunk if a new one begins.
func (r *fetcher) next() error {
	const maxSteps = 3 // the rest of a page, a chunk's head, the rest of its page
	page := r.At.Page()
	offset := r.At.Offset() + r.header.Size()
	r.Hint = r.header.Size()
	for range maxSteps + 1 {
		r.At = format.AddressOf(page, format.HeaderOffset(offset, r.Mode, false))
		page = r.At.Page()
		offset = r.At.Offset()
		peek, err := r.peek()
		if err != nil {
			return err
		}
		var c format.Chunk
		switch {
		case offset == 0 && c.DecodeHead(peek) == nil && c.Store == r.from.store && c.Page == page:
			offset = c.HeadSize()
		case format.IsPadding(peek):
			offset = format.PageSize
		default:
			if err := r.loadAt(); err != nil {
				return err
			}
			if r.header.Flags.Begins() {
				return r.damaged("entry ends before its last fragment")
			}
			return nil
		}
	}
	return r.damaged("fragment is missing")
}

// peek finds the segment of r.At and returns the first bytes there.
func (r *fetcher) peek() ([]byte, error) {
	size := min(128, format.PageSize-r.At.Offset())
	r.from.cat.RLock()
	seg := r.from.cat.SegmentAt(r.At.Page())
	r.from.cat.RUnlock()
	if seg == nil {
		return nil, r.damaged("fragment is missing")
	}
	r.Seg = seg
	if b := r.peekCached(size); b != nil {
		return b, nil
	}
	b, err := r.readFile(nil, seg.Offset(r.At), size)
	if err == nil && len(b) < size {
		err = r.damaged("fragment is cut off")
	}
	return b, err
}

func (r *fetcher) peekCached(size int) (b []byte) {
	recent, ahead := &r.from.recent, &r.from.ahead
	recent.mu.RLock()
	if cached := recent.from(r.At); len(cached) >= size {
		b = r.keep(cached[:size])
	}
	recent.mu.RUnlock()
	if b != nil {
		return b
	}
	ahead.mu.Lock()
	defer ahead.mu.Unlock()
	if cached := ahead.from(r.At, size); cached != nil {
		return r.keep(cached[:size])
	}
	return nil
}

// fragments joins the payloads from the current record to the entry's last.
func (r *fetcher) fragments() ([]byte, error) {
	pieces := [][]byte{r.payload()}
	size := int(r.header.Length)
	for !r.header.Flags.Ends() {
		if err := r.next(); err != nil {
			return nil, err
		}
		size += int(r.header.Length)
		if size > format.MaxRawSize {
			return nil, r.damaged("entry is over the size limit")
		}
		pieces = append(pieces, r.payload())
	}
	return bytes.Join(pieces, nil), nil
}

// frames rebuilds a value that was stored as frames.
func (r *fetcher) frames(e *format.Entry) error {
	if err := format.DecodePayload(r.header.Flags, r.payload(), e); err != nil {
		return r.damaged(err.Error())
	}
	head, err := frames.Parse(e.Value)
	if err != nil {
		return r.damaged(err.Error())
	}
	r.scratch = new([]byte)
	size := int(head.PageSize)
	total := int(min(frames.HeaderSize+int64(r.header.Frame.DBSize)*int64(frames.FrameOverhead+size), format.MaxEntrySize))
	return r.eachFrame(func() error {
		// The count is believed only so far beyond what has been read.
		if have := len(e.Value); have+frames.FrameOverhead+size > cap(e.Value) {
			e.Value = append(make([]byte, 0, max(have, min(total, 4*have+MaxBlockSize))), e.Value...)
		}
		f := &r.header.Frame
		if f.PayloadLen != head.PageSize || len(e.Value)+size > format.MaxEntrySize {
			return r.damaged("frame does not match its entry")
		}
		if f.Zstd {
			e.Codec = format.Zstd
		}
		e.Value = frames.Frame{PageNo: f.PageNo, Commit: f.DBSize, Checksum: f.Checksum}.Append(e.Value)
		e.Value = slices.Grow(e.Value, size)[:len(e.Value)+size]
		return r.page(e.Value[len(e.Value)-size:])
	})
}

// eachFrame steps from an entry's first frame through its pages. It counts
// them, because a zeroed page of small frames looks like padding.
func (r *fetcher) eachFrame(visit func() error) error {
	left := int64(r.header.Frame.DBSize)
	for ; !r.header.Flags.Ends(); left-- {
		if err := r.next(); err != nil {
			return err
		}
		if err := visit(); err != nil {
			return err
		}
	}
	if left != 0 {
		return r.damaged("frames are missing before this one")
	}
	return nil
}

// page copies the start of the current frame's page to dst.
func (r *fetcher) page(dst []byte) error {
	if err := r.header.Frame.Expand(dst, r.payload()); err != nil {
		return r.damaged(err.Error())
	}
	return nil
}
