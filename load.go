package walstore

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"sync"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/format"
)

// loader rebuilds the catalog from a directory, and changes nothing there. It
// carries on past damage, so Open, Check and Repair all get their verdicts from
// it and differ only in what they do next.
type loader struct {
	directory
	files    listing
	marks    [2]markCopy
	manifest manifest
	sc       scanner

	// mark is the newest tail mark, or an empty one if both are lost.
	mark      *tailMark
	overwrite int
	// cat is nil if there is no checkpoint to start from.
	cat *catalog.Catalog
	// checkpoint is its sequence, and start its active segment.
	checkpoint, start uint64
	// published describes that checkpoint further.
	published struct {
		size, stateSize int
		page, digest    uint64
		live            map[uint64]catalog.Use
	}
	// tail is the end of the log that nothing vouches for.
	unvouched unvouched
	tail      stretch
	// hidesTruncation says that a skipped chunk deleted the start of some log.
	hidesTruncation bool
	// spilled is the mark's controls, if they were still to be applied.
	spilled []format.Control

	// damage makes Open fail. survived is damage that costs nothing.
	damage, survived []*format.Damage
	// hurt holds the damaged segments, and gap the first one in which the
	// replay lost its way.
	hurt map[uint64]bool
	gap  uint64
	// unindexed says why a segment's index could not be had in full.
	// rebuilt says why it had to be made from the segment.
	unindexed, rebuilt map[uint64]*format.Damage
	// torn is the write that was dropped from the end, if any.
	torn *format.Damage
	// stateKnown says that every acknowledged key and value was recovered.
	stateKnown bool
	replayed   int64
	survey     survey
}

// load recovers from the manifest's checkpoint, or from the given one.
func (d directory) load(from *catalog.Catalog) (*loader, error) {
	l := &loader{
		directory: d, manifest: manifest{directory: d}, sc: scanner{directory: d}, mark: new(tailMark),
		hurt: make(map[uint64]bool), unindexed: make(map[uint64]*format.Damage), rebuilt: make(map[uint64]*format.Damage),
	}
	defer l.sc.close()
	if err := l.readMetadata(from); err != nil || l.cat == nil {
		return l, err
	}
	l.sc.store, l.checkpoint, l.start = l.cat.StoreID, l.cat.Sequence, l.cat.Active().Seq
	p := &l.published
	p.size, p.stateSize = int(l.manifest.end-l.manifest.newest), l.cat.StateSize
	p.page = l.cat.Active().EndPage()
	p.digest = l.cat.Digest
	for _, step := range []func() error{l.loadIndexes, l.replay, l.checkSegments} {
		if err := step(); err != nil {
			return nil, err
		}
	}
	return l, nil
}

// readMetadata reads the marks first: beside a live writer, whatever they claim
// is then true of all that is read later.
func (l *loader) readMetadata(from *catalog.Catalog) (err error) {
	if l.marks, err = l.readMarks(); err != nil {
		return err
	}
	if l.files, err = l.list(); err != nil {
		return err
	}
	l.cat, err = l.manifest.read()
	if damage, ok := format.AsDamage(err); ok {
		l.damage = append(l.damage, damage)
	} else if err != nil {
		return err
	}
	if from != nil {
		l.cat = from
	}
	if l.cat == nil {
		return nil
	}
	mark, overwrite := newestMark(l.marks, l.cat.StoreID)
	for i, c := range l.marks {
		problem := c.problem
		if problem == nil && c.store != l.cat.StoreID {
			problem = l.corrupt(markNames[i], 0, "tail mark and manifest are from different stores")
		}
		if problem != nil && mark == nil {
			l.damage = append(l.damage, problem)
		} else if problem != nil {
			l.survived = append(l.survived, problem)
		}
	}
	if mark != nil {
		l.mark, l.overwrite = mark, overwrite
	}
	if l.mark.checkpoint > l.cat.Sequence {
		l.damage = append(l.damage, l.corrupt(manifestName(l.manifest.number), l.manifest.end, "newest checkpoint is damaged or missing"))
	}
	return nil
}

