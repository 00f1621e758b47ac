package repair

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/load"
)

// loadNewestCheckpoint loads the store again if the segments hold a copy of a newer
// checkpoint than the manifest has. Otherwise it returns l.
func loadNewestCheckpoint(dir disk.Dir, l *load.Result, progress load.Progress) (*load.Result, error) {
	store, err := likelyStore(dir, l)
	if err != nil {
		return nil, err
	}
	usable := l.Catalog != nil && l.Catalog.StoreID == store
	if usable && l.Gap == 0 && l.Mark.Checkpoint <= l.Checkpoint.Sequence {
		return l, nil
	}
	cat, err := newestCopy(dir, store, l.Files.Segments)
	switch {
	case err != nil:
		return nil, err
	case usable && (cat == nil || cat.Sequence <= l.Checkpoint.Sequence):
		return l, nil
	case cat == nil && !slices.Contains(l.Files.Segments, 1):
		return nil, fmt.Errorf("no checkpoint is left to rebuild from: %w", l.Damage[0])
	case cat == nil:
		cat = catalog.New(store)
	}
	keys := l.Keys
	if l, err = load.From(dir, cat); err != nil {
		return nil, err
	}
	l.Keys = keys
	return l, l.FindDamagedSegments(dir, progress)
}

// likelyStore returns the store id that most files carry.
func likelyStore(dir disk.Dir, l *load.Result) (uint64, error) {
	sc := disk.NewScanner(dir, 0)
	defer sc.Close()
	counts := make(map[uint64]int)
	if l.Catalog != nil {
		counts[l.Catalog.StoreID]++
	}
	for _, c := range l.Marks {
		if c.Mark != nil {
			counts[c.Store]++
		}
	}
	for _, seq := range l.Files.Segments {
		c, err := sc.Head(seq, 0)
		_, bad := disk.AsBadChunk(err)
		if err == nil {
			counts[c.Store]++
		} else if !bad {
			return 0, err
		}
	}
	var best uint64
	for store, n := range counts {
		if cmp.Or(cmp.Compare(n, counts[best]), cmp.Compare(store, best)) > 0 {
			best = store
		}
	}
	return best, nil
}

// newestCopy searches the segments, newest first, for a checkpoint.
func newestCopy(dir disk.Dir, store uint64, segments []uint64) (newest *catalog.Catalog, err error) {
	sc := disk.NewScanner(dir, store)
	defer sc.Close()
	for _, seq := range slices.Backward(segments) {
		var body []byte
		var previous uint32
		err := sc.Search(seq, 0, format.MaxSegmentPages*format.PageSize, 1, format.MaxPage, func(c *format.Chunk, offset int64) bool {
			if c.Previous != previous {
				body = nil
			}
			previous = c.Checksum
			for i := range c.Records {
				r := &c.Records[i]
				if r.Flags.Begins() {
					body = []byte{}
				}
				isCopy := r.Kind == format.KindControl && format.Op(r.Type) == format.OpCheckpoint
				if body == nil || !isCopy || r.Damaged {
					body = nil
					continue
				}
				body = append(body, r.Payload...)
				if !r.Flags.Ends() {
					continue
				}
				// A reused file still holds the checkpoints of its old name.
				cat, err := catalog.DecodeCheckpoint(store, body)
				if err == nil && cat.Active().Seq == seq && cat.Active().Base == disk.BaseOf(c, offset) {
					newest = cat
				}
			}
			return true
		})
		if newest != nil || err != nil {
			return newest, err
		}
	}
	return nil, nil
}
