package walstore

import (
	"cmp"
	"math"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/format"
)

// replay applies the chunks after the checkpoint. Where the chain breaks,
// exactly one row holds:
//
//	known to be durable?   what is there             verdict
//	no                     anything                  the end; a torn write is dropped
//	yes                    chunk with bad payloads   damage; its headers still count
//	yes                    no chunk                  damage; go on at the next chunk
//
// A chunk is known to be durable if the tail mark or a later chunk says so.
// One that the device cannot read must be taken for durable too.
func (l *loader) replay() error {
	cat := l.cat
	var rechecked uint64
	for {
		l.stateKnown = l.stateKnown || cat.Sequence >= l.mark.sequence && cat.Digest == l.mark.digest
		l.sc.metUnreadable = false
		c, seq, err := l.sc.next(cat)
		unreadable := l.sc.metUnreadable && !l.mark.clean
		bad, isBad := asBadChunk(err)
		if err != nil && !isBad {
			return err
		}
		if !isBad && c.FirstDamaged() == nil {
			l.apply(seq, cat.Active().BaseFor(seq), c)
			continue
		}
		if !isBad {
			bad = &badChunk{reason: "record checksum mismatch", ours: true}
		}
		// If a second look has helped once, a writer is at work and this is
		// where it stands.
		caughtUp := rechecked != 0 && rechecked <= cat.Sequence && len(l.damage) == 0
		durable, err := l.knownDurable(l.mark.clean || caughtUp)
		switch {
		case err != nil:
			return err
		case !durable && !unreadable:
			seg := cat.Active()
			if bad.ours {
				l.torn = l.corrupt(segmentName(seq), seg.OffsetIn(seq), bad.reason)
			}
			l.finishReplay()
			return nil
		case rechecked != cat.Sequence+1:
			// A live writer may have filled the place since it was read.
			rechecked = cat.Sequence + 1
			l.sc.close()
		default:
			if more, err := l.skipDamage(bad); err != nil || !more {
				l.finishReplay()
				return err
			}
		}
	}
}

func (l *loader) apply(seq, base uint64, c *format.Chunk) {
	l.replayed += int64(c.Pages) * format.PageSize
	l.unvouched.add(c, l.mark.sequence)
	if _, err := l.cat.Apply(seq, base, c); err != nil {
		l.lose(seq, int64(c.Page-base)*format.PageSize, err.Error(), catalog.SeveralChunks)
	}
}

// knownDurable reports whether anything vouches for the chunk after the
// catalog's last. With markOnly it does not look for later chunks.
func (l *loader) knownDurable(markOnly bool) (bool, error) {
	want := l.cat.Sequence + 1
	durable := l.mark.sequence >= want
	if durable || markOnly {
		return durable, nil
	}
	// A later segment with more than one commit is covered by the mark, so
	// its first chunk has all that it can add.
	err := l.later(l.gap != 0, func(c *format.Chunk, _ uint64, _ int64) bool {
		durable = c.Super.WalSequence >= want
		return !durable
	})
	return durable, err
}

