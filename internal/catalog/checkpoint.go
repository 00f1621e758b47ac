package catalog

import (
	"math"
	"slices"

	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/wire"
)

// EncodeCheckpoint returns the whole catalog but for its parts, which the indexes hold.
func (c *Catalog) EncodeCheckpoint() []byte {
	var w wire.Writer
	w.Uint(c.Sequence, c.Generation, uint64(c.Checksum), c.Truncations, uint64(c.NextLog), uint64(len(c.Segments)))
	for _, s := range c.Segments {
		w.Uint(s.Seq, s.Base, s.Pages, uint64(s.Checksum), uint64(s.Created), uint64(s.Modified), s.Stored, s.carried)
	}
	w.Uint(uint64(len(c.logs)))
	for _, l := range c.SortedLogs() {
		w.Uint(uint64(l.ID), uint64(l.Kind))
		w.Bytes([]byte(l.Name))
		w.Uint(l.Next, l.TruncatedThrough, l.Epoch, l.CommitIndex)
		l.Retention.Write(&w)
		w.Uint(uint64(len(l.values)))
		for _, key := range l.Keys() {
			w.Bytes([]byte(key))
			w.Bytes(l.values[key])
		}
		w.Uint(uint64(len(l.Extents)))
		for i := range l.Extents {
			e := &l.Extents[i]
			w.Uint(e.Seg.Seq, e.Through-e.Seg.Seq, uint64(e.From), uint64(e.count()), e.First, e.Last-e.First, uint64(e.Time))
		}
	}
	if c.Keyring != nil {
		c.Keyring.Write(&w)
	}
	return w
}

// DecodeCheckpoint returns a catalog whose extents have no parts yet.
func DecodeCheckpoint(store uint64, body []byte) (*Catalog, error) {
	r := wire.NewReader(body)
	c := New(store)
	c.Sequence = r.Max(format.MaxCounter)
	c.Generation = r.Max(format.MaxCounter)
	c.Checksum = r.Uint32()
	c.Truncations = r.Uint()
	c.NextLog = r.Uint32()
	c.Segments = make([]*Segment, r.Count(8))
	for i := range c.Segments {
		s := &Segment{
			Seq: r.Max(format.MaxCounter), Base: r.Max(format.MaxPage - 2*format.MaxSegmentPages), Pages: r.Max(format.MaxSegmentPages), Checksum: r.Uint32(),
			Created: int64(r.Uint()), Modified: int64(r.Uint()), Stored: r.Uint(), carried: r.Uint(),
		}
		r.Require(i == 0 || s.Seq > c.Segments[i-1].Seq && s.Base >= c.Segments[i-1].EndPage())
		c.Segments[i] = s
	}
	if !r.Require(len(c.Segments) > 0) {
		return nil, r.Done()
	}
	for range r.Count(11) {
		l := &Log{
			ID: r.Uint32(), Kind: format.LogKind(r.Max(uint64(format.Database))), Name: string(r.Bytes()),
			Next: r.Uint(), TruncatedThrough: r.Uint(), Epoch: r.Uint(), CommitIndex: r.Uint(), Retention: format.ReadRetention(r),
		}
		if !r.Require(l.ID < c.NextLog && c.logs[l.ID] == nil && c.byName[l.Name] == nil) {
			break
		}
		c.addLog(l)
		for range r.Count(2) {
			c.set(l, string(r.Bytes()), slices.Clone(r.Bytes()))
		}
		l.Extents = c.decodeExtents(r)
	}
	if r.More() {
		c.Keyring = format.ReadKeyring(r)
	}
	c.Completed = c.Sequence
	return c, r.Done()
}

func (c *Catalog) decodeExtents(r *wire.Reader) extents {
	x := make(extents, r.Count(7))
	for i := range x {
		seq := r.Max(c.Active().Seq)
		e := Extent{Seg: c.Segment(seq), Through: seq + r.Max(c.Active().Seq-seq), From: r.Uint32()}
		e.To = e.From + uint32(r.Max(uint64(math.MaxUint32-e.From)))
		e.First = r.Uint()
		e.Last = e.First + r.Max(math.MaxUint64-e.First)
		e.Time = int64(r.Uint())
		if !r.Require(e.Seg != nil && e.To > e.From && (i == 0 || e.First > x[i-1].Last)) {
			return nil
		}
		x[i] = e
	}
	return x
}
