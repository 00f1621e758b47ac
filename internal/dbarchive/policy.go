package dbarchive

import (
	"slices"
	"time"
)

const (
	// mergeCount deltas of one level become one of the next. It is below maxTail, so that
	// a merge usually empties the tail before an upload has to.
	mergeCount = 20
	// A delta of this raw size is never merged.
	largeDelta = maxDelta / 4
	// A chain that is more than twice the size of the database ends when its base is chainAge old,
	// or when the excess reaches chainExcess. chainAge leaves time to upload a base within the hour.
	chainAge    = 50 * time.Minute
	chainExcess = 256 << 20
)

// needsBase reports whether the span's last chain should end. A restore reads one chain, so
// this keeps it to twice the database and an hour of changes. It also lets old chains expire.
func (s *span) needsBase(now time.Time, retention time.Duration, unreadable map[reference]bool) bool {
	chain := s.objects[s.lastBase():]
	if len(chain) == 1 {
		return false
	}
	var size int64
	for _, o := range chain {
		if unreadable[o.reference] {
			return true
		}
		size += o.rawSize
	}
	twice := 2 * s.last().bytes()
	age := now.Sub(time.Unix(0, chain[0].startTime)).Abs()
	long := size > twice && age >= chainAge || size > twice+chainExcess
	shrunk := chain[0].last.bytes() > twice
	return long || shrunk || age >= max(retention, chainAge)
}

// nextMerge returns the bounds of some deltas that should become one, or two zeros.
// growing says that the span is the newest.
func (s *span) nextMerge(growing bool, unreadable map[reference]bool) (from, to int) {
	mergeable := func(o *object) bool {
		return o.kind == kindDelta && o.rawSize < largeDelta && !unreadable[o.reference]
	}
	for from = 0; from < len(s.objects); from = to + 1 {
		var size int64
		for to = from; to < len(s.objects) && mergeable(&s.objects[to]) && size < maxDelta; to++ {
			size += s.objects[to].rawSize
		}
		if growing && to == len(s.objects) && size < maxDelta {
			return fullLevel(s.objects, from)
		}
		// No delta will join this run, so it is merged whatever its levels.
		if to-from > 1 {
			return from, to
		}
	}
	return 0, 0
}

// fullLevel returns the bounds of the first mergeCount or more neighbours of one level
// in objects[from:], or two zeros.
func fullLevel(objects []object, from int) (int, int) {
	for to := from; from < len(objects); from = to {
		for to < len(objects) && objects[to].level == objects[from].level {
			to++
		}
		if to-from >= mergeCount {
			return from, to
		}
	}
	return 0, 0
}

// expire drops the chains that no moment of the retention period needs, and reports whether there were any.
// The last chain of each database stays. So a database that takes over another's archive by
// mistake never deletes the other's last state. A span without an ID may be any database's.
func (c *catalog) expire(now time.Time, retention time.Duration) (changed bool) {
	cutoff := c.expiryTime(now) - int64(retention)
	var kept []span
	for i, s := range c.spans {
		superseded := s.database != "" && slices.ContainsFunc(c.spans[i+1:], func(later span) bool { return later.database == s.database })
		// A span whose end is still far in the future was written by a wrong clock, so its times do not count.
		endsRecently := s.endTime > cutoff && !s.farAheadOf(now)
		// A span's last state is the best that there is for the gap after it, so the gap must be old too.
		if superseded && !endsRecently && c.spans[i+1].objects[0].last.time <= cutoff {
			changed = true
			continue
		}
		first := 0
		for at := range s.objects {
			if o := &s.objects[at]; o.kind == kindBase && o.last.time <= cutoff {
				first = at
			}
		}
		changed = changed || first > 0
		s.objects = s.objects[first:]
		kept = append(kept, s)
	}
	c.spans = kept
	return changed
}
