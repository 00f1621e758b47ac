package sim

import (
	"slices"
	"time"

	"github.com/hashicorp/raft"
)

// This file carries out steps. Its functions are called with the simulation's lock held.

// smallestVolume is room for an empty store and a few segments.
const smallestVolume = 1 << 20

// targets returns the nodes that a step concerns.
func (s *simulation) targets(next step) []*node {
	nodes, leader := s.cluster.nodes, s.cluster.leader()
	switch {
	case next.Who == allNodes:
		return nodes
	case next.Who == theSubject:
		return []*node{s.subject}
	case next.Who == theLeader && leader != nil:
		return []*node{leader.node}
	case next.Who == aFollower && leader != nil && len(nodes) > 1:
		nodes = without(nodes, leader.node)
	}
	return []*node{nodes[next.Pick%len(nodes)]}
}

func without(nodes []*node, n *node) []*node {
	return slices.DeleteFunc(slices.Clone(nodes), func(other *node) bool { return other == n })
}

func (s *simulation) perform(next step) {
	nodes := s.targets(next)
	switch next.Do {
	case write, verify, snapshot:
		for _, n := range nodes {
			s.request(next, n.running)
		}
	case steadyLoad:
		idle := time.Now().After(s.loadUntil)
		if s.loadUntil = time.Now().Add(next.For); idle {
			s.steadyLoad(time.Duration(next.N)*time.Millisecond, nil)
		}
	case mend:
		s.endFaults()
	case slowCluster:
		s.checkSlowCluster(time.Duration(next.N) * time.Millisecond)
	case recoverAll, clone:
		s.recoverCluster(nodes[next.Pick%len(nodes)], next)
	default:
		s.subject = nodes[next.Pick%len(nodes)]
		for _, n := range nodes {
			s.inject(next, n)
		}
	}
}

func (s *simulation) request(next step, p *process) {
	switch next.Do {
	case write:
		p.write(next.N)
		if s.original != nil {
			// The original goes on with other commands under the same indexes.
			s.original.leader().write(next.N + next.Pick%3)
		}
	case verify:
		p.verifyLeader()
	case snapshot:
		p.snapshot(time.Duration(next.N) * time.Millisecond)
	}
}

// inject applies a fault to one node.
func (s *simulation) inject(next step, n *node) {
	until, leader := time.Now().Add(next.For), s.cluster.leader()
	switch next.Do {
	case isolate, cutOneWay, cutLink, loseMessages, lateMessages, repeat:
		s.disturbLinks(next, n, until)
		if next.Do == repeat && len(n.delivered) > 0 {
			time.AfterFunc(time.Duration(next.N)*next.For/100, n.delivered[next.Pick%len(n.delivered)])
		}
	case kill, powerCut:
		// N is how many more I/O calls the process makes.
		n.disk.crashAfter, n.disk.crash = next.N, func() { n.crash(next.Do == powerCut, next.For) }
		if next.N == 0 {
			n.disk.crash()
		}
	case changeSetup:
		n.restartAs(next.Setup, next.For)
	case slowDisk:
		n.disk.slowSync, n.disk.slowUntil = time.Duration(next.N)*time.Millisecond, until
	case hangDisk:
		n.disk.hungUntil = until
	case fillDisk:
		n.fillDisk(next.For)
	case shrinkVolume:
		n.shrinkVolume()
	case rot:
		n.rotSnapshot(next.Pick, next.N)
		n.rot(next.N, next.Pick%4 == 0)
	case failRestore:
		n.failNextOpen, n.failNextRestore = next.Pick%2 == 0, next.Pick%2 == 1
	case changeMember:
		leader.changeMember(n, next.N)
	case transfer:
		leader.transferTo(n)
	case restore:
		leader.restore(uint64(next.Pick % 2 * next.N))
	}
}

func (s *simulation) disturbLinks(next step, n *node, until time.Time) {
	others := without(s.cluster.nodes, n)
	for i, other := range others {
		both := []*link{s.link(n.address, other.address), s.link(other.address, n.address)}
		for direction, l := range both {
			l.silent = next.N%4 == 0
			switch {
			case next.Do == isolate, next.Do == cutOneWay && direction == next.Pick%2, next.Do == cutLink && i == next.N%len(others):
				l.cut = until
			case next.Do == loseMessages:
				l.lossy = until
			case next.Do == lateMessages:
				l.late = until
			case next.Do == repeat:
				l.repeated = until
			}
		}
	}
}