// later visits the chunks that lie beyond the break in the chain.
func (l *loader) later(deep bool, visit func(c *format.Chunk, seq uint64, offset int64) bool) error {
	seg := l.cat.Active()
	more := true
	search := func(seq uint64, from, to int64, minBase, maxBase uint64) error {
		return l.sc.search(seq, from, to, minBase, maxBase, func(c *format.Chunk, offset int64) bool {
			if c.Sequence > l.cat.Sequence && c.Generation >= l.cat.Generation {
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
	for _, seq := range l.files.segments {
		if seq > seg.Seq && more && err == nil {
			err = search(seq, 0, reach, seg.EndPage(), format.MaxPage-2*format.MaxSegmentPages)
		}
	}
	return err
}

// skipDamage records a durable chunk that is bad, and applies the next usable
// one. It reports whether there was one.
func (l *loader) skipDamage(bad *badChunk) (bool, error) {
	cat, seg := l.cat, l.cat.Active()
	c, seq, err := l.sc.next(cat)
	if err == nil {
		l.applyDamaged(seq, seg.BaseFor(seq), c)
		return true, nil
	}
	var found struct {
		seq, base uint64
		offset    int64
	}
	skipped := uint64(catalog.SeveralChunks)
	err = l.later(true, func(c *format.Chunk, seq uint64, offset int64) bool {
		found.seq = seq
		found.base = baseOf(c, offset)
		found.offset = offset
		if c.Sequence == cat.Sequence+2 {
			skipped = 1
		}
		l.hidesTruncation = l.hidesTruncation || c.Super.SnapshotGeneration > cat.Truncations
		return false
	})
	if err != nil {
		return false, err
	}
	// The lost chunk began the next segment if the log is known to have got
	// there, and nothing suggests that this one went on.
	wentOn := bad.ours || seg.Pages == 0 || found.seq == seg.Seq || found.seq == seg.Seq+1 && found.base > seg.EndPage()
	seq = seg.Seq
	if !wentOn && max(found.seq, l.mark.segment) > seg.Seq && bad != errMissingFile {
		seq++
		_, err := l.sc.follow(cat, seq, 0)
		if b, ok := asBadChunk(err); ok {
			bad = b
		}
	}
	l.lose(seq, seg.OffsetIn(seq), bad.reason, skipped)
	if found.seq == 0 {
		return false, nil
	}
	if c, err = l.sc.at(found.seq, found.offset, found.base, found.base); err != nil {
		if _, bad := asBadChunk(err); bad {
			return false, nil // a live writer has freed it, and the loss is recorded
		}
		return false, err
	}
	if found.offset > 0 {
		l.hurt[found.seq] = true
	}
	l.applyDamaged(found.seq, found.base, c)
	return true, nil
}

// applyDamaged applies a chunk and reports its bad records. A bad entry is
// indexed like any other and fails when read; a bad control is lost.
func (l *loader) applyDamaged(seq, base uint64, c *format.Chunk) {
	for i := range c.Records {
		r := &c.Records[i]
		if !r.Damaged {
			continue
		}
		damage := l.corrupt(segmentName(seq), int64(r.At-format.AddressOf(base, 0))*format.SlotSize, "record checksum mismatch")
		if log := l.cat.Logs[r.Log]; log != nil && r.Kind == format.KindEntry {
			damage.Log = log.Name
			damage.First = r.Index
			damage.Last = r.Index + uint64(max(r.Entries(), 1)-1)
		}
		l.hurt[seq], l.damage = true, append(l.damage, damage)
	}
	l.apply(seq, base, c)
}

// lose records damage that hides what was written in so many chunks.
func (l *loader) lose(seq uint64, offset int64, reason string, chunks uint64) {
	damage := l.corrupt(segmentName(seq), offset, reason)
	damage.Last = math.MaxUint64 // finishReplay names the log
	l.hurt[seq], l.damage = true, append(l.damage, damage)
	l.gap = cmp.Or(l.gap, seq)
	l.cat.Skip(chunks)
}

func (l *loader) finishReplay() {
	cat := l.cat
	if cat.Completed <= l.mark.sequence {
		l.spilled = l.mark.spilled
		for i := range l.spilled {
			cat.ApplyControl(&l.spilled[i])
		}
	}
	l.stateKnown = l.mark.counter > 0 && (l.stateKnown || cat.Digest == l.mark.digest || l.gap == 0 && len(l.hurt) == 0)

	l.tail = l.unvouched.within(cat.Active())
	if l.gap == 0 {
		return
	}
	named := cat.LikelyVictim()
	for _, damage := range l.damage {
		if damage.Log == "" && damage.Last == math.MaxUint64 {
			damage.Last = 0
			if named != nil {
				damage.Log = named.Name
				damage.First, damage.Last, _ = cat.LostRange(named)
			}
		}
	}
}
