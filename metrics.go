package walstore

import (
	"math"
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

// sendMetrics sends what changed since its last call. A commit only adds to
// counters, so it never allocates or waits for a sink.
func (s *Store) sendMetrics() error {
	now, last := s.Stats(), s.sent
	s.sent = now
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
		{"recovery.bytesReplayed", uint64(now.BytesReplayed - last.BytesReplayed)},
		{"recovery.tornWrites", uint64(now.TornWrites - last.TornWrites)},
		{"recovery.filesRebuilt", uint64(now.FilesRebuilt - last.FilesRebuilt)},
	} {
		if c.n > 0 {
			meter.Count(c.name, float32(c.n))
		}
	}
	meter.Gauge("diskBytes", float32(now.DiskBytes))
	meter.Gauge("segments", float32(now.Segments))
	meter.Gauge("stalledFor", float32(now.Stalled.Milliseconds()))
	s.counters.syncTimes.send("syncTime")
	s.counters.commitSizes.send("commitBytes")
	return nil
}
