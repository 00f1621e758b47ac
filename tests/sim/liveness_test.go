package sim

import (
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/raftadapter"
)

// This file checks that a cluster makes progress. Its functions are called with the simulation's lock held.

// These bounds outlast a late message, a timeout and raft's longest back-off in a row.
const commitLimit, catchUpLimit = 90 * time.Second, 60 * time.Second

// commits reports whether a command is acknowledged within a limit. It submits one now and then.
func (s *simulation) commits(c *cluster, limit time.Duration) bool {
	var submitted []<-chan struct{}
	return s.eventually(limit, func() bool {
		if leader := c.leader(); leader != nil {
			submitted = append(submitted, leader.write(1))
			s.wait(limit/8, submitted[len(submitted)-1])
		}
		return slices.ContainsFunc(submitted, isClosed)
	})
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

// lagging returns the members that lack the latest state. Without a leader, that is all nodes.
func (c *cluster) lagging() (nodes []*node) {
	leader := c.leader()
	if leader == nil {
		return c.nodes
	}
	members := leader.raft.GetConfiguration().Configuration().Servers
	for _, n := range c.nodes {
		isMember := slices.ContainsFunc(members, func(server raft.Server) bool { return server.ID == n.id })
		if isMember && (n.running == nil || n.running.state != c.latest()) {
			nodes = append(nodes, n)
		}
	}
	return nodes
}

// converges reports whether all members reach the latest state. A node that was set
// back, or a new leader, applies nothing before the next commit, so commands keep coming.
func (s *simulation) converges(c *cluster, limit time.Duration) bool {
	const rounds, maxExtraRounds = 4, 40
	for round, extra := 0, 0; round < rounds+extra && extra < maxExtraRounds; round++ {
		before := c.slowest()
		if s.eventually(limit/rounds, func() bool { return len(c.lagging()) == 0 }) {
			return true
		}
		// Raft's pipeline sends one batch for each CommitTimeout, so a long way takes long on any store.
		if c.slowest() > before+rounds {
			extra++
		}
		c.leader().write(1)
	}
	return false
}

// slowest returns the index that the member furthest behind has applied.
func (c *cluster) slowest() uint64 {
	index := c.latest().index
	for _, n := range c.lagging() {
		if n.running == nil {
			return 0
		}
		index = min(index, n.running.state.index)
	}
	return index
}

// checkSlowCluster requires that a cluster without any other fault goes on when all disks become slow.
func (s *simulation) checkSlowCluster(syncTime time.Duration) {
	const lasts = 60 * time.Second
	c := s.cluster
	s.endFaults()
	s.loadUntil = time.Time{}
	// Without the fast path a heartbeat waits for the follower's sync, and no store keeps its leader.
	if !s.world.FastPath || !s.wait(30*time.Second, nil) || !s.commits(c, commitLimit) || !s.converges(c, catchUpLimit/4) {
		return
	}
	for _, n := range c.nodes {
		if n.disk.small || n.disk.rotted {
			return
		}
	}
	for _, n := range c.nodes {
		n.disk.slowSync, n.disk.slowUntil = syncTime, time.Now().Add(3*lasts)
	}
	for range 3 {
		if !s.commits(c, lasts) {
			c.fail(slowClusterCommits, "nothing commits for %v while every sync takes %v", lasts, syncTime)
		}
	}
	s.endFaults()
}

// checkLiveness ends the faults. The cluster must then settle, and again after all nodes have lost power.
func (s *simulation) checkLiveness() {
	if s.finding != nil {
		return
	}
	s.loadUntil = time.Time{}
	s.endFaults()
	s.tracef("the faults end")
	if !s.settles(s.cluster) || s.seed%2 == 0 {
		return
	}
	for _, n := range s.cluster.nodes {
		n.disk.small = false
		n.disk.setCapacity(0)
		n.crash(true, 0)
	}
	s.settles(s.cluster)
}

// settles requires that the cluster commits and that all members catch up. It reports whether they did.
func (s *simulation) settles(c *cluster) bool {
	committed := s.commits(c, commitLimit)
	if !committed && c.growVolumes() {
		// The quorum may have needed the node whose volume is full.
		committed = s.commits(c, commitLimit)
	}
	if !committed {
		if !c.stoppedByDamage() && !c.noneCanWin() && !slices.ContainsFunc(c.nodes, (*node).loopsUnderSnapshot) {
			c.fail(clusterCommits, "nothing commits within %v of the last fault", commitLimit)
		}
		return false
	}
	if s.converges(c, catchUpLimit) {
		return true
	}
	if c.stoppedByDamage() {
		return false
	}
	for _, n := range c.lagging() {
		if !n.needsNewerSnapshot() {
			c.fail(nodesCatchUp, "%s (%v) is behind %v after the last fault, with %d installs in all", n.address, n.setup, catchUpLimit, n.installs)
		}
	}
	for round := 0; round < 3 && s.finding == nil; round++ {
		s.takeNewerSnapshot(c)
		if s.converges(c, catchUpLimit/2) {
			return true
		}
	}
	if !c.stoppedByDamage() {
		for _, n := range c.lagging() {
			c.fail(nodesCatchUp, "%s (%v) is behind even after newer snapshots; its volume is small: %v", n.address, n.setup, n.disk.small)
		}
	}
	return false
}

// growVolumes lifts the limit of a small volume, and reports whether there was one.
func (c *cluster) growVolumes() (grown bool) {
	for _, n := range c.nodes {
		grown = grown || n.disk.small
		n.disk.small = false
		n.disk.setCapacity(0)
	}
	return grown
}

// takeNewerSnapshot has the leader write past the end of every log, and compact.
func (s *simulation) takeNewerSnapshot(c *cluster) {
	s.tracef("the leader takes a newer snapshot")
	// Compaction frees a small volume only if raft keeps few entries.
	trailing := slices.Max(s.world.TrailingLogs)
	keepsMuch := trailing*uint64(s.world.CommandSize) > smallestVolume/8 || trailing > 100
	// A volume that the log has filled has no room for the snapshot either.
	if !s.commits(c, commitLimit/4) || keepsMuch || s.world.OwnSnapshots {
		c.growVolumes()
	}
	leader := c.leader()
	if leader == nil {
		return
	}
	var longest uint64
	for id := range c.entries {
		longest = max(longest, id.index)
	}
	config := leader.raft.ReloadableConfig()
	config.TrailingLogs = min(config.TrailingLogs, 5)
	expect.OK(leader.raft.ReloadConfig(config))
	count := longest - min(longest, leader.last) + min(trailing, 30) + logCacheSize + 2
	s.wait(20*time.Second, leader.write(int(count)))
	leader.snapshot(0)
	s.wait(time.Second, nil)
	leader.write(1)
}

// needsNewerSnapshot reports whether a lagging node has a reason to wait for the leader's next snapshot.
func (n *node) needsNewerSnapshot() bool {
	leader := n.cluster.leader()
	if leader == nil {
		return false
	}
	// Only an install makes a follower with a full volume compact, and a leader with one keeps losing its term.
	fullVolume := n.disk.small || leader.node.disk.small
	// The wrapper does not send the entries that a cache has kept from before an install.
	staleCache := leader.setup.LogCache && leader.setup.Opaque && leader.node.staleThrough > 0
	return fullVolume || staleCache || n.loopsUnderSnapshot()
}

// loopsUnderSnapshot reports whether a node is in a loop that raft has on any store: it
// keeps refusing requests, because raft looks for an entry of the snapshot in the log.
func (n *node) loopsUnderSnapshot() bool {
	leader, p := n.cluster.leader(), n.running
	if leader == nil || !p.serving() || time.Since(n.refusedUnderSnapshot) > catchUpLimit/2 {
		return false
	}
	// Both wrappers end that, unless the leader has backed off to before this node's log, and either
	// has only an older snapshot, or still has those entries and so sends no snapshot.
	leaderFirst, _ := leader.store.FirstIndex()
	first, _ := p.store.FirstIndex()
	sendsEntries := leaderFirst > 0 && leaderFirst < first
	leaderIsBehind := len(leader.snapshots) == 0 || leader.snapshots[0].meta.Index < p.snapshots[0].meta.Index
	return !p.setup.Snapshots || !p.setup.Transport || leaderIsBehind || sendsEntries
}

// noneCanWin reports whether raft's rules leave no node able to win an election, as when
// the only node with the longest log has stored its own removal.
func (c *cluster) noneCanWin() bool {
	return c.sim.membersChanged && !slices.ContainsFunc(c.nodes, c.canWin)
}

func (c *cluster) canWin(candidate *node) bool {
	if !candidate.running.serving() {
		return true
	}
	votes := 0
	for _, voter := range c.nodes {
		if !voter.running.serving() {
			return true
		}
		theirs, ours := voter.running.lastEntry(), candidate.running.lastEntry()
		upToDate := ours.term > theirs.term || ours.term == theirs.term && ours.index >= theirs.index
		accepts := countVoters(voter.running.raft) == 0 || voter.running.hasVoter(candidate)
		if candidate.running.hasVoter(voter) && upToDate && accepts {
			votes++
		}
	}
	return candidate.running.hasVoter(candidate) && votes > countVoters(candidate.running.raft)/2
}

func (p *process) hasVoter(n *node) bool {
	return slices.Contains(p.raft.GetConfiguration().Configuration().Servers, raft.Server{Suffrage: raft.Voter, ID: n.id, Address: n.address})
}

func (p *process) lastEntry() entryID {
	if len(p.snapshots) > 0 && p.snapshots[0].meta.Index > p.last {
		return entryID{p.snapshots[0].meta.Index, p.snapshots[0].meta.Term}
	}
	return entryID{p.last, p.node.terms[p.last]}
}

// stoppedByDamage reports whether some node has lately been held up by damage. That
// is a finding of its own if the damage could have been healed.
func (c *cluster) stoppedByDamage() (stopped bool) {
	for _, n := range c.nodes {
		lately := time.Since(n.unreadableAt) < catchUpLimit
		refused := n.refusal != nil && strings.Contains(n.refusal.Error(), walstore.ErrCorrupt.Error())
		if !n.disk.rotted || !lately && !refused && n.running.serving() {
			continue
		}
		stopped = true
		if lender := n.lender(); lately && lender != nil {
			c.fail(damageHeals, "%s (%v) cannot read entry %d, which %v has: %v", n.address, n.setup, n.unreadable, lender, n.refusal)
		}
	}
	return stopped
}

// lender returns a peer that could heal a node's unreadable entry, or nil.
func (n *node) lender() *process {
	s := n.cluster.sim
	// After a change of members a node may not know the peer, and on a full disk it cannot store the copy.
	if !n.setup.Transport || n.disk.lostChecksums || s.world.Salted || s.membersChanged || n.disk.small || n.cluster.site != "" && !n.setup.Snapshots {
		return nil
	}
	for _, peer := range without(n.cluster.nodes, n) {
		p := peer.running
		if !p.serving() || !p.setup.Transport {
			continue
		}
		log, err := p.store.(*raftadapter.Store).Store().Log(raftadapter.DefaultGroup)
		if err != nil {
			continue
		}
		s.mu.Unlock()
		e, err := log.Read(n.unreadable)
		s.mu.Lock()
		if err == nil && e.Term == n.terms[n.unreadable] {
			return p
		}
	}
	return nil
}
