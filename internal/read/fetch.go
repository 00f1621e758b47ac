package read

import (
	"bytes"
	"errors"
	"io/fs"
	"slices"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/files"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/payload"
)

// fetcher reads the records of one entry.
type fetcher struct {
	from *Reader
	log  uint32
	// logName and keyring are as the catalog had them together with Location.
	logName string
	keyring *format.Keyring
	catalog.Location
	// header and rec are the current record, which is at At.
	header format.Header
	rec    []byte
	// scratch, if set, is reused for each record.
	scratch *[]byte
}

func (r *fetcher) damaged(reason string) error {
	return r.from.dir.Corrupt(disk.SegmentName(r.Seg.Seq), r.Seg.Offset(r.At), reason)
}

// asDamage reports a decoder's error as damage to the current record. It passes nil on.
func (r *fetcher) asDamage(err error) error {
	if err == nil {
		return nil
	}
	return r.damaged(err.Error())
}

// keep copies bytes out of a cache, which may reuse them once its lock is released.
func (r *fetcher) keep(b []byte) []byte {
	if r.scratch == nil {
		return bytes.Clone(b)
	}
	*r.scratch = append((*r.scratch)[:0], b...)
	return *r.scratch
}

// keepRecord copies the record that starts b into rec, if all of it is there.
func (r *fetcher) keepRecord(b []byte) bool {
	if len(b) < r.Mode.HeaderSize() {
		return false
	}
	size := format.StoredSize(r.Mode, b)
	if size == 0 || size > len(b) {
		return false
	}
	r.rec = r.keep(b[:size])
	return true
}

// copyRecent tries the cache of recent pages.
func (r *fetcher) copyRecent() {
	recent := &r.from.recent
	if r.At.Page() < recent.oldest.Load() {
		return
	}
	recent.mu.RLock()
	hit := r.keepRecord(recent.from(r.At))
	recent.mu.RUnlock()
	if hit {
		r.from.hits.Add(1)
	}
}

// load reads and verifies the record at r.At, unless find has copied it.
func (r *fetcher) load() error {
	if r.rec == nil {
		if err := r.fetch(); err != nil {
			return err
		}
	}
	if !format.RecordIntact(r.from.store, r.At, r.Mode, r.rec) {
		return r.damaged("record checksum mismatch")
	}
	h := &r.header
	h.Decode(r.Mode, r.rec)
	if h.Kind != format.KindEntry || h.Log != r.log || h.Index != r.Index-uint64(r.Member) {
		return r.damaged("record belongs to another entry")
	}
	return h.Supported()
}

// fetch gets the record from a read-ahead window or from its file.
func (r *fetcher) fetch() error {
	ahead := &r.from.ahead
	ahead.mu.Lock()
	hit := r.keepRecord(ahead.from(r.At, r.Mode.HeaderSize()))
	direction := 0
	if !hit && r.Hint <= windowSize/4 && ahead.limit > 0 {
		direction = ahead.direction(r.At, r.Hint)
	}
	ahead.mu.Unlock()
	if hit {
		r.from.hits.Add(1)
		return nil
	}
	r.from.misses.Add(1)

	end := catalog.Query(r.from.cat, func(*catalog.Catalog) int64 { return r.Seg.Size() })
	offset := r.Seg.Offset(r.At)
	if direction != 0 && r.fetchWindow(offset, end, direction) {
		return nil
	}
	buf, err := r.readFile(nil, offset, int(min(int64(max(r.Hint, format.MaxHeaderSize)), end-offset)))
	if errors.Is(err, format.ErrCorrupt) {
		// The estimated size may have reached into a bad sector that belongs to another
		// record.
		buf, err = r.readFile(nil, offset, r.Mode.HeaderSize())
	}
	if err != nil {
		return err
	}
	size := 0
	if len(buf) >= r.Mode.HeaderSize() {
		size = format.StoredSize(r.Mode, buf)
	}
	if size == 0 || int64(size) > end-offset {
		return r.damaged("record header is damaged or cut off")
	}
	if size > len(buf) {
		if buf, err = r.readFile(buf, offset, size); err != nil {
			return err
		}
	}
	if size > len(buf) {
		return r.damaged("record is cut off")
	}
	r.rec = buf[:size]
	return nil
}

