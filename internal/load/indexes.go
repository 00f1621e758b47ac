package load

import (
	"slices"
	"sync"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/format"
)

// loadIndexes gives each extent its part.
func (l *loader) loadIndexes() error {
	active := l.Catalog.Active()
	parts := map[*catalog.Segment]map[uint32]catalog.FoundPart{active: nil}
	for log := range l.Catalog.Logs() {
		for i := range log.Extents {
			parts[log.Extents[i].Seg] = nil
		}
	}
	needed := slices.DeleteFunc(slices.Clone(l.Catalog.Segments), func(seg *catalog.Segment) bool {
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
			seg.Parts, seg.Indexed = file.parts, seg.Pages > 0
		}
		if err != nil {
			return err
		}
		parts[seg] = found
	}
	l.Catalog.Bind(parts)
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
				out[i].parts, out[i].err = l.dir.ReadIndex(l.Catalog.StoreID, segments[i])
			}
		})
	}
	wg.Wait()
	return out
}

// rebuildIndex scans a segment whose index file has a problem. The active one
// has such a file only after a clean close, or after entries were moved into it.
func (l *loader) rebuildIndex(seg *catalog.Segment, problem *format.Damage) (map[uint32]catalog.FoundPart, error) {
	parts, damage, err := l.sc.RebuildIndex(seg, l.Catalog.InferLost)
	if err != nil {
		return nil, err
	}
	l.Replayed += seg.Size()
	// The next checkpoint writes the file.
	seg.Parts = make(map[uint32]*catalog.Part, len(parts))
	for log, p := range parts {
		seg.Parts[log] = p.Part
	}
	switch {
	case len(damage) > 0:
		l.unindexed[seg.Seq] = damage[0]
	case seg != l.Catalog.Active():
		l.rebuilt[seg.Seq] = problem
	}
	return parts, nil
}
