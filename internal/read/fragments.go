package read

import (
	"bytes"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/payload"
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
	seg := catalog.Query(r.from.cat, func(c *catalog.Catalog) *catalog.Segment { return c.SegmentAt(r.At.Page()) })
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
		if size > payload.MaxStoredSize {
			return nil, r.damaged("entry is over the size limit")
		}
		pieces = append(pieces, r.payload())
	}
	return bytes.Join(pieces, nil), nil
}

// eachPage steps from the first record of an entry of pages through its page records.
// It checks their count, because a zeroed disk page that held several small ones would
// be skipped as padding.
func (r *fetcher) eachPage(visit func() error) error {
	left := payload.PageCount(&r.header)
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

// joinPages rebuilds a value that was stored as one record for each page.
func (r *fetcher) joinPages(e *format.Entry) error {
	joiner, err := payload.NewJoiner(&r.header, r.payload(), e)
	if err != nil {
		return r.asDamage(err)
	}
	r.scratch = new([]byte)
	return r.eachPage(func() error { return r.asDamage(joiner.Add(&r.header, r.payload())) })
}
