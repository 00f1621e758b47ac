package engine

import (
	"sync"
	"time"

	"github.com/walstore/walstore/internal/engine/commit"
	"github.com/walstore/walstore/internal/meter"
)

const metricsInterval = time.Second

// gaugeTotals sums the gauges of all stores in the process, since those report under
// the same metric names.
type gaugeTotals struct {
	mu                sync.Mutex
	diskBytes         int64
	segments, damaged int
	snapshotBytes     int64
	lostSnapshots     int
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
	g.snapshotBytes += now.SnapshotBytes - last.SnapshotBytes
	g.lostSnapshots += now.LostSnapshots - last.LostSnapshots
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
	counters *commit.Counters
	// sent is what it last reported.
	sent Stats
}

// sendGauges updates the totals with the store's change from last to r.sent, and sends
// them.
func (r *reporter) sendGauges(last Stats) {
	g := &processGauges
	g.mu.Lock()
	defer g.mu.Unlock()
	g.replace(r, last, r.sent)
	meter.Gauge("diskBytes", float32(g.diskBytes))
	meter.Gauge("segments", float32(g.segments))
	meter.Gauge("damage.segments", float32(g.damaged))
	meter.Gauge("snapshotBytes", float32(g.snapshotBytes))
	meter.Gauge("damage.snapshots", float32(g.lostSnapshots))
	meter.Gauge("stalledFor", float32(g.longestStall().Milliseconds()))
}

// sendLast sends the final metrics of a store that is closing, and takes it out of the
// totals.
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
		{"damage.entriesHealed", now.EntriesHealed - last.EntriesHealed}, {"damage.pagesMended", now.PagesMended - last.PagesMended},
		{"recovery.bytesReplayed", uint64(now.BytesReplayed - last.BytesReplayed)},
		{"recovery.tornWrites", uint64(now.TornWrites - last.TornWrites)},
		{"recovery.filesRebuilt", uint64(now.FilesRebuilt - last.FilesRebuilt)},
	} {
		if c.n > 0 {
			meter.Count(c.name, float32(c.n))
		}
	}
	r.sendGauges(last)
	r.counters.SyncTimes.Drain(func(v float32) { meter.Sample("syncTime", v) })
	r.counters.CommitSizes.Drain(func(v float32) { meter.Sample("commitBytes", v) })
	return nil
}
