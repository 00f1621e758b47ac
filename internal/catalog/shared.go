package catalog

import (
	"errors"
	"sync"

	"github.com/walstore/walstore/internal/format"
)

// Shared is a catalog that several goroutines use. They read it inside [Shared.View],
// and change it only through the methods of this type.
type Shared struct {
	mu      sync.RWMutex
	catalog *Catalog
}

// Share takes over a catalog.
func Share(c *Catalog) *Shared { return &Shared{catalog: c} }

// View calls fn with a catalog that does not change meanwhile. fn must not change it,
// do I/O, or call any method of s. It may keep a *Log or a *Segment, but may read the
// fields of those only in another View.
func (s *Shared) View(fn func(*Catalog)) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	fn(s.catalog)
}

// Query is [Shared.View] for a function with a result.
func Query[T any](s *Shared, fn func(*Catalog) T) T {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return fn(s.catalog)
}

// StoreID returns the id of the store, which never changes.
func (s *Shared) StoreID() uint64 { return Query(s, func(c *Catalog) uint64 { return c.StoreID }) }

// Tip is [Catalog.Tip].
func (s *Shared) Tip() Tip { return Query(s, (*Catalog).Tip) }

// Usage is [Catalog.Usage].
func (s *Shared) Usage() map[uint64]Use { return Query(s, (*Catalog).Usage) }

// PlacedChunk is a chunk, with the number and the first page of its segment.
type PlacedChunk struct {
	format.Chunk
	Segment, Base uint64
}

// Applied is the outcome of [Shared.Apply].
type Applied struct {
	// Shrank says that entries were deleted or moved, so a segment may have died.
	Shrank bool
	// Digest and Truncations are those of the catalog afterwards.
	Digest, Truncations uint64
}

// Apply is [Catalog.Apply] for the chunks of one commit. Readers see all of them at once.
func (s *Shared) Apply(chunks ...PlacedChunk) (result Applied, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for i := range chunks {
		shrank, failed := s.catalog.Apply(chunks[i].Segment, chunks[i].Base, &chunks[i].Chunk)
		result.Shrank = result.Shrank || shrank
		err = errors.Join(err, failed)
	}
	result.Digest, result.Truncations = s.catalog.Digest, s.catalog.Truncations
	return result, err
}

// ApplyControls is [Catalog.ApplyControl] for controls that are in no chunk yet.
func (s *Shared) ApplyControls(controls []format.Control) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for i := range controls {
		s.catalog.ApplyControl(&controls[i])
	}
}

// RemoveSegments is [Catalog.RemoveSegments].
func (s *Shared) RemoveSegments(gone func(*Segment) bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.catalog.RemoveSegments(gone)
}

// NoteIndexed records that index files were written for the sealed segments, which lets
// go of the memory that their parts needed to grow. active is nil, or the
// [Segment.Snapshot] from which an index of the active segment was written.
func (s *Shared) NoteIndexed(sealed []*Segment, active *Segment) {
	s.mu.Lock()
	defer s.mu.Unlock()
	c := s.catalog
	for _, seg := range sealed {
		for id, p := range seg.Parts {
			p.compact()
			if l := c.logs[id]; l != nil {
				c.markChanged(l)
			}
		}
		seg.Parts = nil
	}
	if active != nil {
		seg := c.Segment(active.Seq)
		seg.UnindexedMoves -= active.UnindexedMoves
		seg.Indexed = true
	}
}

// TakeRetentionDue returns the ids of the logs with a retention that have changed since its last call.
func (s *Shared) TakeRetentionDue() map[uint32]struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	due := s.catalog.retentionDue
	if len(due) == 0 {
		return nil
	}
	s.catalog.retentionDue = make(map[uint32]struct{})
	return due
}

// Replace takes over a catalog of the same store that was loaded later. A log that is
// in both keeps its *Log, so that handles stay valid. With rolledBack set, each such
// log counts one more of its [Log.Rollbacks].
func (s *Shared) Replace(fresh *Catalog, rolledBack bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for id, l := range s.catalog.logs {
		same := fresh.logs[id]
		if same == nil {
			l.Dropped, l.Extents = true, nil
			continue
		}
		same.Rollbacks = l.Rollbacks
		if rolledBack {
			same.Rollbacks++
		}
		*l = *same
		fresh.logs[id], fresh.byName[l.Name] = l, l
	}
	// The usage table refers to the logs that were just replaced.
	fresh.usage = usageTable{segments: make(map[uint64]*segmentUse)}
	for _, l := range fresh.logs {
		l.use = logUse{}
		fresh.markChanged(l)
	}
	s.catalog = fresh
}