// loadIndexes gives each extent its part.
func (l *loader) loadIndexes() error {
	active := l.cat.Active()
	parts := map[*catalog.Segment]map[uint32]catalog.FoundPart{active: nil}
	for _, log := range l.cat.Logs {
		for i := range log.Extents {
			parts[log.Extents[i].Seg] = nil
		}
	}
	needed := slices.DeleteFunc(slices.Clone(l.cat.Segments), func(seg *catalog.Segment) bool {
		_, needed := parts[seg]
		return !needed
	})
	for i, file := range l.readIndexes(needed) {
		seg := needed[i]
		found := make(map[uint32]catalog.FoundPart, len(file.parts))
		err := file.err
		for log, p := range file.parts {
			found[log] = catalog.WholePart(p)
		}
		if problem, unusable := format.AsDamage(err); unusable {
			found, err = l.rebuildIndex(seg, problem)
		} else if seg == active {
			seg.Parts = file.parts
		}
		if err != nil {
			return err
		}
		parts[seg] = found
	}
	l.cat.Bind(parts)
	l.published.live = make(map[uint64]catalog.Use)
	for _, log := range l.cat.Logs {
		for i := range log.Extents {
			e := &log.Extents[i]
			l.published.live[e.Seg.Seq], l.published.live[e.Through] = catalog.Use{}, catalog.Use{}
		}
	}
	return nil
}

type indexFile struct {
	parts map[uint32]*catalog.Part
	err   error
}

// readIndexes reads and decodes several index files at a time.
func (l *loader) readIndexes(segments []*catalog.Segment) []indexFile {
	const workers = 4
	out := make([]indexFile, len(segments))
	var wg sync.WaitGroup
	for first := range min(workers, len(segments)) {
		wg.Go(func() {
			for i := first; i < len(segments); i += workers {
				out[i].parts, out[i].err = l.readIndex(segments[i])
			}
		})
	}
	wg.Wait()
	return out
}

func (l *loader) readIndex(seg *catalog.Segment) (map[uint32]*catalog.Part, error) {
	if seg.Pages == 0 {
		return make(map[uint32]*catalog.Part), nil
	}
	// No index takes more than a few bytes for each slot.
	data, err := l.readFile(indexName(seg.Seq), 2*seg.Size()+format.PageSize)
	if err != nil {
		return nil, err
	}
	parts, err := catalog.DecodeIndex(l.cat.StoreID, seg, data)
	if err != nil {
		return nil, l.corrupt(indexName(seg.Seq), 0, "index: "+err.Error())
	}
	return parts, nil
}

// rebuildIndex scans a segment whose index file has a problem. The active one
// has such a file only after a clean close.
func (l *loader) rebuildIndex(seg *catalog.Segment, problem *format.Damage) (map[uint32]catalog.FoundPart, error) {
	parts, damage, err := l.sc.index(seg)
	if err != nil {
		return nil, err
	}
	l.replayed += seg.Size()
	// The next checkpoint writes the file.
	seg.Parts = make(map[uint32]*catalog.Part, len(parts))
	for log, p := range parts {
		seg.Parts[log] = p.Part
	}
	switch {
	case len(damage) > 0:
		l.unindexed[seg.Seq] = damage[0]
	case seg != l.cat.Active():
		l.rebuilt[seg.Seq] = problem
	}
	return parts, nil
}

// checkSegments makes sure that each segment with live entries is there, long
// enough and ours. A dead one may have been freed since the checkpoint.
func (l *loader) checkSegments() error {
	cat := l.cat
	live := cat.Usage()
	for _, seg := range cat.Segments {
		if _, needed := live[seg.Seq]; !needed && seg.Seq < l.start {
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
			l.survived = append(l.survived, rebuilt)
		}
	}
	for _, log := range cat.SortedLogs() {
		for i := range log.Extents {
			if e := &log.Extents[i]; e.Part == nil && !l.hurt[e.Seg.Seq] {
				l.report(e.Seg.Seq, l.corrupt(indexName(e.Seg.Seq), 0, "index does not match the manifest"))
			}
		}
	}
	cat.RemoveSegments(func(seg *catalog.Segment) bool {
		_, needed := live[seg.Seq]
		_, exists := slices.BinarySearch(l.files.segments, seg.Seq)
		return !needed && !exists && seg.Seq < l.start
	})
	return nil
}

