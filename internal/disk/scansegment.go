package disk

import (
	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/format"
)

// VerifySegment verifies a segment whose size the catalog knows, and returns the damage in it.
// It calls visit for each good chunk, with the number of gaps before that. A gap is a run
// of pages without a good chunk, or a break in the chain of checksums.
func (sc *Scanner) VerifySegment(seg *catalog.Segment, visit func(c *format.Chunk, gaps int)) ([]*format.Damage, error) {
	var damage []*format.Damage
	report := func(offset int64, reason string) {
		damage = append(damage, sc.dir.Corrupt(SegmentName(seg.Seq), offset, reason))
	}
	var end int64
	var checksum uint32
	var gaps []int64
	err := sc.Search(seg.Seq, 0, seg.Size(), seg.Base, seg.Base, func(c *format.Chunk, offset int64) bool {
		if offset != end || end > 0 && c.Previous != checksum {
			gaps = append(gaps, end)
		}
		if r := c.FirstDamaged(); r != nil {
			report(seg.Offset(r.At), "record checksum mismatch")
		}
		visit(c, len(gaps))
		end, checksum = offset+int64(c.Pages)*format.PageSize, c.Checksum
		return true
	})
	if err != nil {
		return nil, err
	}
	if end != seg.Size() || end > 0 && checksum != seg.Checksum {
		gaps = append(gaps, min(end, seg.Size()-format.PageSize))
	}
	for _, offset := range gaps {
		reason := "chunk does not belong to this segment's chain"
		if _, err := sc.At(seg.Seq, offset, seg.Base, seg.Base); err != nil {
			reason = err.Error()
		}
		report(offset, reason)
	}
	return damage, nil
}

// RebuildIndex rebuilds a segment's index, which has a part for each log, from the good chunks.
// With inferLost set it also lists the raft entries that a gap must have held, judging by
// the entries on both sides. It sets seg.UnindexedMoves.
func (sc *Scanner) RebuildIndex(seg *catalog.Segment, inferLost bool) (map[uint32]catalog.FoundPart, []*format.Damage, error) {
	rebuilt := catalog.NewSegment(seg.Seq, seg.Base)
	found := make(map[uint32]catalog.FoundPart)
	gapsSeen, end := 0, seg.Base
	var lostFrom, lostTo uint64
	noteGap := func() {
		for log, p := range found {
			p.Resumed = p.Count()
			found[log] = p
		}
	}
	damage, err := sc.VerifySegment(seg, func(c *format.Chunk, gaps int) {
		if gaps > gapsSeen {
			noteGap()
			lostFrom, lostTo = end, c.Page
		}
		gapsSeen = gaps
		end = c.EndPage()
		for i := range c.Records {
			r := &c.Records[i]
			if r.Entries() == 0 {
				continue
			}
			p := found[r.Log]
			if inferLost && p.Part != nil {
				index, term := p.Last()
				rebuilt.InferEntries(index, term, r, lostFrom, lostTo)
			}
			p.Part = rebuilt.Index(r)
			if gaps == 0 {
				p.Sure = p.Count()
			}
			found[r.Log] = p
		}
	})
	if end != seg.EndPage() {
		noteGap()
	}
	seg.UnindexedMoves = rebuilt.UnindexedMoves
	return found, damage, err
}
