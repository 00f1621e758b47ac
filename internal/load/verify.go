package load

import (
	"slices"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/payload"
	"github.com/walstore/walstore/internal/read"
)

// maxRanges bounds the ranges of bad entries that are listed for one segment.
const maxRanges = 100

// Survey counts what was verified.
type Survey struct {
	Segments       int
	Chunks, Frames uint64
	Bytes          int64
}

// Progress is told how many bytes of the total are verified. It may be nil.
type Progress func(done, total int64)

// bySegment lists damage under the numbers of its segments.
type bySegment map[uint64][]*format.Damage

// loadAndVerify loads the store and verifies every segment that it needs.
func loadAndVerify(dir disk.Dir, o Options) (*Result, error) {
	r, err := loadBesideWriter(dir, o.Tolerant)
	if err != nil || r.Catalog == nil {
		return r, err
	}
	r.Keys = o.Keys
	found, err := r.verify(dir, r.neededSegments(), o.Progress)
	if err != nil {
		return nil, err
	}
	if len(found) > 0 && o.Live {
		// A live writer may have freed and reused those segments during the
		// scan. Only what is still needed, and still bad, is damage.
		survey := r.Survey
		if r, err = loadBesideWriter(dir, o.Tolerant); err != nil || r.Catalog == nil {
			return r, err
		}
		r.Keys = o.Keys
		suspects := slices.DeleteFunc(r.neededSegments(), func(seg *catalog.Segment) bool { return found[seg.Seq] == nil })
		if found, err = r.verify(dir, suspects, nil); err != nil {
			return nil, err
		}
		r.Survey = survey
	}
	if err := r.nameDamage(dir, found); err != nil {
		return nil, err
	}
	return r, r.authenticateState(dir)
}

// FindDamagedSegments verifies every segment that the store needs, and adds the damaged ones to
// DamagedSegments. If r has keys, it also sets BadValues.
func (r *Result) FindDamagedSegments(dir disk.Dir, progress Progress) error {
	found, err := r.verify(dir, r.neededSegments(), progress)
	for seq := range found {
		r.DamagedSegments[seq] = true
	}
	if err != nil {
		return err
	}
	return r.authenticateState(dir)
}

// neededSegments returns those with live entries, and those that a replay reads.
func (r *Result) neededSegments() []*catalog.Segment {
	live := r.Catalog.Usage()
	return slices.DeleteFunc(slices.Clone(r.Catalog.Segments), func(seg *catalog.Segment) bool {
		_, needed := live[seg.Seq]
		return !needed && seg.Seq < r.Checkpoint.Start
	})
}

func (r *Result) verify(dir disk.Dir, segments []*catalog.Segment, progress Progress) (bySegment, error) {
	ring, err := r.Ring()
	if err != nil {
		return nil, err
	}
	reader := r.NewReader(dir)
	defer reader.Close()
	v := verifier{dir: dir, sc: disk.NewScanner(dir, r.Catalog.StoreID), survey: &r.Survey, progress: progress}
	defer v.sc.Close()
	indexed := make(map[*catalog.Segment]map[uint32]*catalog.Part)
	for _, seg := range segments {
		v.total += seg.Size()
		indexed[seg] = make(map[uint32]*catalog.Part)
	}
	for log := range r.Catalog.Logs() {
		for _, e := range log.Extents {
			if parts := indexed[e.Seg]; parts != nil && e.Part != nil {
				parts[log.ID] = e.Part
			}
		}
	}
	found := make(bySegment)
	for _, seg := range segments {
		damage, err := v.segment(seg, indexed[seg])
		if err == nil && len(damage) == 0 && ring != nil {
			damage, err = unreadableIn(reader, r.Catalog.LogsIn(seg.Seq), seg.Seq, dir.SegmentPath(seg.Seq))
		}
		if err != nil {
			return nil, err
		}
		if len(damage) > 0 {
			found[seg.Seq] = damage
		}
	}
	return found, nil
}

// verifier scans segments.
type verifier struct {
	dir      disk.Dir
	sc       *disk.Scanner
	survey   *Survey
	progress Progress
	total    int64
}

// segment returns the damage in a segment, given the parts that the catalog has of it.
func (v *verifier) segment(seg *catalog.Segment, indexed map[uint32]*catalog.Part) ([]*format.Damage, error) {
	fresh := catalog.NewSegment(seg.Seq, seg.Base)
	var pages payload.Verifier
	damage, err := v.sc.VerifySegment(seg, func(c *format.Chunk, gaps int) {
		whole := gaps == 0
		for i := range c.Records {
			r := &c.Records[i]
			if whole && r.Entries() > 0 {
				fresh.Index(r)
			}
			if payload.IsPage(&r.Header) {
				v.survey.Frames++
			}
			pages.Add(r, whole)
		}
		v.survey.Chunks++
		v.survey.Bytes += int64(c.Pages) * format.PageSize
		if v.progress != nil {
			v.progress(v.survey.Bytes, v.total)
		}
	})
	v.survey.Segments++
	if err != nil || len(damage) > 0 {
		return damage, err
	}
	if pages.FirstBad != 0 {
		return []*format.Damage{v.dir.Corrupt(disk.SegmentName(seg.Seq), seg.Offset(pages.FirstBad), "frame checksum mismatch")}, nil
	}
	for log, p := range indexed {
		if !p.Equal(fresh.Parts[log]) {
			return []*format.Damage{v.dir.Corrupt(disk.IndexName(seg.Seq), 0, "index does not match its segment")}, nil
		}
	}
	return nil, nil
}

// nameDamage records the damage that verification found. Where it makes entries
// unreadable, the report names their ranges.
func (r *Result) nameDamage(dir disk.Dir, found bySegment) error {
	reader := r.NewReader(dir)
	defer reader.Close()
	for _, seg := range r.Catalog.Segments {
		if found[seg.Seq] == nil || r.DamagedSegments[seg.Seq] {
			continue
		}
		ranges, err := unreadableIn(reader, r.Catalog.LogsIn(seg.Seq), seg.Seq, dir.SegmentPath(seg.Seq))
		if err != nil {
			return err
		}
		if len(ranges) == 0 {
			ranges = found[seg.Seq]
		}
		for _, damage := range ranges {
			r.recordInSegment(confirmedChunk, seg.Seq, damage)
		}
	}
	return nil
}

func unreadableIn(reader *read.Reader, logs []*catalog.Log, seq uint64, path string) (ranges []*format.Damage, err error) {
	inSegment := func(e *catalog.Extent) bool { return e.Touches(seq) }
	for _, log := range logs {
		inRange := false
		err := reader.Probe(log, inSegment, func(index uint64, damage *format.Damage) bool {
			bad := damage != nil && damage.File == path
			if bad && !inRange && len(ranges) < maxRanges {
				ranges = append(ranges, damage)
			} else if bad {
				ranges[len(ranges)-1].Last = index
			}
			inRange = bad
			return true
		})
		if err != nil {
			return nil, err
		}
	}
	return ranges, nil
}