// readFile extends buf, which holds the file from offset on, to size bytes or
// to the end of the file.
func (r *fetcher) readFile(buf []byte, offset int64, size int) ([]byte, error) {
	if buf == nil && r.scratch != nil {
		buf = (*r.scratch)[:0]
	}
	have := len(buf)
	buf = slices.Grow(buf, size-have)[:size]
	if r.scratch != nil {
		*r.scratch = buf
	}
	n, err := r.from.files.ReadAt(r.Seg.Seq, buf[have:], offset+int64(have))
	if errors.Is(err, fs.ErrNotExist) {
		err = r.damaged("file is missing")
	} else if files.IsBadSector(err) {
		err = r.damaged(disk.ErrUnreadable.Reason)
	}
	return buf[:have+n], err
}

// fetchWindow reads ahead, and reports whether that brought in the record. Any
// failure is left to the plain read, which touches only the record's own pages.
func (r *fetcher) fetchWindow(offset, end int64, direction int) bool {
	from := offset &^ (format.PageSize - 1)
	if direction < 0 {
		from = max(0, from-windowSize+int64(format.AlignUp(2*r.Hint, format.PageSize))+format.PageSize)
	}
	w := window{slab: directio.NewSlab(windowSize), start: format.AddressOf(r.Seg.Base, int(from))}
	n, err := r.from.files.ReadAt(r.Seg.Seq, w.slab.Bytes[:min(windowSize, end-from)], from)
	if err != nil || int64(n) <= offset-from {
		w.slab.Release()
		return false
	}
	w.data = w.slab.Bytes[:n]
	ok := r.keepRecord(w.data[offset-from:])
	r.from.ahead.install(w)
	return ok
}

// loadAt is load for an address whose segment has not been looked up yet.
func (r *fetcher) loadAt() error {
	r.rec = nil
	var seg *catalog.Segment
	r.from.cat.View(func(c *catalog.Catalog) {
		if seg = c.SegmentAt(r.At.Page()); seg != nil {
			r.Seg = seg
			r.copyRecent()
		}
	})
	if seg == nil {
		return ErrNotFound
	}
	return r.load()
}

func (r *fetcher) payload() []byte { return r.rec[r.Mode.HeaderSize():] }

// entry reads and decodes the whole entry.
func (r *fetcher) entry(e *format.Entry) error {
	if err := r.load(); err != nil {
		return err
	}
	h := &r.header
	if h.Term != r.Term || r.Member >= h.Entries() {
		return r.damaged("record does not match the index")
	}
	flags := h.Flags
	at := r.At
	e.Index, e.Term, e.Type, e.Frames = r.Index, h.Term, h.Type, r.Mode == payload.PageMode
	e.ID = uint64(at.ID(h.Size()).Member(r.Member))
	e.Codec, e.Stale, e.Ciphertext = flags.Codec(), false, nil
	if flags&format.FlagEncrypted != 0 {
		return r.encryptedEntry(e)
	}
	if r.keyring != nil {
		if err := r.admitClear(e); err != nil {
			return err
		}
	}

	first := *h
	var err error
	p := r.payload()
	switch {
	case e.Frames:
		return r.joinPages(e)
	case !flags.Ends():
		if p, err = r.fragments(); err != nil {
			return err
		}
	}
	if flags.Codec() == format.Uncompressed {
		err = format.DecodePayload(flags, p, e)
	} else {
		err = r.from.unpack(at, &first, func() ([]byte, error) { return p, nil }, r.Member, e)
	}
	return r.asDamage(err)
}
