package load

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/format"
)

// checkSegments makes sure that each needed segment exists, is long enough and belongs
// to this store. A segment without live entries may have been freed since the
// checkpoint.
func (l *loader) checkSegments() error {
	cat := l.Catalog
	live := cat.Usage()
	for _, seg := range cat.Segments {
		if _, needed := live[seg.Seq]; !needed && seg.Seq < l.Checkpoint.Start {
			continue
		}
		problem, err := l.checkSegment(seg)
		if err != nil {
			return err
		}
		if problem == nil {
			problem = l.unindexed[seg.Seq]
		}
		if problem != nil {
			l.report(seg.Seq, problem)
		} else if rebuilt := l.rebuilt[seg.Seq]; rebuilt != nil {
			l.record(redundantFileBad, rebuilt)
		}
	}
	for _, log := range cat.SortedLogs() {
		for i := range log.Extents {
			if e := &log.Extents[i]; e.Part == nil && !l.DamagedSegments[e.Seg.Seq] {
				l.report(e.Seg.Seq, l.dir.Corrupt(disk.IndexName(e.Seg.Seq), 0, "index does not match the manifest"))
			}
		}
	}
	cat.RemoveSegments(func(seg *catalog.Segment) bool {
		_, needed := live[seg.Seq]
		_, exists := slices.BinarySearch(l.Files.Segments, seg.Seq)
		return !needed && !exists && seg.Seq < l.Checkpoint.Start
	})
	return nil
}

func (l *loader) checkSegment(seg *catalog.Segment) (*format.Damage, error) {
	want := seg.Size()
	if seg.Seq == l.Mark.Segment && seg.Seq >= l.Checkpoint.Start {
		want = max(want, l.Mark.Size)
	}
	if want == 0 {
		return nil, nil
	}
	name := disk.SegmentName(seg.Seq)
	l.sc.Close()
	size, err := l.sc.Size(seg.Seq)
	if errors.Is(err, disk.ErrMissingFile) {
		return l.dir.Corrupt(name, 0, err.Error()), nil
	} else if err != nil {
		return nil, err
	}
	if size < want {
		nothingFollows := l.Catalog.InferLost && l.Mark.Clean
		if seg == l.Catalog.Active() && !nothingFollows {
			// Commits that the mark had not reached may have been cut off.
			l.Gap = cmp.Or(l.Gap, seg.Seq)
			l.Catalog.Skip(catalog.SeveralChunks)
		}
		return l.dir.Corrupt(name, size, fmt.Sprintf("file has %d bytes and should have %d", size, want)), nil
	}
	if seg.Pages == 0 {
		return nil, nil
	}
	c, err := l.sc.Head(seg.Seq, 0)
	switch bad, isBad := disk.AsBadChunk(err); {
	case isBad:
		return l.dir.Corrupt(name, 0, bad.Reason), nil
	case err != nil:
		return nil, err
	case c.Store != l.Catalog.StoreID:
		return l.dir.Corrupt(name, 0, disk.ErrOtherStore.Reason), nil
	case c.Page != seg.Base:
		return l.dir.Corrupt(name, 0, disk.ErrMisplaced.Reason), nil
	}
	page, err := l.sc.Bytes(seg.Seq, 0, format.PageSize)
	if err != nil {
		return nil, err
	}
	if unknown := format.UnknownInHeader(page); unknown != "" {
		return l.dir.Corrupt(name, 0, "unknown "+unknown), nil
	}
	return nil, nil
}

// report records damage to a segment, and names the entries of a log in it.
func (l *loader) report(seq uint64, damage *format.Damage) {
	for _, log := range l.Catalog.LogsIn(seq) {
		for i := range log.Extents {
			e := &log.Extents[i]
			if damage.Log == "" && e.Touches(seq) {
				damage.Log, damage.First = log.Name, e.First
			}
			if damage.Log == log.Name && e.Touches(seq) {
				damage.Last = max(damage.Last, e.Last)
			}
		}
	}
	l.recordInSegment(badSegment, seq, damage)
}