func (l *loader) checkSegment(seg *catalog.Segment) (*format.Damage, error) {
	want := seg.Size()
	if seg.Seq == l.mark.segment && seg.Seq >= l.start {
		want = max(want, l.mark.size)
	}
	if want == 0 {
		return nil, nil
	}
	name := segmentName(seg.Seq)
	l.sc.close()
	if err := l.sc.open(seg.Seq); errors.Is(err, errMissingFile) {
		return l.corrupt(name, 0, err.Error()), nil
	} else if err != nil {
		return nil, err
	}
	if size, err := l.sc.file.Size(); err != nil {
		return nil, err
	} else if size < want {
		if seg == l.cat.Active() {
			// Commits that the mark had not reached may have been cut off.
			l.gap = cmp.Or(l.gap, seg.Seq)
			l.cat.Skip(catalog.SeveralChunks)
		}
		return l.corrupt(name, size, fmt.Sprintf("file has %d bytes and should have %d", size, want)), nil
	}
	if seg.Pages == 0 {
		return nil, nil
	}
	c, err := l.sc.head(seg.Seq, 0)
	switch bad, isBad := asBadChunk(err); {
	case isBad:
		return l.corrupt(name, 0, bad.reason), nil
	case err != nil:
		return nil, err
	case c.Store != l.cat.StoreID:
		return l.corrupt(name, 0, errOtherStore.reason), nil
	case c.Page != seg.Base:
		return l.corrupt(name, 0, errMisplaced.reason), nil
	}
	if unknown := format.UnknownInHeader(l.sc.data); unknown != "" {
		return l.corrupt(name, 0, "unknown "+unknown), nil
	}
	return nil, nil
}

// report records damage to a segment, and names the entries of a log in it.
func (l *loader) report(seq uint64, damage *format.Damage) {
	for _, log := range l.cat.Tenants(seq) {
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
	l.hurt[seq], l.damage = true, append(l.damage, damage)
}

// hurtSegments returns the damaged segments in order.
func (l *loader) hurtSegments() []uint64 { return slices.Sorted(maps.Keys(l.hurt)) }

// loadSteadily is load beside a writer that may be freeing segments or changing
// manifests. A writer updates the tail mark before it frees anything, so damage
// is believed if the mark stood still, or if it is found again and again.
func (d directory) loadSteadily() (*loader, error) {
	const attempts, believeAfter = 100, 4
	var last format.Damage
	seen := 0
	for range attempts {
		l, err := d.load(nil)
		if err != nil || len(l.damage) == 0 {
			return l, err
		}
		if first := l.damage[0]; first.File != last.File || first.Offset != last.Offset || first.Reason != last.Reason {
			last, seen = *first, 0
		}
		seen++
		after, err := d.readMarks()
		if err != nil || seen >= believeAfter || seen > 1 && markCounters(after) == markCounters(l.marks) {
			return l, err
		}
	}
	return nil, fmt.Errorf("%s changes too fast to be read", d.dir)
}

func markCounters(copies [2]markCopy) (counters [2]uint64) {
	for i, c := range copies {
		if c.mark != nil {
			counters[i] = c.mark.counter
		}
	}
	return counters
}

// hasStore reports whether the directory holds a store, sound or not. A creation
// that was cut short leaves files, but no CURRENT, segment or used tail mark.
func (d directory) hasStore() (bool, error) {
	found, err := d.list()
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	} else if errors.Is(err, fs.ErrPermission) {
		return false, err
	} else if err != nil {
		return false, fmt.Errorf("%w: a store is a directory: %w", ErrInvalid, err)
	}
	if found.hasCurrent || len(found.segments)+len(found.indexes) > 0 {
		return true, nil
	}
	marks, err := d.readMarks()
	return slices.ContainsFunc(marks[:], func(c markCopy) bool { return c.mark != nil && c.mark.generation > 0 }), err
}
