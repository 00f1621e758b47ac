package engine

import (
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/walstore/walstore/internal/meter"
)

const metricsInterval = time.Second

// samples keeps the latest values of a distribution until they are sent.
type samples struct {
	values [128]atomic.Uint32
	count  atomic.Uint64
}

func (s *samples) add(v float32) {
	s.values[(s.count.Add(1)-1)%uint64(len(s.values))].Store(math.Float32bits(v))
}

func (s *samples) send(name string) {
	for i := range min(s.count.Swap(0), uint64(len(s.values))) {
		meter.Sample(name, math.Float32frombits(s.values[i].Load()))
	}
}

// gaugeTotals combines the gauges of several stores, which share their names.
type gaugeTotals struct {
	mu                sync.Mutex
	diskBytes         int64
	segments, damaged int
	// stalls has only the stores that are stalled.
	stalls map[*reporter]time.Duration
}

// processGauges covers the stores that are open for writing.
var processGauges gaugeTotals

// replace changes a store's share of the totals.
func (g *gaugeTotals) replace(r *reporter, last, now Stats) {
	g.diskBytes += now.DiskBytes - last.DiskBytes
	g.segments += now.Segments - last.Segments
	g.damaged += now.DamagedSegments - last.DamagedSegments
	if now.Stalled == 0 {
		delete(g.stalls, r)
		return
	}
	if g.stalls == nil {
		g.stalls = make(map[*reporter]time.Duration)
	}
	g.stalls[r] = now.Stalled
}

func (g *gaugeTotals) longestStall() (longest time.Duration) {
	for _, stall := range g.stalls {
		longest = max(longest, stall)
	}
	return longest
}

// reporter sends one store's metrics.
type reporter struct {
	stats    func() Stats
	counters *counters
	// sent is what it last reported.
	sent Stats
}

// sendGauges moves the store's share from last to r.sent, and sends the totals.
func (r *reporter) sendGauges(last Stats) {
	g := &processGauges
	g.mu.Lock()
	defer g.mu.Unlock()
	g.replace(r, last, r.sent)
	meter.Gauge("diskBytes", float32(g.diskBytes))
	meter.Gauge("segments", float32(g.segments))
	meter.Gauge("damage.segments", float32(g.damaged))
	meter.Gauge("stalledFor", float32(g.longestStall().Milliseconds()))
}

// sendLast also takes the store out of the totals.
func (r *reporter) sendLast() {
	_ = r.send()
	processGauges.mu.Lock()
	defer processGauges.mu.Unlock()
	processGauges.replace(r, r.sent, Stats{})
}

// send sends what changed since its last call. A commit only adds to
// counters, so it never allocates or waits for a sink.
func (r *reporter) send() error {
	now := r.stats()
	last := r.sent
	r.sent = now
	for _, c := range [...]struct {
		name string
		n    uint64
	}{
		{"commits", now.Commits - last.Commits}, {"entriesWritten", now.EntriesWritten - last.EntriesWritten},
		{"bytesWritten", now.BytesWritten - last.BytesWritten}, {"bytesZeroed", now.BytesZeroed - last.BytesZeroed},
		{"syncs", now.Syncs - last.Syncs}, {"rotations", now.Rotations - last.Rotations},
		{"segmentsReused", now.SegmentsReused - last.SegmentsReused}, {"entriesMoved", now.EntriesMoved - last.EntriesMoved},
		{"cache.hits", now.CacheHits - last.CacheHits}, {"cache.misses", now.CacheMisses - last.CacheMisses},
		{"stalls", now.Stalls - last.Stalls}, {"errors", now.Errors - last.Errors},
		{"scrub.bytes", now.BytesScrubbed - last.BytesScrubbed}, {"damage.found", now.DamageFound - last.DamageFound},
		{"damage.entriesHealed", now.EntriesHealed - last.EntriesHealed},
		{"recovery.bytesReplayed", uint64(now.BytesReplayed - last.BytesReplayed)},
		{"recovery.tornWrites", uint64(now.TornWrites - last.TornWrites)},
		{"recovery.filesRebuilt", uint64(now.FilesRebuilt - last.FilesRebuilt)},
	} {
		if c.n > 0 {
			meter.Count(c.name, float32(c.n))
		}
	}
	r.sendGauges(last)
	r.counters.syncTimes.send("syncTime")
	r.counters.commitSizes.send("commitBytes")
	return nil
}
