package engine

import (
	"slices"
	"sync"
	"time"

	"github.com/walstore/walstore/internal/catalog"
)

// hold is an archiver's claim on dead segments.
type hold struct {
	mu      sync.Mutex
	from    uint64
	limit   int64
	skipped uint64
}

// release returns those of the dead segments that may be freed: the ones before
// the hold, and the oldest of any that exceed its limit.
func (h *hold) release(dead []*catalog.Segment, diskFull bool) []*catalog.Segment {
	if diskFull {
		return dead
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	var kept int64
	for i, seg := range slices.Backward(dead) {
		kept += seg.Size()
		if seg.Seq < h.from || kept > h.limit {
			return dead[:i+1]
		}
	}
	return nil
}

func (h *hold) noteFreed(seq uint64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.limit > 0 && seq >= h.from {
		h.skipped++
	}
}

// Hold keeps the segments from a sequence on from being freed, up to limit
// bytes of them and while the disk has room. A limit of 0 ends the hold.
func (s *Store) Hold(from uint64, limit int64) {
	h := &s.janitor.hold
	h.mu.Lock()
	h.from, h.limit = from, limit
	h.mu.Unlock()
	s.janitor.wake.ring()
}

// Backlog is the sealed segments that a hold applies to.
type Backlog struct {
	Segments int
	Bytes    int64
	Oldest   time.Time
	// Skipped counts those that were freed in spite of the hold.
	Skipped uint64
}

// Held returns the backlog.
func (s *Store) Held() Backlog {
	h := &s.janitor.hold
	h.mu.Lock()
	from, b := h.from, Backlog{Skipped: h.skipped}
	h.mu.Unlock()
	s.cat.RLock()
	defer s.cat.RUnlock()
	for _, seg := range s.cat.Segments {
		if seg.Seq < from || seg == s.cat.Active() {
			continue
		}
		if b.Segments == 0 {
			b.Oldest = time.Unix(0, seg.Modified)
		}
		b.Segments++
		b.Bytes += seg.Size()
	}
	return b
}
