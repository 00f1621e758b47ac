package overlap

// The gate
//
// Under load, an entry would wait for the sync in progress and then for its own. The leader's disk
// and each follower's would start those syncs at different moments, and a commit needs the latest.
// The gate aligns them. It holds queued entries back, and releases them as one batch to the
// leader's disk and to all followers' pipelines when all of this is true:
//
//   - The previous batch is committed: it is durable here, and a quorum has stored it.
//   - Raft has offered new entries to that quorum, which means passed them to its pipelines. The batch
//     ends with those, since raft offers at most MaxAppendEntries for each append or CommitTimeout.
//     If only one entry is held, it need not have been offered yet, because raft is about to offer it.
//   - The callers of Apply that the previous batch woke have submitted their next commands, if
//     they usually do so at once. See callers.
//
// The gate only delays a batch, by at most maxHold, so no rule of safety depends on it.
// It releases entries at once where waiting would gain nothing:
//
//   - Too few followers for a quorum are prompt. See isPrompt. On a slow network several batches
//     must be in flight, and without a pipeline requests cannot be merged.
//   - The queue is so large that sending and writing it takes longer than a sync.
//   - Something waits for the queue to empty, such as a change of membership. See releaseAll.

import (
	"math"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"
)

const (
	// largeQueue is the size of the queue from which entries are released at once.
	largeQueue = 256 << 10
	// gate.maxHold is holdBase and three sync times, but at most holdLimit.
	holdBase, holdLimit = 10 * time.Millisecond, 100 * time.Millisecond
)

// gate decides when queued entries go to the disk and to the followers.
type gate struct {
	// syncTime returns how long the leader's writes take.
	syncTime func() time.Duration
	// wakeWriter signals a release to the queue's goroutine.
	wakeWriter chan struct{}

	mu      sync.Mutex
	voters  voters
	streams []*stream
	// networks has an entry for each follower that has answered a heartbeat in networksTerm.
	networks     map[raft.ServerID]networkTime
	networksTerm uint64
	// appended is the last index that raft has appended, released the last that may be written and
	// sent, and durable the last that is on the leader's disk.
	appended, released, durable uint64
	// queuedBytes is the size of the queue after the last append, with the entries being written.
	queuedBytes int
	// awaited is the index that a pipeline waits to be offered before it sends, so that the batch
	// leaves as one request. It equals released, or is 0 if the batch was released without waiting.
	awaited uint64
	// batchSize is the number of entries that were released at releasedAt. It is 0 once they are committed.
	batchSize  int
	releasedAt time.Time
	// heldSince is the time of the last release, or of the first append after it if it left nothing behind.
	heldSince time.Time
	callers   callers
	// timer calls advance at deadline, which is zero if nothing is held.
	timer    *time.Timer
	deadline time.Time
}

func newGate(syncTime func() time.Duration) *gate {
	return &gate{syncTime: syncTime, wakeWriter: make(chan struct{}, 1), networks: make(map[raft.ServerID]networkTime)}
}

// signal wakes the receiver of a channel with a buffer of one, without blocking.
func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// maxHold returns how long the gate or a pipeline may hold an entry back.
func (g *gate) maxHold() time.Duration { return min(holdBase+3*g.syncTime(), holdLimit) }

// update makes a change, and then releases what that allows.
func (g *gate) update(change func(now time.Time)) {
	g.mu.Lock()
	defer g.mu.Unlock()
	now := time.Now()
	change(now)
	g.advance(now)
}

// noteQueued notes entries through an index that have joined the queue, and who votes on them.
func (g *gate) noteQueued(last uint64, queuedBytes int, v voters) {
	g.update(func(now time.Time) {
		if g.released >= g.appended {
			g.heldSince = now
		}
		g.appended, g.voters = last, v
		g.queuedBytes = queuedBytes
	})
}

// noteUnqueued notes an append that has synced by itself, after all that was queued.
func (g *gate) noteUnqueued(last uint64) {
	g.update(func(time.Time) {
		g.appended, g.released, g.durable = last, last, last
		g.batchSize, g.awaited = 0, 0
		g.wakeAll()
	})
}

