package overlap

// This file holds what the gate knows of each follower: how far it has come, and how soon it answers.

import (
	"slices"
	"time"

	"github.com/hashicorp/raft"
)

const (
	// A prompt follower's round trip may exceed the leader's sync by another sync time, or by
	// roundTripAllowance if that is more. On a fast disk, encoding a batch takes longer than a sync.
	roundTripAllowance = time.Millisecond
	// nearbyNetwork is a round trip of the network that counts as short however fast the disk is.
	nearbyNetwork = 200 * time.Microsecond
	// heartbeatWindow is how many heartbeats make one window of a networkTime.
	heartbeatWindow = 100
)

// stream is what the gate knows of one follower's pipeline. The gate's mu guards it.
type stream struct {
	follower raft.ServerID
	// wake tells the pipeline of a release, or of a reply.
	wake chan struct{}
	// offered is the last index that raft has passed to the pipeline in term, and stored the
	// last that the follower has acknowledged.
	term, offered, stored uint64
	// roundTrip is the time from sending entries to their acknowledgement. It drops to a shorter
	// sample at once, and rises slowly. measured is false before the first sample, and while a reply is overdue.
	roundTrip time.Duration
	measured  bool
}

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
		// A slow reply may be chance, while a quick one proves that the follower can be quick.
		if s.measured && roundTrip > s.roundTrip {
			roundTrip = (15*s.roundTrip + roundTrip) / 16
		}
		s.roundTrip, s.measured = roundTrip, true
	})
}

// noteHeartbeat notes how long a follower took to answer a heartbeat.
func (g *gate) noteHeartbeat(term uint64, follower raft.ServerID, roundTrip time.Duration) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if term > g.networksTerm {
		g.networks, g.networksTerm = make(map[raft.ServerID]networkTime), term
	}
	network := g.networks[follower]
	network.add(roundTrip)
	g.networks[follower] = network
}

// busyTime estimates how long a request keeps a follower from reading the next: its round trip
// without the network's part, and at least the leader's sync time.
func (g *gate) busyTime(s *stream) time.Duration {
	g.mu.Lock()
	defer g.mu.Unlock()
	if network, known := g.networks[s.follower].estimate(); known {
		return max(g.syncTime(), s.roundTrip-network)
	}
	return g.syncTime()
}

// votes reports whether a stream's follower counts toward the quorum for the queued entries.
// The caller holds mu, as for the two methods below.
func (g *gate) votes(s *stream) bool { return s.term == g.voters.term && g.voters.ids[s.follower] }

// hasPromptQuorum reports whether the leader has a quorum with followers that are prompt.
func (g *gate) hasPromptQuorum() bool {
	prompt := 0
	for _, s := range g.streams {
		if g.votes(s) && g.isPrompt(s) {
			prompt++
		}
	}
	return prompt > 0 && prompt >= g.voters.count/2
}

// isPrompt reports whether a follower acknowledges entries within about two sync times, over a
// network whose own round trip is no longer. On a slower network, a pipeline gains by sending before
// the last reply is back.
func (g *gate) isPrompt(s *stream) bool {
	sync := g.syncTime()
	network, _ := g.networks[s.follower].estimate()
	answersSoon := s.measured && s.roundTrip <= sync+max(sync, roundTripAllowance)
	nearby := network <= max(2*sync, nearbyNetwork)
	return answersSoon && nearby
}

// networkTime estimates the network's part of a follower's round trip, as the shortest reply to a
// heartbeat in the current window and the previous one. A heartbeat waits for no disk, and the
// shortest has waited for no processor either.
type networkTime struct {
	current, previous time.Duration
	heartbeats        int
}

func (n *networkTime) add(roundTrip time.Duration) {
	switch {
	case n.heartbeats == 0:
		n.previous, n.current = roundTrip, roundTrip
	case n.heartbeats%heartbeatWindow == 0:
		n.previous, n.current = n.current, roundTrip
	default:
		n.current = min(n.current, roundTrip)
	}
	n.heartbeats++
}

// estimate returns 0 and false before the first heartbeat.
func (n networkTime) estimate() (roundTrip time.Duration, known bool) {
	return min(n.current, n.previous), n.heartbeats > 0
}
