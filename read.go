package walstore

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/files"
	"github.com/walstore/walstore/internal/format"
)

// reader reads the records of one entry. It takes no lock across I/O, and pins
// nothing: if the segment is freed and reused meanwhile, the checksums fail and
// the caller looks the entry up again.
type reader struct {
	s   *Store
	log uint32
	catalog.Location
	// header and rec are the current record, which is at location.at.
	header format.Header
	rec    []byte
	// scratch, if set, is reused for each record.
	scratch *[]byte
}

// read fills e with the entry at index.
func (l *Log) read(index uint64, e *format.Entry) error {
	for attempt := 0; ; attempt++ {
		var r reader
		if err := l.find(index, &r); err != nil {
			return err
		}
		start := r.At
		err := r.entry(e)
		if err == nil {
			return nil
		}
		if again, err := l.explain(err, index, start, attempt); !again {
			return err
		}
	}
}

// find points r at an entry, and copies its first record if that is recent.
func (l *Log) find(index uint64, r *reader) error {
	s := l.s
	s.cat.RLock()
	defer s.cat.RUnlock()
	if err := l.usable(); err != nil {
		return err
	}
	if !l.state.Extents.Locate(index, &r.Location) {
		return ErrNotFound
	}
	r.s, r.log = s, l.id
	r.copyRecent()
	return nil
}

// explain decides whether a failed read lost a race with a deletion or a move
// and should start again. If not, it names the entry in the error.
func (l *Log) explain(err error, index uint64, at format.Address, attempt int) (again bool, _ error) {
	if l.s.live {
		reloaded, err := l.s.doubt(attempt == 0)
		if err != nil || reloaded {
			return reloaded && err == nil, err
		}
	}
	var now reader
	if l.find(index, &now) != nil || now.At != at {
		return true, nil
	}
	l.s.ahead.forget()
	if damage, ok := format.AsDamage(err); ok {
		damage.Log, damage.First, damage.Last = l.name, index, index
		return false, damage
	}
	return false, fmt.Errorf("read index %d of log %q: %w", index, l.name, err)
}

func (r *reader) damaged(reason string) error {
	return r.s.corrupt(segmentName(r.Seg.Seq), r.Seg.Offset(r.At), reason)
}

// keep copies bytes into memory that is the reader's own.
func (r *reader) keep(b []byte) []byte {
	if r.scratch == nil {
		return bytes.Clone(b)
	}
	*r.scratch = append((*r.scratch)[:0], b...)
	return *r.scratch
}

