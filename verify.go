package walstore

import (
	"errors"
	"slices"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/frames"
)

// maxRanges bounds the ranges of bad entries that are listed for one segment.
const maxRanges = 100

// survey is what verifying the segments adds to a load.
type survey struct {
	segments       int
	chunks, frames uint64
	bytes          int64
}

// examine loads the store and verifies every segment that it needs.
func (d directory) examine(progress func(done, total int64)) (*loader, error) {
	l, err := d.loadSteadily()
	if err != nil || l.cat == nil {
		return l, err
	}
	found, err := l.verifySegments(progress, nil)
	if err != nil {
		return nil, err
	}
	if len(found) > 0 && d.readOnly {
		// A live writer may have freed and reused those segments during the
		// scan. Only what is still needed, and still bad, is damage.
		survey := l.survey
		if l, err = d.loadSteadily(); err != nil || l.cat == nil {
			return l, err
		}
		if found, err = l.verifySegments(nil, found); err != nil {
			return nil, err
		}
		l.survey = survey
	}
	return l, l.nameDamage(found)
}

// verifySegments scans the needed segments, or only those among them that are
// keys of only, and returns the damage in each.
func (l *loader) verifySegments(progress func(done, total int64), only map[uint64][]*format.Damage) (map[uint64][]*format.Damage, error) {
	defer l.sc.close()
	live := l.cat.Usage()
	var total int64
	segments := slices.DeleteFunc(slices.Clone(l.cat.Segments), func(seg *catalog.Segment) bool {
		if _, needed := live[seg.Seq]; !needed && seg.Seq < l.start || only != nil && only[seg.Seq] == nil {
			return true
		}
		total += seg.Size()
		return false
	})
	indexed := make(map[*catalog.Segment]map[uint32]*catalog.Part)
	for _, log := range l.cat.Logs {
		for i := range log.Extents {
			if e := &log.Extents[i]; e.Part != nil {
				if indexed[e.Seg] == nil {
					indexed[e.Seg] = make(map[uint32]*catalog.Part)
				}
				indexed[e.Seg][log.ID] = e.Part
			}
		}
	}
	found := make(map[uint64][]*format.Damage)
	for _, seg := range segments {
		fresh := catalog.NewSegment(seg.Seq, seg.Base)
		var chain frameChain
		damage, err := l.sc.segment(seg, func(c *format.Chunk, gaps int) {
			whole := gaps == 0
			l.survey.chunks++
			l.survey.bytes += int64(c.Pages) * format.PageSize
			for i := range c.Records {
				r := &c.Records[i]
				if whole && r.Entries() > 0 {
					fresh.Index(r)
				}
				if r.Frame.PageNo != 0 {
					l.survey.frames++
				}
				chain.add(r, whole)
			}
			if progress != nil {
				progress(l.survey.bytes, total)
			}
		})
		if err != nil {
			return nil, err
		}
		if len(damage) == 0 && chain.broken != 0 {
			damage = append(damage, l.corrupt(segmentName(seg.Seq), seg.Offset(chain.broken), "frame checksum mismatch"))
		}
		for log, p := range indexed[seg] {
			if len(damage) == 0 && !p.Equal(fresh.Parts[log]) {
				damage = append(damage, l.corrupt(indexName(seg.Seq), 0, "index does not match its segment"))
			}
		}
		l.survey.segments++
		if len(damage) > 0 {
			found[seg.Seq] = damage
		}
	}
	return found, nil
}

// frameChain checks SQLite's running checksum within each entry of frames.
type frameChain struct {
	sum   frames.Checksum
	known bool
	page  []byte
	// broken is the first frame that fails.
	broken format.Address
}

func (f *frameChain) add(r *format.Record, whole bool) {
	switch {
	case r.Mode != format.ModeLibsql || r.Damaged || !whole:
		f.known = false
	case r.Flags.Begins():
		var e format.Entry
		err := format.DecodePayload(r.Flags, r.Payload, &e)
		head, parseErr := frames.Parse(e.Value)
		f.sum, f.known = head.Before, err == nil && parseErr == nil
	case f.known:
		f.page = slices.Grow(f.page[:0], frames.MaxPageSize)[:min(r.Frame.PayloadLen, frames.MaxPageSize)]
		err := r.Frame.Expand(f.page, r.Payload)
		f.sum = f.sum.Frame(r.Frame.PageNo, r.Frame.DbSize, f.page)
		if (err != nil || f.sum != r.Frame.Checksum) && f.broken == 0 {
			f.broken = r.At
		}
	}
}

// nameDamage records damage to segments as the ranges of entries that cannot be
// read, or as it is if all of them can.
func (l *loader) nameDamage(found map[uint64][]*format.Damage) error {
	if len(found) == 0 {
		return nil
	}
	s := newStore(l)
	defer s.files.close()
	for _, seg := range l.cat.Segments {
		if found[seg.Seq] == nil || l.hurt[seg.Seq] {
			continue
		}
		var ranges []*format.Damage
		for _, log := range l.cat.SortedLogs() {
			var open *format.Damage
			err := s.probeEntries(log, func(e *catalog.Extent) bool { return e.Touches(seg.Seq) }, func(index uint64, damage *format.Damage) bool {
				switch {
				case damage == nil || damage.File != l.segmentPath(seg.Seq):
					open = nil
				case open == nil && len(ranges) < maxRanges:
					open = damage
					ranges = append(ranges, damage)
				default:
					open = ranges[len(ranges)-1]
					open.Last = index
				}
				return true
			})
			if err != nil {
				return err
			}
		}
		if len(ranges) == 0 {
			ranges = found[seg.Seq]
		}
		l.hurt[seg.Seq], l.damage = true, append(l.damage, ranges...)
	}
	return nil
}

// probeEntries reads the entries in the chosen extents of a log, and calls visit
// with what is wrong with each, or nil, until it returns false.
func (s *Store) probeEntries(state *catalog.Log, chosen func(*catalog.Extent) bool, visit func(index uint64, damage *format.Damage) bool) error {
	l, err := s.Log(state.Name)
	if err != nil {
		return err
	}
	for i := range state.Extents {
		e := &state.Extents[i]
		if !chosen(e) {
			continue
		}
		if e.Part == nil {
			lost := s.corrupt(segmentName(e.Seg.Seq), 0, "entries cannot be found")
			lost.Log, lost.First, lost.Last = l.name, e.First, e.Last
			if !visit(e.First, lost) {
				return nil
			}
			continue
		}
		for rank := e.From; rank < e.To; rank++ {
			var entry format.Entry
			index := e.Part.Index(rank)
			err := l.read(index, &entry)
			damage, _ := format.AsDamage(err)
			if err != nil && !errors.Is(err, ErrCorrupt) {
				return err
			}
			if !visit(index, damage) {
				return nil
			}
		}
	}
	return nil
}
