package sim

import (
	"fmt"
	"slices"
)

// check names a property that every run must have.
type check string

const (
	// entriesAreReal: each entry that is stored, read, sent or applied was made by the leader of its term.
	entriesAreReal check = "entries are real"
	// oneLeader: only one node stores new entries or sends requests in a term.
	oneLeader check = "one leader in a term"
	// replicasAgree: all nodes apply the same command at an index, to the same state.
	replicasAgree check = "replicas agree"
	// acknowledgedStays: a node keeps each entry that it has acknowledged, to a leader or a
	// client, until a snapshot includes it or a later leader replaces it.
	acknowledgedStays check = "acknowledged entries stay"
	// votesAreSound: a node's term never falls, it votes once in a term, and it reads back only votes that it cast.
	votesAreSound check = "votes are sound"
	// verifyNeedsQuorum: VerifyLeader succeeds only on replies that arrived after it was called.
	verifyNeedsQuorum check = "VerifyLeader needs a quorum"
	// nodesRun: a node starts and does not panic, unless a fault of its own disk says why.
	nodesRun check = "nodes run"
	// clusterCommits and nodesCatchUp: once faults end, within a bound.
	clusterCommits check = "the cluster commits"
	nodesCatchUp   check = "nodes catch up"
	// slowClusterCommits: a calm cluster goes on when all its disks become equally slow.
	slowClusterCommits check = "a slow cluster commits"
	// damageHeals: an entry heals if its checksum survives and a peer has it.
	damageHeals check = "damage heals"
	// processSurvives: the worker neither crashes nor hangs.
	processSurvives check = "the process survives"
)

// cause names a fault of hashicorp/raft v1.7.3 that arises on any store.
type cause string

const (
	// fastPathRace: a heartbeat on the fast path changes the term beside the main loop.
	fastPathRace cause = "fast path race"
	// tornVote: only the first of the two writes of a vote took place.
	tornVote cause = "torn vote"
	// commitPastRequest: a follower commits up to its own last index, beyond what the request has checked.
	commitPastRequest cause = "commit past the request"
	// staleUnderSnapshot: a leader sends entries that it kept under an installed snapshot.
	staleUnderSnapshot cause = "stale entries under a snapshot"
	// outdatedSnapshot: a follower goes back to a snapshot from before the start of its log, or from before stale entries.
	outdatedSnapshot cause = "outdated snapshot"
	// olderSnapshotAtStart: a node that cannot read its newest snapshot starts from an older one, and its log is empty.
	olderSnapshotAtStart cause = "older snapshot at start"
	// recoveredStaleLog: RecoverCluster applies stale entries after a snapshot, and its own snapshot then counts as the older.
	recoveredStaleLog cause = "recovered from a stale log"
	// overtakenSnapshot: a routine snapshot ends after an install or a Restore, and raft takes it for the latest.
	overtakenSnapshot cause = "overtaken snapshot"
	// configurationSetBack: an install replaces a later configuration that is in the follower's log.
	configurationSetBack cause = "configuration set back"
	// uncommittedRestore: Restore changes the leader's state at once, and a later leader may not have it.
	uncommittedRestore cause = "uncommitted restore"
	// staleLastIndex: after a truncation and a failed append, raft still believes in the truncated entries.
	staleLastIndex cause = "stale last index"
	// deposedSender: a replication goroutine outlives its term, and sends from a log that a later leader has changed.
	deposedSender cause = "deposed sender"
)

// outcomeChecks are those that any of the causes can make fail.
var outcomeChecks = []check{replicasAgree, nodesRun, clusterCommits, nodesCatchUp}

// explains reports whether a cause can make a check fail.
func (c cause) explains(failed check) bool {
	switch c {
	case fastPathRace, tornVote, configurationSetBack:
		// These can lead to two leaders, and so to two entries of one index and term.
		return slices.Contains([]check{votesAreSound, oneLeader, entriesAreReal}, failed) || slices.Contains(outcomeChecks, failed)
	case overtakenSnapshot, staleLastIndex:
		// These stop a node, and must not make it differ.
		return failed != replicasAgree && slices.Contains(outcomeChecks, failed)
	case uncommittedRestore:
		// The store then ranks a snapshot of a deposed leader first.
		return failed == acknowledgedStays || slices.Contains(outcomeChecks, failed)
	default:
		return slices.Contains(outcomeChecks, failed)
	}
}

// prevents reports whether a node with this set-up must be free of a fault.
func (s setup) prevents(c cause) bool {
	switch c {
	case tornVote:
		return !s.Bolt
	case fastPathRace, commitPastRequest, deposedSender:
		return s.Transport
	case outdatedSnapshot, olderSnapshotAtStart, recoveredStaleLog, overtakenSnapshot:
		return s.Snapshots
	case configurationSetBack:
		return s.Snapshots && s.Transport
	case staleUnderSnapshot:
		// The wrapper clears the log, but cannot reach a cache if raft is not told to.
		return s.Snapshots && (s.Transport || !s.LogCache)
	default:
		return false
	}
}

// finding is a failed check.
type finding struct {
	Check  check
	Detail string
	// Excuse is the fault of raft's that explains it, if any.
	Excuse cause
}

func (f *finding) String() string { return fmt.Sprintf("%s: %s", f.Check, f.Detail) }

// note records that a cause arose on a node. The caller holds the simulation's lock.
func (c *cluster) note(what cause, on setup) {
	if !on.prevents(what) && !slices.Contains(c.causes, what) {
		c.causes = append(c.causes, what)
		c.sim.tracef("cause: %s", what)
	}
}

// fail ends the run with a finding, unless it has one. The caller holds the simulation's lock.
func (c *cluster) fail(failed check, format string, args ...any) {
	s := c.sim
	if s.finding != nil || s.over || slices.Contains(s.ignored, failed) {
		return
	}
	s.finding = &finding{Check: failed, Detail: fmt.Sprintf("at %v, ", s.elapsed()) + fmt.Sprintf(format, args...)}
	if at := slices.IndexFunc(c.causes, func(c cause) bool { return c.explains(failed) }); at >= 0 {
		s.finding.Excuse = c.causes[at]
	}
	s.tracef("FAILED %v", s.finding)
	close(s.failed)
}
