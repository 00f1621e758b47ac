package commit

import (
	"math"
	"sync/atomic"
	"time"
)

// Counters count the queue's work since the store was opened.
type Counters struct {
	// Demand is the bytes that callers asked to have written. It leaves out the store's own work.
	Demand                         atomic.Uint64
	Commits, Entries, Bytes, Syncs atomic.Uint64
	Rotations, Moved               atomic.Uint64
	// SyncTime is a sum in nanoseconds.
	SyncTime atomic.Int64
	// SyncTimes is in milliseconds, and CommitSizes in bytes.
	SyncTimes, CommitSizes Samples
}

func (c *Counters) addSync(took time.Duration) {
	c.Syncs.Add(1)
	c.SyncTime.Add(int64(took))
	c.SyncTimes.add(float32(took) / float32(time.Millisecond))
}

func (c *Counters) addCommit(entries int, bytes int64) {
	if bytes > 0 {
		c.Commits.Add(1)
		c.Entries.Add(uint64(entries))
		c.CommitSizes.add(float32(bytes))
	}
}

// Samples is a ring of the latest values of a distribution.
type Samples struct {
	values [128]atomic.Uint32
	count  atomic.Uint64
}

func (s *Samples) add(v float32) {
	s.values[(s.count.Add(1)-1)%uint64(len(s.values))].Store(math.Float32bits(v))
}

// Drain visits the values, and empties the ring.
func (s *Samples) Drain(visit func(float32)) {
	for i := range min(s.count.Swap(0), uint64(len(s.values))) {
		visit(math.Float32frombits(s.values[i].Load()))
	}
}
