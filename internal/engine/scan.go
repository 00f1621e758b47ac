package engine

import (
	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/format"
)

// Scan visits the chunks of all segments in order, with the file and offset of each,
// until visit returns false. It continues past damage, and returns the first that it
// met in a segment with live entries.
func (s *Store) Scan(visit func(file string, offset int64, c *format.Chunk) bool) (first error) {
	var segments []catalog.Segment
	var live map[uint64]catalog.Use
	s.cat.View(func(c *catalog.Catalog) {
		for _, seg := range c.Segments {
			segments = append(segments, *seg)
		}
		live = c.Usage()
	})
	sc := disk.NewScanner(s.dir, s.cat.StoreID())
	defer sc.Close()
	for i, more := 0, true; i < len(segments) && more; i++ {
		seg := &segments[i]
		found, err := sc.VerifySegment(seg, func(c *format.Chunk, _ int) {
			more = more && visit(disk.SegmentName(seg.Seq), seg.Offset(format.AddressOf(c.Page, 0)), c)
		})
		if err != nil {
			return err
		}
		_, needed := live[seg.Seq]
		if first == nil && len(found) > 0 && needed && s.stillNeeds(seg.Seq) {
			first = found[0]
		}
	}
	return first
}

// LogOf returns the name of a record's log, or "" if that was dropped, and whether any
// entry that starts in the record is live.
func (s *Store) LogOf(r *format.Record) (name string, live bool) {
	s.cat.View(func(c *catalog.Catalog) {
		log := c.Log(r.Log)
		if log == nil {
			return
		}
		name = log.Name
		for n := 0; n < r.Entries() && !live; n++ {
			var loc catalog.Location
			live = log.Extents.Locate(r.Index+uint64(n), &loc) && loc.At == r.At
		}
	})
	return name, live
}