// keepRecord copies the record that starts b into rec, if all of it is there.
func (r *reader) keepRecord(b []byte) bool {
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

// copyRecent tries the cache of recent pages. The caller holds Store.mu.
func (r *reader) copyRecent() {
	if r.keepRecord(r.s.recent.from(r.At)) {
		r.s.counters.cacheHits.Add(1)
	}
}

// load reads and verifies the record at r.at, unless find has copied it.
func (r *reader) load() error {
	if r.rec == nil {
		if err := r.fetch(); err != nil {
			return err
		}
	}
	if !format.RecordIntact(r.s.id, r.At, r.Mode, r.rec) {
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
func (r *reader) fetch() error {
	ahead := &r.s.ahead
	ahead.mu.Lock()
	hit := r.keepRecord(ahead.from(r.At, r.Mode.HeaderSize()))
	direction := 0
	if !hit && r.Hint <= windowSize/4 && ahead.limit > 0 {
		direction = ahead.direction(r.At, r.Hint)
	}
	ahead.mu.Unlock()
	if hit {
		r.s.counters.cacheHits.Add(1)
		return nil
	}
	r.s.counters.cacheMisses.Add(1)

	r.s.cat.RLock()
	end := r.Seg.Size()
	r.s.cat.RUnlock()
	offset := r.Seg.Offset(r.At)
	if direction != 0 && r.fetchWindow(offset, end, direction) {
		return nil
	}
	buf, err := r.readFile(nil, offset, int(min(int64(max(r.Hint, format.FrameHeaderSize)), end-offset)))
	if errors.Is(err, ErrCorrupt) {
		// The guess may have reached into a neighbour's bad sector.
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
func (r *reader) readFile(buf []byte, offset int64, size int) ([]byte, error) {
	if buf == nil && r.scratch != nil {
		buf = (*r.scratch)[:0]
	}
	have := len(buf)
	buf = slices.Grow(buf, size-have)[:size]
	if r.scratch != nil {
		*r.scratch = buf
	}
	n, err := r.s.files.readAt(r.Seg.Seq, buf[have:], offset+int64(have))
	if errors.Is(err, fs.ErrNotExist) {
		err = r.damaged("file is missing")
	} else if files.BadSector(err) {
		err = r.damaged(errUnreadable.reason)
	}
	return buf[:have+n], err
}

// fetchWindow reads ahead, and reports whether that brought in the record. Any
// failure is left to the plain read, which touches only the record's own pages.
func (r *reader) fetchWindow(offset, end int64, direction int) bool {
	from := offset &^ (format.PageSize - 1)
	if direction < 0 {
		from = max(0, from-windowSize+int64(format.AlignUp(2*r.Hint, format.PageSize))+format.PageSize)
	}
	w := window{slab: directio.NewSlab(windowSize), start: format.AddressOf(r.Seg.Base, int(from))}
	n, err := r.s.files.readAt(r.Seg.Seq, w.slab.Bytes[:min(windowSize, end-from)], from)
	if err != nil || int64(n) <= offset-from {
		w.slab.Release()
		return false
	}
	w.data = w.slab.Bytes[:n]
	ok := r.keepRecord(w.data[offset-from:])
	r.s.ahead.install(w)
	return ok
}

// loadAt is load for an address that find did not set.
func (r *reader) loadAt() error {
	r.rec = nil
	r.s.cat.RLock()
	seg := r.s.cat.SegmentAt(r.At.Page())
	if seg != nil {
		r.Seg = seg
		r.copyRecent()
	}
	r.s.cat.RUnlock()
	if seg == nil {
		return ErrNotFound
	}
	return r.load()
}

func (r *reader) payload() []byte { return r.rec[r.Mode.HeaderSize():] }

// entry reads and decodes the whole entry.
func (r *reader) entry(e *format.Entry) error {
	if err := r.load(); err != nil {
		return err
	}
	h := &r.header
	if h.Term != r.Term || r.Member >= h.Entries() {
		return r.damaged("record does not match the index")
	}
	flags := h.Flags
	entries := h.Entries()
	at := r.At
	e.Index, e.Term, e.Type, e.Frames = r.Index, h.Term, h.Type, r.Mode == format.ModeLibsql
	e.ID = uint64(at.ID(h.Size()).Member(r.Member))

	var err error
	p := r.payload()
	switch {
	case e.Frames:
		return r.frames(e)
	case !flags.Ends():
		if p, err = r.fragments(); err != nil {
			return err
		}
	}
	if flags.Codec() == format.Uncompressed {
		err = format.DecodePayload(flags, p, e)
	} else {
		err = r.s.unpack(at, flags.Codec(), p, entries, r.Member, e)
	}
	if err != nil {
		return r.damaged(err.Error())
	}
	return nil
}

// expandedPack is a pack that was read lately.
type expandedPack struct {
	at      format.Address
	members [][]byte
}

// unpack decodes one entry of a pack. A scan would otherwise decompress a pack
// once for each of its entries, so the last few are kept.
func (s *Store) unpack(at format.Address, c format.Codec, p []byte, entries, member int, e *format.Entry) error {
	slot := &s.packs[format.ChecksumSeed(0, at)%uint32(len(s.packs))]
	pack := slot.Load()
	if pack == nil || pack.at != at || len(pack.members) != entries {
		members, err := format.ExpandPack(c, p, entries)
		if err != nil {
			return err
		}
		if entries == 1 {
			return format.DecodePacked(members[0], e)
		}
		pack = &expandedPack{at, members}
		slot.Store(pack)
	}
	return format.DecodePacked(bytes.Clone(pack.members[member]), e)
}
