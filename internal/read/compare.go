package read

import (
	"bytes"
	"slices"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/format"
)

// Likeness is how a copy compares with what is left of an entry.
type Likeness uint8

const (
	// Different means that the copy has another term, or fails the stored checksum.
	Different Likeness = iota
	// Plausible means that index and term match, and that no surviving checksum covers
	// the whole entry.
	Plausible
	// Identical means that the copy also passes the checksum that was stored with the
	// entry.
	Identical
)

// Comparer checks copies of damaged entries against what is left of them on disk. It
// belongs to one goroutine.
type Comparer struct {
	rd *Reader
	sc *disk.Scanner
	// headers caches the record headers of the intact chunks around the pages [from,
	// to). A chunk's checksum covers its record headers, so they can be trusted even
	// where a payload is bad.
	headers  map[format.Address][]byte
	from, to uint64
}

// NewComparer returns a Comparer, which the caller must close.
func (rd *Reader) NewComparer() *Comparer {
	return &Comparer{rd: rd, sc: disk.NewScanner(rd.dir, rd.store)}
}

// Close frees its buffer and its file.
func (v *Comparer) Close() { v.sc.Close() }

// Compare checks a copy against the log's entry of the same index. Some of raft's
// transports turn an empty key or value into nil or back, so it tries both, and changes
// e to the form that matches.
func (v *Comparer) Compare(log *catalog.Log, e *format.Entry) Likeness {
	var loc catalog.Location
	var seg *catalog.Segment
	v.rd.cat.View(func(*catalog.Catalog) {
		if log.Extents.Locate(e.Index, &loc) {
			seg = new(*loc.Seg)
		}
	})
	if seg == nil || loc.Term != e.Term {
		return Different
	}
	stored := v.survivingHeader(seg, loc.At)
	if stored == nil {
		return Plausible
	}
	var h format.Header
	h.Decode(loc.Mode, stored)
	// Another build may compress the same bytes differently.
	if h.Flags.Codec() != format.Uncompressed {
		return Plausible
	}
	if h.Flags&format.FlagEncrypted != 0 {
		if !h.Flags.Ends() {
			return Plausible // The checksum covers only the first fragment.
		}
		loc.Seg = seg
		return v.compareEncrypted(log, loc, stored, e)
	}
	for _, variant := range variantsOf(*e) {
		prefix, flags := format.PayloadPrefix(&variant, int(h.Length)+1)
		if !h.Flags.Ends() {
			prefix = prefix[:min(len(prefix), int(h.Length))]
		}
		sameShape := flags == h.Flags.PayloadFlags() && e.Type == h.Type && len(prefix) == int(h.Length)
		if sameShape && format.RecordIntact(v.rd.store, loc.At, loc.Mode, slices.Concat(stored, prefix)) {
			*e = variant
			if !h.Flags.Ends() {
				return Plausible // The checksum covers only the first fragment.
			}
			return Identical
		}
	}
	return Different
}

// variantsOf returns an entry with each choice of nil or empty for what has no bytes.
func variantsOf(e format.Entry) (variants []format.Entry) {
	choices := func(b []byte) [][]byte {
		if len(b) > 0 {
			return [][]byte{b}
		}
		return [][]byte{nil, {}}
	}
	for _, key := range choices(e.Key) {
		for _, value := range choices(e.Value) {
			variant := e
			variant.Key, variant.Value = key, value
			variants = append(variants, variant)
		}
	}
	return variants
}

// survivingHeader returns the header at an address if its chunk's checksum holds, or nil.
// In an encrypted store, an entry that cannot be read although its record is intact has
// been altered together with its checksums. Its header proves nothing, and is left out.
func (v *Comparer) survivingHeader(seg *catalog.Segment, at format.Address) []byte {
	page := at.Page()
	if page >= v.from && page < v.to {
		return v.headers[at]
	}
	v.headers = make(map[format.Address][]byte)
	v.from, v.to = page, min(page+format.MaxChunkPages, seg.EndPage())
	start := seg.Offset(format.AddressOf(page-min(page-seg.Base, format.MaxChunkPages), 0))
	encrypted := catalog.Query(v.rd.cat, func(c *catalog.Catalog) bool { return c.Keyring != nil })
	// A read error only means that no header is found.
	_ = v.sc.Search(seg.Seq, start, seg.Offset(format.AddressOf(v.to, 0)), seg.Base, seg.Base, func(c *format.Chunk, offset int64) bool {
		buf, err := v.sc.Bytes(seg.Seq, offset, c.Pages*format.PageSize)
		for i := 0; i < len(c.Records) && err == nil; i++ {
			r := &c.Records[i]
			if r.Damaged || !encrypted {
				v.headers[r.At] = bytes.Clone(buf[seg.Offset(r.At)-offset:][:c.Mode.HeaderSize()])
			}
		}
		return err == nil
	})
	return v.headers[at]
}
