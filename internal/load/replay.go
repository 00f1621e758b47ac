package load

import (
	"math"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/format"
)

// chainBreak is why no good chunk follows the catalog's last.
type chainBreak struct {
	*disk.BadChunk
	// segment is where the chunk was looked for.
	segment uint64
	// unreadable says that the search met a bad sector.
	unreadable bool
}

// replay applies the chunks after the checkpoint. At each break in the chain, the
// log either ends or is damaged.
func (l *loader) replay() error {
	var again reread
	for more := true; more; {
		brk, err := l.followChain()
		if err != nil {
			return err
		}
		besideWriter := again.succeeded(l.Catalog.Sequence) && len(l.Damage) == 0
		found, err := l.classify(brk, besideWriter)
		switch {
		case err != nil:
		case found == unconfirmedChunk:
			l.endAt(brk)
			more = false
		case again.due(l.Catalog.Sequence + 1):
			l.sc.Close()
		default:
			more, err = l.skipDamage(brk.BadChunk)
		}
		if err != nil {
			return err
		}
	}
	l.finishReplay()
	return nil
}

// followChain applies chunks for as long as they are intact.
func (l *loader) followChain() (chainBreak, error) {
	cat := l.Catalog
	for {
		if cat.Sequence >= l.Mark.Sequence && cat.Digest == l.Mark.Digest {
			l.StateKnown = true
		}
		l.sc.SawBadSector = false
		c, seq, err := l.sc.Next(cat.Tip())
		bad, isBad := disk.AsBadChunk(err)
		switch {
		case isBad:
			return chainBreak{bad, seq, l.sc.SawBadSector}, nil
		case err != nil:
			return chainBreak{}, err
		case c.FirstDamaged() != nil:
			return chainBreak{&disk.BadChunk{Reason: "record checksum mismatch", MayBelong: true}, seq, l.sc.SawBadSector}, nil
		}
		l.apply(seq, cat.Active().BaseFor(seq), c)
	}
}

// classify decides whether the chunk that is missing at a break is confirmed.
func (l *loader) classify(brk chainBreak, besideWriter bool) (finding, error) {
	missing := l.Catalog.Sequence + 1
	switch {
	case l.Mark.Sequence >= missing:
		return confirmedChunk, nil
	case l.Mark.Clean:
		return unconfirmedChunk, nil
	case brk.unreadable:
		return confirmedChunk, nil
	case besideWriter:
		return unconfirmedChunk, nil
	}
	// Look for a later chunk that confirms it. In later segments the first chunk is
	// enough, unless chunks were skipped already: the tail mark covers a segment before
	// a second commit goes there.
	found := unconfirmedChunk
	err := l.searchPastBreak(l.Gap != 0, func(c *format.Chunk, _ uint64, _ int64) bool {
		if c.Super.WALSequence >= missing {
			found = confirmedChunk
		}
		return found == unconfirmedChunk
	})
	return found, err
}

// endAt notes a torn write, if the pages at the end of the log begin like a chunk.
func (l *loader) endAt(brk chainBreak) {
	if brk.MayBelong {
		offset := l.Catalog.Active().OffsetIn(brk.segment)
		l.record(unconfirmedChunk, l.dir.Corrupt(disk.SegmentName(brk.segment), offset, brk.Reason))
	}
}

func (l *loader) apply(seq, base uint64, c *format.Chunk) {
	l.Replayed += int64(c.Pages) * format.PageSize
	l.unconfirmed.add(c, l.Mark.Sequence)
	if _, err := l.Catalog.Apply(seq, base, c); err != nil {
		l.recordGap(contradiction, seq, int64(c.Page-base)*format.PageSize, err.Error(), catalog.SeveralChunks)
	}
}

// finishReplay applies the controls in the tail mark, unless a later batch has already
// stored them. It then names a log in each report of skipped chunks.
func (l *loader) finishReplay() {
	cat := l.Catalog
	if cat.Completed <= l.Mark.Sequence {
		l.Spilled = l.Mark.Spilled
		for i := range l.Spilled {
			cat.ApplyControl(&l.Spilled[i])
		}
	}
	undamaged := l.Gap == 0 && len(l.DamagedSegments) == 0
	l.StateKnown = l.Mark.Counter > 0 && (l.StateKnown || cat.Digest == l.Mark.Digest || undamaged)

	l.Tail = l.unconfirmed.within(cat.Active())
	if l.Gap == 0 {
		return
	}
	named := cat.LikelyAffected()
	for _, damage := range l.Damage {
		if damage.Log == "" && damage.Last == math.MaxUint64 {
			damage.Last = 0
			if named != nil {
				damage.Log = named.Name
				damage.First, damage.Last, _ = cat.LostRange(named)
			}
		}
	}
}

// unconfirmed lists the chunks of a replay that nothing has confirmed so far, oldest
// first.
type unconfirmed []struct{ sequence, page uint64 }

func (u *unconfirmed) add(c *format.Chunk, marked uint64) {
	*u = append(*u, struct{ sequence, page uint64 }{c.Sequence, c.Page})
	for len(*u) > 0 && (*u)[0].sequence <= max(marked, c.Super.WALSequence) {
		*u = (*u)[1:]
	}
}

// within returns the range of the active segment that they take. Any in earlier
// segments are durable, since a rotation syncs.
func (u unconfirmed) within(active *catalog.Segment) disk.ByteRange {
	if len(u) == 0 {
		return disk.ByteRange{}
	}
	offset := active.Offset(format.AddressOf(max(u[0].page, active.Base), 0))
	return disk.ByteRange{Segment: active.Seq, Offset: offset, Length: active.Size() - offset}
}
