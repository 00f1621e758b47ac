package catalog

import "github.com/walstore/walstore/internal/format"

// Segment describes one file of chunks.
type Segment struct {
	Seq uint64
	// Base is the logical number of the file's first page.
	Base uint64
	// Pages is how many are in use. The file is usually longer.
	Pages uint64
	// Checksum is that of the last chunk, and by chaining of all of them.
	Checksum uint32
	// Created and Modified are the times of the first entry, or 0, and of the last chunk.
	Created, Modified int64
	// Stored is the size of all records. carried is how much of that belongs to an
	// entry that starts in an earlier segment.
	Stored, carried uint64
	// Parts has the part of each log. It is nil once the segment is sealed and its
	// index is on disk. Only parts with live entries then stay in memory, through their
	// extents.
	Parts map[uint32]*Part
	// UnindexedMoves counts the moved records that no index file lists yet, and
	// Indexed says that an index file was written while the segment was active.
	// Neither is stored.
	UnindexedMoves int
	Indexed        bool
}

// Snapshot returns a copy that later appends to the segment leave unchanged.
// Parts only grow at their ends, so the copy can share their arrays.
func (s *Segment) Snapshot() *Segment {
	frozen := *s
	frozen.Parts = make(map[uint32]*Part, len(s.Parts))
	for log, p := range s.Parts {
		frozen.Parts[log] = new(*p)
	}
	return &frozen
}

// NewSegment returns a segment without chunks.
func NewSegment(seq, base uint64) *Segment {
	return &Segment{Seq: seq, Base: base, Parts: make(map[uint32]*Part)}
}

// EndPage returns the page after the last chunk.
func (s *Segment) EndPage() uint64 { return s.Base + s.Pages }

// Size returns the bytes in use.
func (s *Segment) Size() int64 { return int64(s.Pages) * format.PageSize }

// SizeOf returns the bytes in use in all the segments.
func SizeOf(segments []*Segment) (bytes int64) {
	for _, seg := range segments {
		bytes += seg.Size()
	}
	return bytes
}

func (s *Segment) hasPage(page uint64) bool { return page >= s.Base && page < s.EndPage() }

// Offset returns the byte in the file of an address in the segment.
func (s *Segment) Offset(at format.Address) int64 {
	return int64(at-format.AddressOf(s.Base, 0)) * format.SlotSize
}

// Index lists a record that begins entries, and returns its part.
func (s *Segment) Index(r *format.Record) *Part {
	p := s.Parts[r.Log]
	if p == nil {
		p = new(Part)
		s.Parts[r.Log] = p
	}
	p.add(&r.Header, uint32(r.At-format.AddressOf(s.Base, 0)))
	p.bytes += uint64(r.Size())
	if r.Flags&format.FlagMoved != 0 {
		s.UnindexedMoves++
	}
	return p
}

// BaseFor returns the first page of segment seq, which is s or the one after.
func (s *Segment) BaseFor(seq uint64) uint64 {
	if seq == s.Seq {
		return s.Base
	}
	return s.EndPage()
}

// OffsetIn returns where in segment seq the chunk after s's last would be.
func (s *Segment) OffsetIn(seq uint64) int64 {
	return int64(s.EndPage()-s.BaseFor(seq)) * format.PageSize
}