// noteDurable notes that the queue has written the entries through an index.
func (g *gate) noteDurable(last uint64) { g.update(func(time.Time) { g.durable = last }) }

// releaseAll releases the queued entries for a goroutine that is about to wait until they are durable.
// That may be raft's main loop, which meanwhile wakes no callers and has no further entries offered.
func (g *gate) releaseAll() {
	g.update(func(now time.Time) {
		if g.released < g.appended {
			g.release(g.appended, now)
		}
	})
}

// mayWrite reports whether the entry at an index may go to the leader's disk.
func (g *gate) mayWrite(index uint64) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return index <= g.released
}

// sendable returns the last index that a pipeline may send, and the one that it should be offered first.
func (g *gate) sendable() (through, awaited uint64) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if !g.hasPromptQuorum() {
		return math.MaxUint64, 0
	}
	return g.released, g.awaited
}

// nextBatch reports whether the released entries are committed. If so, end is the last index that
// raft has offered to a quorum. The caller holds mu, as for all methods below.
func (g *gate) nextBatch() (end uint64, committed bool) {
	offers := make([]uint64, 0, 8)
	for _, s := range g.streams {
		if g.votes(s) && s.stored >= g.released {
			offers = append(offers, s.offered)
		}
	}
	needed := max(1, g.voters.count/2)
	if g.durable < g.released || len(offers) < needed {
		return 0, false
	}
	slices.Sort(offers)
	return min(offers[len(offers)-needed], g.appended), true
}

// advance releases the next batch if it is time, and otherwise sets the timer for when it will be.
func (g *gate) advance(now time.Time) {
	end, committed := g.nextBatch()
	if committed && g.batchSize > 0 {
		g.callers.noteWoken(g.batchSize, end, now, now.Sub(g.releasedAt))
		g.batchSize = 0
	}
	// If only one entry is held, the leader's write starts before raft has offered it to the followers.
	if committed && g.appended == g.released+1 {
		end = g.appended
	}
	ready := committed && end > g.released
	overdue := g.heldSince.Add(g.maxHold())
	switch {
	case g.released >= g.appended:
		g.setTimer(time.Time{})
	case g.queuedBytes >= largeQueue || !g.hasPromptQuorum():
		g.release(g.appended, now)
	case !now.Before(overdue):
		// A follower whose reply is overdue is not prompt until it has replied.
		for _, s := range g.streams {
			s.measured = s.measured && s.stored >= g.released
		}
		g.release(g.appended, now)
	case !ready:
		g.setTimer(overdue)
	case g.callers.expected(end, now):
		g.setTimer(slices.MinFunc([]time.Time{overdue, g.callers.until}, time.Time.Compare))
	default:
		g.release(end, now)
		g.awaited = end
	}
}

// release lets the entries through an index be written and sent.
func (g *gate) release(end uint64, now time.Time) {
	g.batchSize, g.releasedAt = int(end-g.released), now
	g.released, g.awaited = end, 0
	g.heldSince = now
	if end < g.appended {
		g.setTimer(now.Add(g.maxHold()))
	} else {
		g.setTimer(time.Time{})
	}
	g.wakeAll()
}

// wakeAll signals the pipelines and then the writer. Go's scheduler prefers the most recently woken
// goroutine, so the leader's write starts first.
func (g *gate) wakeAll() {
	for _, s := range g.streams {
		signal(s.wake)
	}
	signal(g.wakeWriter)
}

// setTimer has advance called at a time, or not at all if that is zero.
func (g *gate) setTimer(at time.Time) {
	switch {
	case at.Equal(g.deadline):
	case at.IsZero():
		g.timer.Stop()
	case g.timer == nil:
		g.timer = time.AfterFunc(time.Until(at), func() { g.update(func(time.Time) { g.deadline = time.Time{} }) })
	default:
		g.timer.Reset(time.Until(at))
	}
	g.deadline = at
}
