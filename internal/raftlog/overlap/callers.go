package overlap

import (
	"math"
	"time"
)

// usualReturn is the least callers.share at which the gate waits for callers.
const usualReturn = 0.75

// callers predicts whether the callers that a commit wakes come straight back with new entries.
//
// If they do, and the next batch leaves without them, the callers form two groups that take
// turns, and each commit takes two sync times. A short wait joins the groups. If entries arrive
// regardless of commits, the wait would only add latency. So callers counts the entries that
// follow each commit, whether or not the gate waits, and has it wait only while they match.
type callers struct {
	// woken is the number of entries in the last commit, and offered the last index that raft
	// had offered by then. returned counts the entries that it has offered since, up to until.
	woken, returned int
	offered         uint64
	until           time.Time
	// share is a moving average of returned, as a fraction of woken or of all entries between two
	// commits, whichever is more. It falls faster than it rises, since a wait in vain costs more
	// than a caller who misses a batch.
	share float64
}

// noteWoken notes the commit of count entries, took after their release. A caller counts as returned
// if its next entry comes within half of took: a longer wait would cost as much as it saves.
func (c *callers) noteWoken(count int, offered uint64, now time.Time, took time.Duration) {
	if c.woken > 0 {
		// Entries that came later show that some of the early ones came by chance.
		arrived := int(max(offered, c.offered) - c.offered)
		share := min(1, float64(c.returned)/float64(max(c.woken, arrived)))
		if share < c.share {
			c.share += (share - c.share) / 2
		} else {
			c.share += (share - c.share) / 4
		}
	}
	c.woken, c.returned = count, 0
	c.offered, c.until = offered, now.Add(took/2)
}

// noteOffered notes that raft has offered a follower the entries through an index.
func (c *callers) noteOffered(last uint64, now time.Time) {
	if now.Before(c.until) && last > c.offered {
		c.returned = max(c.returned, int(last-c.offered))
	}
}

// expected reports whether a batch that ended at an index would leave out callers who are about to return.
func (c *callers) expected(end uint64, now time.Time) bool {
	count := uint64(math.Round(c.share * float64(c.woken)))
	return c.share >= usualReturn && now.Before(c.until) && end < c.offered+count
}
