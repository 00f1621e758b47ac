package overlap

// The gate
//
// Under load, an entry would wait for the sync in progress and then for its own, on the leader's
// disk and on each follower's, each with a rhythm of its own. The gate gives them one rhythm. It
// releases a batch of queued entries to the leader's disk and to all followers at once, when
//
//   - the last batch is committed: it is durable here, and a quorum has stored it;
//   - raft has offered new entries to the pipelines of that quorum. The batch ends with those,
//     since raft offers only so many at a time, and may not offer the rest until its next append;
//   - and the callers that the last batch woke are back, if they usually come back. See callers.
//
// The gate only delays, and never for longer than maxHold, so no rule of safety depends on it.
// It releases each entry at once where waiting would gain nothing:
//
//   - A quorum of followers does not answer within about a sync time through a pipeline. On a
//     slow network several batches must be in flight, and without a pipeline requests cannot be merged.
//   - So many bytes are waiting that sending and writing them takes longer than a sync.

import (
	"math"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"
)

const (
	// roundTripAllowance is the least by which a follower's round trip may exceed the leader's
	// sync. On a fast disk, encoding a batch takes longer than syncing it.
	roundTripAllowance = time.Millisecond
	// largeBatch is the size from which entries are released at once.
	largeBatch = 256 << 10
	// minHold and holdLimit bound the result of gate.maxHold.
	minHold, holdLimit = 10 * time.Millisecond, 100 * time.Millisecond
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
	// appended, released and durable are the last index that raft has stored, that may be written
	// and sent, and that is on the leader's disk. heldBytes is the size of the unreleased entries.
	appended, released, durable uint64
	heldBytes                   int
	// awaited is released if raft has offered that to a quorum, so that the other pipelines
	// should get it too. Otherwise it is 0.
	awaited uint64
	// batchSize is the number of entries that were released at releasedAt, until they are committed.
	batchSize  int
	releasedAt time.Time
	// heldSince is when the gate began to hold the entries that it holds now.
	heldSince time.Time
	callers   callers
	// timer calls advance at deadline, which is zero if nothing is held.
	timer    *time.Timer
	deadline time.Time
}

// stream is what the gate knows of one follower's pipeline. The gate's mu guards it.
type stream struct {
	follower raft.ServerID
	// wake signals a release to the pipeline.
	wake chan struct{}
	// offered is the last index that raft has passed to the pipeline in term, and stored the
	// last that the follower has acknowledged.
	term, offered, stored uint64
	// roundTrip follows the shortest recent replies to entries. It counts only if measured is set.
	roundTrip time.Duration
	measured  bool
}

func newGate(syncTime func() time.Duration) *gate {
	return &gate{syncTime: syncTime, wakeWriter: make(chan struct{}, 1)}
}

// signal makes sure that a channel with room for one value has one.
func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// maxHold returns how long the gate or a pipeline may hold an entry back.
func (g *gate) maxHold() time.Duration { return min(minHold+3*g.syncTime(), holdLimit) }

// update makes a change, and then releases what that allows.
func (g *gate) update(change func(now time.Time)) {
	g.mu.Lock()
	defer g.mu.Unlock()
	now := time.Now()
	change(now)
	g.advance(now)
}

// noteQueued notes entries through an index that have joined the queue, and who votes on them.
func (g *gate) noteQueued(last uint64, bytes int, v voters) {
	g.update(func(now time.Time) {
		if g.released >= g.appended {
			g.heldSince = now
		}
		g.appended, g.voters = last, v
		g.heldBytes += bytes
	})
}

// noteUnqueued notes an append that has synced by itself, after all that was queued.
func (g *gate) noteUnqueued(last uint64) {
	g.update(func(time.Time) {
		g.appended, g.released, g.durable = last, last, last
		g.heldBytes, g.batchSize, g.awaited = 0, 0, 0
		g.wakeAll()
	})
}

// noteDurable notes that the queue has written the entries through an index.
func (g *gate) noteDurable(last uint64) { g.update(func(time.Time) { g.durable = last }) }

// addStream and removeStream note that a pipeline has started, and that it has ended.
func (g *gate) addStream(s *stream) { g.update(func(time.Time) { g.streams = append(g.streams, s) }) }

func (g *gate) removeStream(s *stream) {
	g.update(func(time.Time) {
		g.streams = slices.DeleteFunc(g.streams, func(other *stream) bool { return other == s })
	})
}

// noteOffered notes that a pipeline has raft's requests through an index.
func (g *gate) noteOffered(s *stream, term, last uint64) {
	g.update(func(now time.Time) {
		s.term, s.offered = term, last
		g.callers.noteOffered(last, now)
	})
}

// noteStored notes a follower's acknowledgement of the entries through an index.
func (g *gate) noteStored(s *stream, last uint64, roundTrip time.Duration) {
	g.update(func(time.Time) {
		s.stored = last
		// One slow reply says little about the network, and a quick one says much.
		if s.measured && roundTrip > s.roundTrip {
			roundTrip = (15*s.roundTrip + roundTrip) / 16
		}
		s.roundTrip, s.measured = roundTrip, true
	})
}

// mayWrite reports whether the entry at an index may go to the leader's disk.
func (g *gate) mayWrite(index uint64) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return index <= g.released
}

// sendable returns the last index that a pipeline may send, and the last that it should have before it does.
func (g *gate) sendable() (through, awaited uint64) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if !g.hasPromptQuorum() {
		return math.MaxUint64, 0
	}
	return g.released, g.awaited
}

// votes reports whether a stream's follower counts toward the quorum for the queued entries.
func (g *gate) votes(s *stream) bool { return s.term == g.voters.term && g.voters.ids[s.follower] }

// hasPromptQuorum reports whether the leader has a quorum with followers whose pipelines answer
// within about a sync time. The caller holds mu, as for all methods below.
func (g *gate) hasPromptQuorum() bool {
	sync := g.syncTime()
	limit := sync + max(sync, roundTripAllowance)
	prompt := 0
	for _, s := range g.streams {
		if g.votes(s) && s.measured && s.roundTrip <= limit {
			prompt++
		}
	}
	return prompt > 0 && prompt >= g.voters.count/2
}

// nextBatch reports whether the released entries are committed. If so, end is the last index
// that a quorum could be sent at once.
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
	ready := committed && end > g.released
	overdue := g.heldSince.Add(g.maxHold())
	switch {
	case g.released >= g.appended:
		g.setTimer(time.Time{})
	case g.heldBytes >= largeBatch || !g.hasPromptQuorum():
		g.release(g.appended, now)
	case !now.Before(overdue):
		// A follower that is late counts as slow until its next reply.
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

// release lets the entries through an index go.
func (g *gate) release(end uint64, now time.Time) {
	g.batchSize, g.releasedAt = int(end-g.released), now
	g.released, g.awaited = end, 0
	g.heldBytes, g.heldSince = 0, now
	if end < g.appended {
		g.setTimer(now.Add(g.maxHold()))
	} else {
		g.setTimer(time.Time{})
	}
	g.wakeAll()
}

func (g *gate) wakeAll() {
	signal(g.wakeWriter)
	for _, s := range g.streams {
		signal(s.wake)
	}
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
