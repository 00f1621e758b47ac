package walstore

import (
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/inner"
)

func init() {
	inner.Export, inner.Import, inner.SegmentFile = export, importStore, segmentName
	inner.Hold, inner.Held = setHold, held
}

// hold is an archiver's claim on dead segments. Store.mu guards it.
type hold struct {
	from    uint64
	limit   int64
	skipped uint64
}

// release returns those of the dead segments that may be freed: the ones before
// the hold, and the oldest of any that exceed its limit.
func (h *hold) release(dead []*catalog.Segment, diskFull bool) []*catalog.Segment {
	var kept int64
	for n := len(dead); n > 0 && !diskFull; n-- {
		kept += dead[n-1].Size()
		if dead[n-1].Seq < h.from || kept > h.limit {
			return dead[:n]
		} else if n == 1 {
			return nil
		}
	}
	return dead
}

func setHold(store inner.Store, from uint64, limit int64) {
	s := store.(*Store)
	s.cat.Lock()
	s.hold.from, s.hold.limit = from, limit
	s.cat.Unlock()
	s.wakeJanitor.ring()
}

func held(store inner.Store) inner.Backlog {
	s := store.(*Store)
	s.cat.RLock()
	defer s.cat.RUnlock()
	b := inner.Backlog{Skipped: s.hold.skipped}
	for _, seg := range s.cat.Segments {
		if seg.Seq >= s.hold.from && seg != s.cat.Active() {
			if b.Segments == 0 {
				b.Oldest = time.Unix(0, seg.Modified)
			}
			b.Segments, b.Bytes = b.Segments+1, b.Bytes+seg.Size()
		}
	}
	return b
}

func export(store inner.Store) (*inner.Snapshot, error) {
	s := store.(*Store)
	if err := s.Refresh(); err != nil {
		return nil, err
	}
	s.cat.RLock()
	cat := s.cat
	snapshot := &inner.Snapshot{Store: s.id, Sequence: cat.Sequence, Checkpoint: cat.EncodeCheckpoint()}
	live := cat.Usage()
	for _, current := range cat.Segments {
		seg := *current
		_, needed := live[seg.Seq]
		snapshot.Segments = append(snapshot.Segments, inner.Segment{
			Sequence: seg.Seq, Size: seg.Size(), Chain: seg.Checksum, Time: time.Unix(0, seg.Modified), Needed: needed || current == cat.Active(),
			Copy: func(w io.Writer) error { return s.copySegment(&seg, w) },
		})
	}
	s.cat.RUnlock()
	if !s.readOnly && s.hasUnsynced() {
		return snapshot, s.run(s.newRequest(reqSync, nil, true))
	}
	return snapshot, nil
}

// copySegment fails with ErrDeleted if the segment was freed meanwhile.
func (s *Store) copySegment(seg *catalog.Segment, w io.Writer) error {
	sc := scanner{directory: s.directory, store: s.id}
	defer sc.close()
	var failed error
	damage, err := sc.segment(seg, func(c *format.Chunk, _ int) {
		var data []byte
		if failed == nil {
			data, failed = sc.bytes(seg.Seq, seg.Offset(format.AddressOf(c.Page, 0)), c.Pages*format.PageSize)
		}
		if failed == nil {
			_, failed = w.Write(data)
		}
	})
	err = errors.Join(err, failed)
	switch {
	case err != nil || len(damage) == 0:
		return err
	case s.stillNeeds(seg.Seq):
		return damage[0]
	}
	return fmt.Errorf("%s: %w", segmentName(seg.Seq), ErrDeleted)
}

func importStore(dir string, store uint64, checkpoint []byte) error {
	cat, err := catalog.DecodeCheckpoint(store, checkpoint)
	if err != nil {
		return fmt.Errorf("%w: checkpoint: %w", ErrCorrupt, err)
	}
	d, err := newDirectory(dir, nil)
	if err != nil {
		return err
	}
	return d.install(cat)
}
