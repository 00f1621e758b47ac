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
	// Different has another term, or fails the stored checksum.
	Different Likeness = iota
	// Plausible has the index and the term, and nothing more can be checked.
	Plausible
	// Identical also passes the checksum that was stored with the entry.
	Identical
)

// Vetter judges copies of damaged entries. It belongs to one goroutine.
type Vetter struct {
	rd *Reader
	sc *disk.Scanner
	// headers has the records of the intact chunks that start from page from up to to.
	// A chunk's checksum covers them, so they can be trusted where a payload is bad.
	headers  map[format.Address][]byte
	from, to uint64
}

// NewVetter returns one that must be closed.
func (rd *Reader) NewVetter() *Vetter { return &Vetter{rd: rd, sc: disk.NewScanner(rd.dir, rd.store)} }

// Close frees its buffer and its file.
func (v *Vetter) Close() { v.sc.Close() }

// Vet compares a copy with the log's entry of the same index. Raft's transports do not
// all keep empty and nil apart, so it may change one into the other to match.
func (v *Vetter) Vet(log *catalog.Log, e *format.Entry) Likeness {
	var loc catalog.Location
	v.rd.cat.RLock()
	found := log.Extents.Locate(e.Index, &loc)
	var seg catalog.Segment
	if found {
		seg = *loc.Seg
	}
	v.rd.cat.RUnlock()
	if !found || loc.Term != e.Term {
		return Different
	}
	stored := v.survivingHeader(&seg, loc.At)
	if stored == nil {
		return Plausible
	}
	var h format.Header
	h.Decode(loc.Mode, stored)
	// Another build may compress the same bytes differently.
	if h.Flags.Codec() != format.Uncompressed {
		return Plausible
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
func (v *Vetter) survivingHeader(seg *catalog.Segment, at format.Address) []byte {
	page := at.Page()
	if page >= v.from && page < v.to {
		return v.headers[at]
	}
	v.headers = make(map[format.Address][]byte)
	v.from, v.to = page, min(page+format.MaxChunkPages, seg.EndPage())
	start := seg.Offset(format.AddressOf(page-min(page-seg.Base, format.MaxChunkPages), 0))
	// Where the disk cannot be read, nothing survives.
	_ = v.sc.Search(seg.Seq, start, seg.Offset(format.AddressOf(v.to, 0)), seg.Base, seg.Base, func(c *format.Chunk, offset int64) bool {
		buf, err := v.sc.Bytes(seg.Seq, offset, c.Pages*format.PageSize)
		for i := 0; i < len(c.Records) && err == nil; i++ {
			r := &c.Records[i]
			v.headers[r.At] = bytes.Clone(buf[seg.Offset(r.At)-offset:][:c.Mode.HeaderSize()])
		}
		return err == nil
	})
	return v.headers[at]
}
