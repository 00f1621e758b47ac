package walstore

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/format"
)

// rescue loads the store again from a checkpoint's copy in the segments, if
// there is a newer one than the manifest has.
func (l *loader) rescue(progress func(done, total int64)) (*loader, error) {
	store, err := l.likelyStore()
	if err != nil {
		return nil, err
	}
	usable := l.cat != nil && l.cat.StoreID == store
	if usable && l.gap == 0 && l.mark.checkpoint <= l.checkpoint {
		return l, nil
	}
	cat, err := l.newestCopy(store)
	switch {
	case err != nil:
		return nil, err
	case usable && (cat == nil || cat.Sequence <= l.checkpoint):
		return l, nil
	case cat == nil && slices.Min(append(slices.Clone(l.files.segments), math.MaxUint64)) != 1:
		return nil, fmt.Errorf("no checkpoint is left to rebuild from: %w", l.damage[0])
	case cat == nil:
		cat = catalog.New(store)
	}
	if l, err = l.load(cat); err != nil {
		return nil, err
	}
	found, err := l.verifySegments(progress, nil)
	for seq := range found {
		l.hurt[seq] = true
	}
	return l, err
}

// likelyStore returns the store id that most files carry.
func (l *loader) likelyStore() (uint64, error) {
	defer l.sc.close()
	votes := make(map[uint64]int)
	if l.cat != nil {
		votes[l.cat.StoreID]++
	}
	for _, c := range l.marks {
		if c.mark != nil {
			votes[c.store]++
		}
	}
	for _, seq := range l.files.segments {
		c, err := l.sc.head(seq, 0)
		_, bad := asBadChunk(err)
		if err == nil {
			votes[c.Store]++
		} else if !bad {
			return 0, err
		}
	}
	var best uint64
	for store, n := range votes {
		if cmp.Or(cmp.Compare(n, votes[best]), cmp.Compare(store, best)) > 0 {
			best = store
		}
	}
	return best, nil
}

// newestCopy searches the segments, newest first, for a checkpoint.
func (l *loader) newestCopy(store uint64) (newest *catalog.Catalog, err error) {
	sc := scanner{directory: l.directory, store: store}
	defer sc.close()
	for _, seq := range slices.Backward(l.files.segments) {
		var body []byte
		var previous uint32
		err := sc.search(seq, 0, format.MaxSegmentPages*format.PageSize, 1, format.MaxPage, func(c *format.Chunk, offset int64) bool {
			if c.Previous != previous {
				body = nil
			}
			previous = c.Checksum
			for i := range c.Records {
				r := &c.Records[i]
				if r.Flags.Begins() {
					body = []byte{}
				}
				if body == nil || r.Kind != format.KindControl || format.Op(r.Type) != format.OpCheckpoint || r.Damaged {
					body = nil
					continue
				}
				body = append(body, r.Payload...)
				if !r.Flags.Ends() {
					continue
				}
				// A reused file still holds the checkpoints of its old name.
				cat, err := catalog.DecodeCheckpoint(store, body)
				if err == nil && cat.Active().Seq == seq && cat.Active().Base == baseOf(c, offset) {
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
