package dbarchive

// Times in the archive
//
// Positions order the transactions, and times only label them. A span's endTime says that it has
// every transaction up to that time, so a restore of such a time must never change afterwards. A
// transaction whose own time is earlier is therefore recorded just after endTime. That happens if
// the clock steps back, and if an upload began while the transaction waited for its sync.
//
// That rule alone would pin the archive to a clock that was once far ahead: every later time
// would select a stale state, and nothing would expire. So if the clock is more than maxClockStep
// behind the archive, the uploader begins a new span at the clock's time. Only then do spans overlap
// in time. Nobody can tell which of the two clocks was right, so a restore must name its span.
//
// A clock that jumps ahead looks like an idle period, and would expire all history at once. So
// expiry believes a jump only once the archive has a time after it that is maxClockStep old.

import (
	"math"
	"time"
)

const maxClockStep = time.Hour

// commitTime returns the time to record for a transaction that follows one at previous.
func commitTime(clock time.Time, previous, endTime int64) int64 {
	latest := max(previous, endTime)
	if clock.Before(time.Unix(0, latest)) {
		return latest + 1
	}
	return clock.UnixNano()
}

// farAheadOf reports whether the span ends more than maxClockStep after a time.
func (s *span) farAheadOf(clock time.Time) bool {
	return time.Unix(0, s.endTime).Sub(clock) > maxClockStep
}

// expiryTime returns the time from which retention counts back. It is now, unless that is long after
// the newest of the archive's times that is maxClockStep old.
func (c *catalog) expiryTime(now time.Time) int64 {
	oldEnough := now.Add(-maxClockStep).UnixNano()
	believed := int64(math.MinInt64)
	for _, s := range c.spans {
		for _, o := range s.objects {
			if o.last.time <= oldEnough {
				believed = max(believed, o.last.time)
			}
		}
	}
	if believed == math.MinInt64 {
		return now.UnixNano()
	}
	return min(now.UnixNano(), believed+2*int64(maxClockStep))
}
