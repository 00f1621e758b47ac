package reclaim

import (
	"slices"
	"sync"
	"time"

	"github.com/walstore/walstore/internal/catalog"
)

// Pin keeps dead segments until an archiver has copied them. It is safe for concurrent use.
type Pin struct {
	mu      sync.Mutex
	from    uint64
	limit   int64
	skipped uint64
}

// Set pins the segments from a number on, up to limit bytes of the newest. A limit of 0 ends the pin.
func (p *Pin) Set(from uint64, limit int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.from, p.limit = from, limit
}

// unpinned returns those of the dead segments that may be freed: the ones before the
// pin, and the oldest of any that exceed its limit.
func (p *Pin) unpinned(dead []*catalog.Segment) []*catalog.Segment {
	p.mu.Lock()
	defer p.mu.Unlock()
	var kept int64
	for i, seg := range slices.Backward(dead) {
		kept += seg.Size()
		if seg.Seq < p.from || kept > p.limit {
			return dead[:i+1]
		}
	}
	return nil
}

func (p *Pin) noteFreed(seq uint64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.limit > 0 && seq >= p.from {
		p.skipped++
	}
}

// Backlog describes the sealed segments that a pin applies to, dead or not.
type Backlog struct {
	Segments int
	Bytes    int64
	// Oldest is the time of the last write to the first of them.
	Oldest time.Time
	// Skipped counts the segments that were freed in spite of the pin.
	Skipped uint64
}

// Backlog returns what the archiver has yet to copy from a catalog.
func (p *Pin) Backlog(cat *catalog.Catalog) Backlog {
	p.mu.Lock()
	defer p.mu.Unlock()
	b := Backlog{Skipped: p.skipped}
	for _, seg := range cat.Segments {
		if seg.Seq < p.from || seg == cat.Active() {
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
