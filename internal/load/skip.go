package load

import (
	"cmp"
	"math"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/format"
)

// skipDamage records a confirmed chunk that is bad, and applies the next usable one. It
// reports whether there was one.
func (l *loader) skipDamage(bad *disk.BadChunk) (more bool, err error) {
	// A chunk whose payloads alone are bad still has its place in the chain.
	if c, seq, err := l.sc.Next(l.Catalog.Tip()); err == nil {
		l.applyDamaged(seq, l.Catalog.Active().BaseFor(seq), c)
		return true, nil
	}
	next, err := l.findResumption()
	if err != nil {
		return false, err
	}
	seq, reason := l.locateLoss(bad, next)
	l.recordGap(confirmedChunk, seq, l.Catalog.Active().OffsetIn(seq), reason, next.skipped)
	if next.segment == 0 {
		return false, nil
	}
	return l.resumeAt(next)
}

// resumption is the first usable chunk after a break. Its segment is 0 if there is none.
type resumption struct {
	segment, base uint64
	offset        int64
	// skipped is how many chunks lie before it.
	skipped uint64
}

func (l *loader) findResumption() (resumption, error) {
	next := resumption{skipped: catalog.SeveralChunks}
	err := l.searchPastBreak(true, func(c *format.Chunk, seq uint64, offset int64) bool {
		next.segment, next.offset = seq, offset
		next.base = disk.BaseOf(c, offset)
		if c.Sequence == l.Catalog.Sequence+2 {
			next.skipped = 1
		}
		if c.Super.SnapshotGeneration > l.Catalog.Truncations {
			l.HidesTruncation = true
		}
		return false
	})
	return next, err
}

// locateLoss returns the segment that the lost chunk was in, and what is wrong there.
// That is the active segment, unless the log is known to have reached the next one and
// nothing suggests that the active one had more chunks.
func (l *loader) locateLoss(bad *disk.BadChunk, next resumption) (seq uint64, reason string) {
	active := l.Catalog.Active()
	resumesInIt := next.segment == active.Seq
	endedLater := next.segment == active.Seq+1 && next.base > active.EndPage()
	wentOn := bad.MayBelong || active.Pages == 0 || resumesInIt || endedLater || bad == disk.ErrMissingFile
	gotFurther := max(next.segment, l.Mark.Segment) > active.Seq
	if wentOn || !gotFurther {
		return active.Seq, bad.Reason
	}
	_, err := l.sc.ChainedAt(l.Catalog.Tip(), active.Seq+1, 0)
	if there, ok := disk.AsBadChunk(err); ok {
		bad = there
	}
	return active.Seq + 1, bad.Reason
}

func (l *loader) resumeAt(next resumption) (more bool, err error) {
	c, err := l.sc.At(next.segment, next.offset, next.base, next.base)
	if _, bad := disk.AsBadChunk(err); bad {
		return false, nil // A live writer has freed it, and the loss is recorded.
	} else if err != nil {
		return false, err
	}
	if next.offset > 0 {
		l.DamagedSegments[next.segment] = true
	}
	l.applyDamaged(next.segment, next.base, c)
	return true, nil
}

// searchPastBreak visits the intact chunks beyond the break in the chain, until visit
// returns false. Without deep, it reads only the first chunk of each later segment.
func (l *loader) searchPastBreak(deep bool, visit func(c *format.Chunk, seq uint64, offset int64) bool) error {
	seg := l.Catalog.Active()
	more := true
	search := func(seq uint64, from, to int64, minBase, maxBase uint64) error {
		return l.sc.Search(seq, from, to, minBase, maxBase, func(c *format.Chunk, offset int64) bool {
			if c.Sequence > l.Catalog.Sequence && c.Generation >= l.Catalog.Generation {
				more = visit(c, seq, offset)
			}
			return more
		})
	}
	const wholeFile = (format.MaxSegmentPages - format.MaxChunkPages) * format.PageSize
	err := search(seg.Seq, seg.Size(), wholeFile, seg.Base, seg.Base)
	reach := int64(format.PageSize)
	if deep {
		reach = wholeFile
	}
	for _, seq := range l.Files.Segments {
		if seq > seg.Seq && more && err == nil {
			err = search(seq, 0, reach, seg.EndPage(), format.MaxPage-2*format.MaxSegmentPages)
		}
	}
	return err
}

// applyDamaged applies a chunk and reports its bad records. A bad entry is
// indexed like any other and fails when read; a bad control is lost.
func (l *loader) applyDamaged(seq, base uint64, c *format.Chunk) {
	for i := range c.Records {
		r := &c.Records[i]
		if !r.Damaged {
			continue
		}
		damage := l.dir.Corrupt(disk.SegmentName(seq), int64(r.At-format.AddressOf(base, 0))*format.SlotSize, "record checksum mismatch")
		if log := l.Catalog.Log(r.Log); log != nil && r.Kind == format.KindEntry {
			damage.Log = log.Name
			damage.First = r.Index
			damage.Last = r.Index + uint64(max(r.Entries(), 1)-1)
		}
		l.recordInSegment(confirmedChunk, seq, damage)
		if r.Kind == format.KindControl {
			l.recordLostControl(format.Op(r.Type))
		}
	}
	l.apply(seq, base, c)
}

// recordGap records damage that hides the contents of so many chunks.
func (l *loader) recordGap(f finding, seq uint64, offset int64, reason string, chunks uint64) {
	damage := l.dir.Corrupt(disk.SegmentName(seq), offset, reason)
	damage.Last = math.MaxUint64 // finishReplay names the log
	l.recordInSegment(f, seq, damage)
	l.Gap = cmp.Or(l.Gap, seq)
	l.Catalog.Skip(chunks)
}

// recordLostControl notes a control whose payload is damaged. A lost change of a key
// does no harm if the digest in the tail mark shows that the state is current. Nothing
// can show that for the other controls.
func (l *loader) recordLostControl(op format.Op) {
	switch op {
	case format.OpCheckpoint:
	case format.OpKeyring:
		// The tail mark has that keyring or a later one, unless the mark is lost too.
		l.intolerable = l.intolerable || l.Mark.Keyring == nil
	case format.OpSet, format.OpUnset:
		l.lostState = true
	default:
		l.intolerable = true
	}
}