// endFaults ends all that passes. Damage and small volumes stay.
func (s *simulation) endFaults() {
	for _, l := range s.links {
		*l = link{rng: l.rng}
	}
	for _, n := range s.cluster.nodes {
		d := &n.disk
		d.slowUntil, d.hungUntil, d.crashAfter = time.Time{}, time.Time{}, 0
		n.failNextOpen, n.failNextRestore = false, false
		if !d.small {
			d.setCapacity(0)
		}
		n.start()
	}
}

// restartAs kills a node, and migrates its log if the new set-up has another store.
func (n *node) restartAs(next setup, downFor time.Duration) {
	n.crash(false, downFor)
	before := n.setup
	n.setup = next
	if before.Bolt == next.Bolt {
		return
	}
	n.disk.small = false
	n.disk.setCapacity(0)
	if n.copyOf(n) != nil {
		n.setup = before
	}
}

func (n *node) used() int64 {
	if n.bolt != nil {
		return n.cluster.sim.boltBytes(n.bolt)
	}
	return n.disk.fs.Used()
}

// fillDisk has another program take all free space for a while.
func (n *node) fillDisk(lasts time.Duration) {
	if n.disk.small || n.term == 0 {
		return
	}
	n.disk.setCapacity(n.used())
	n.cluster.sim.after(lasts, func() {
		if !n.disk.small {
			n.disk.setCapacity(0)
		}
	})
}

// shrinkVolume leaves a node so little room that only compaction keeps it going. It
// does that to one node of a cluster at most.
func (n *node) shrinkVolume() {
	if !slices.ContainsFunc(n.cluster.nodes, func(other *node) bool { return other.disk.small }) {
		n.disk.small = true
		n.disk.setCapacity(max(n.used(), smallestVolume))
	}
}

// rot damages one of a node's latest commands. Damage to the very last commit before a
// crash looks like a torn write on any disk, so it first lets the store record that commit.
func (n *node) rot(back int, header bool) {
	s, p := n.cluster.sim, n.running
	if !p.serving() || p.setup.Bolt {
		return
	}
	commands := n.latestCommands(back%3 != 0)
	if len(commands) == 0 {
		return
	}
	needle := commands[back%len(commands)]
	places, calm := s.locate(n.disk.fs, needle), n.disk.calm()
	s.wait(time.Second, nil)
	if !calm || p.dead {
		return
	}
	for _, at := range s.locate(n.disk.fs, needle) {
		if slices.Contains(places, at) {
			s.tracef("%v has rot in %s, and in its chunk's header: %v", p, needle, header)
			n.disk.flip(at, header)
		}
	}
	if back%4 != 0 {
		// A restart empties the caches and reads the log.
		n.crash(false, time.Second)
	}
}

// latestCommands returns the beginnings of a node's last commands. With preferContested, it returns
// only those at whose index another node has stored something else, if there are such.
func (n *node) latestCommands(preferContested bool) [][]byte {
	var all, contested [][]byte
	for index := n.running.last; index > 0 && len(all) < 60; index-- {
		e := n.cluster.entries[entryID{index, n.terms[index]}]
		if e.Type != raft.LogCommand || e.Data == nil {
			continue
		}
		all = append(all, e.Data[:commandPrefix])
		if slices.ContainsFunc(n.cluster.nodes, func(other *node) bool { return other.terms[index] != 0 && other.terms[index] != e.Term }) {
			contested = append(contested, e.Data[:commandPrefix])
		}
	}
	if preferContested && len(contested) > 0 {
		return contested
	}
	return all
}

func (d *disk) calm() bool {
	// A sync that began while the disk was slow may still be under way.
	longAgo := time.Now().Add(-10 * time.Second)
	return d.slowUntil.Before(longAgo) && d.hungUntil.Before(longAgo) && d.capacity == 0
}

// recoverCluster replaces the cluster by one that is recovered from a node. A clone leaves the original running.
func (s *simulation) recoverCluster(survivor *node, next step) {
	old, site := s.cluster, s.newSite()
	isClone := next.Do == clone && s.original == nil
	if !isClone && next.N%2 == 0 {
		site = old.site
	}
	s.endFaults()
	recovered := old.recoverFrom(survivor, site)
	if recovered == nil {
		return
	}
	if isClone {
		s.original = old
		// An election makes the original use the same term as the clone will.
		if leader := old.leader(); leader != nil {
			leader.transferTo(leader.node)
		}
	} else {
		old.stop()
	}
	s.cluster, s.subject = recovered, recovered.nodes[0]
	recovered.start()
}
