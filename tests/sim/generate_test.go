package sim

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"time"
)

// allFaults is what a seed draws its subset from. A fault that is listed twice is drawn more often.
var allFaults = []action{
	isolate, isolate, isolate, cutOneWay, cutLink, loseMessages, lateMessages, repeat, kill, powerCut, changeSetup,
	slowDisk, slowCluster, hangDisk, fillDisk, shrinkVolume, rot, rot, rot, failRestore, changeMember, transfer, restore, recoverAll, clone,
}

// generator expands a seed into a plan.
type generator struct {
	*rand.Rand
	// drawSetup draws the set-up of a node, at the start or at a restart.
	drawSetup func() setup
	faults    []action
	steps     []step
}

func oneOf[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

func (g *generator) chance(percent int) bool { return g.IntN(100) < percent }

// millis draws one of some durations, and varies it by up to a quarter.
func (g *generator) millis(choices ...int) time.Duration {
	ms := oneOf(g.Rand, choices...)
	return time.Duration(ms+g.IntN(1+ms/4)) * time.Millisecond
}

func generate(seed uint64) plan {
	g := &generator{Rand: rand.New(rand.NewPCG(seed, 0))}
	p := plan{Seed: seed, World: g.world()}
	p.World.Encrypted = seed%4 == 0
	// With few kinds of fault in a run, each comes often enough to meet the others.
	for range 1 + g.IntN(6) {
		g.faults = append(g.faults, oneOf(g.Rand, allFaults...))
	}
	for range 1 + g.IntN(5) {
		oneOf(g.Rand, g.burst, g.outage)()
	}
	p.Steps = g.steps
	return p
}

func (g *generator) world() world {
	nodes := oneOf(g.Rand, 1, 2, 3, 3, 3, 3, 3, 3, 4, 5, 5)
	w := world{
		Voters: nodes, CommitTimeout: g.millis(50, 400, 400, 400, 400), MaxAppendEntries: oneOf(g.Rand, 2, 8, 64, 64),
		PreVote: g.chance(70), NoRestoreOnStart: g.chance(15), Pipeline: g.chance(60), FastPath: g.chance(60),
		Salted: g.chance(5), Uncached: g.chance(50), CommandSize: oneOf(g.Rand, 40, 40, 40, 1000, 12000), SyncTime: g.millis(1, 3, 20),
	}
	if g.chance(15) {
		w.Voters = 1 + g.IntN(nodes)
	}
	// Few of raft's own faults are excused where all nodes have both wrappers, so that mix is the most common.
	g.drawSetup = oneOf(g.Rand, g.bothWrappers, g.bothWrappers, g.anySetup, g.sameSetup())
	if w.OwnSnapshots = g.chance(35); w.OwnSnapshots {
		w.SnapshotWhenDue, g.drawSetup = g.chance(50), g.withSnapshots
	}
	for range nodes {
		w.Setups = append(w.Setups, g.drawSetup())
	}
	w.Timeouts = forEachNode(g, nodes, time.Second, time.Second, 500*time.Millisecond, 2*time.Second)
	w.TrailingLogs = forEachNode[uint64](g, nodes, 0, 2, 5, 5, 30, 10240)
	return w
}

// forEachNode draws a setting, which is mostly the same on all nodes.
func forEachNode[T any](g *generator, nodes int, choices ...T) []T {
	settings := slices.Repeat([]T{oneOf(g.Rand, choices...)}, nodes)
	if g.chance(35) {
		for i := range settings {
			settings[i] = oneOf(g.Rand, choices...)
		}
	}
	return settings
}

func (g *generator) bothWrappers() setup {
	return setup{Snapshots: true, Transport: true, LogCache: g.chance(30), Opaque: g.chance(20)}
}

func (g *generator) withSnapshots() setup {
	s := g.bothWrappers()
	s.Transport = g.chance(85)
	return s
}

func (g *generator) anySetup() setup {
	s := g.bothWrappers()
	if g.chance(20) {
		return s.onBolt()
	}
	s.Snapshots, s.Transport = g.chance(45), g.chance(60)
	return s
}

func (g *generator) sameSetup() func() setup {
	s := g.anySetup()
	return func() setup { return s }
}

// burst is some faults with work between them. It may end them, and may then leave
// the cluster idle for longer than raft's longest back-off.
func (g *generator) burst() {
	for range 1 + g.IntN(3) {
		if g.chance(25) {
			g.add(step{Do: steadyLoad, Who: theLeader, N: oneOf(g.Rand, 30, 100, 400), For: g.millis(2000, 6000)})
		}
		if g.chance(25) {
			g.aimedFault(afterInstall, duringVote, afterNewTerm, afterElection, afterTruncation, duringSnapshot)
		} else {
			g.fault(step{After: g.millis(0, 10, 300, 2000), Who: oneOf(g.Rand, theLeader, theLeader, theLeader, aFollower, aFollower, anyNode, theSubject, allNodes)})
		}
		if g.chance(20) {
			g.earlyEnd()
		}
		g.work()
	}
	if g.chance(70) {
		g.add(step{After: g.millis(0, 500, 3000, 12000), Do: mend, Who: allNodes})
	}
	if g.chance(40) {
		g.add(step{After: g.millis(12000), Do: write, Who: theLeader, N: 1})
	}
}

// outage has a node fall behind and come back, and aims further faults at its return.
// Most of raft's rarely used code runs then.
func (g *generator) outage() {
	away := step{After: g.millis(300, 2000), Do: oneOf(g.Rand, isolate, isolate, isolate, oneOf(g.Rand, g.faults...)), For: time.Minute}
	away.Who = oneOf(g.Rand, theLeader, theLeader, aFollower)
	if g.chance(25) {
		// Any node may lead then, and not only the one with the shortest timeout.
		g.add(step{Do: transfer, Who: anyNode})
	}
	g.fault(away)
	if g.chance(25) {
		g.earlyEnd()
		return
	}
	if g.chance(80) {
		g.add(step{Do: write, Who: theSubject, N: g.count()})
	}
	g.add(step{After: g.millis(4000, 7000), Do: write, Who: theLeader, N: g.count()})
	if g.chance(85) {
		g.add(step{After: g.millis(1000), Do: snapshot, Who: oneOf(g.Rand, allNodes, theLeader, theLeader)})
	}
	g.add(step{After: g.millis(100, 1000), Do: mend, Who: allNodes})
	for range g.IntN(3) {
		if g.chance(55) {
			g.aimedFault(afterInstall, afterInstall, afterInstall, afterTruncation)
		} else {
			// It takes over as soon as it has caught up.
			g.add(step{Await: afterInstall, After: g.millis(10, 1000), Do: write, Who: theLeader, N: g.IntN(2)})
			g.add(step{After: g.millis(10, 1000), Do: transfer, Who: theSubject})
			g.fault(step{After: g.millis(10, 2000), Who: oneOf(g.Rand, aFollower, aFollower, allNodes)})
		}
		g.add(step{After: g.millis(0, 1000, 3000, 6000), Do: write, Who: theLeader, N: oneOf(g.Rand, 1, 3)})
		g.add(step{After: g.millis(100, 100, 2000), Do: mend, Who: allNodes})
	}
}

// earlyEnd ends the faults just as the cluster reacts to them, and has clients come while nodes learn of that.
func (g *generator) earlyEnd() {
	g.add(step{Await: oneOf(g.Rand, afterElection, afterElection, afterElection, duringVote), After: g.reaction(), Do: mend, Who: allNodes})
	g.add(step{Await: afterNewTerm, After: g.millis(0, 1, 1, 10), Do: oneOf(g.Rand, write, write, verify), Who: allNodes, N: 1})
}

func (g *generator) count() int { return oneOf(g.Rand, 1, 3, 1+g.IntN(20), 1+g.IntN(50), 1+g.IntN(50)) }

// reaction draws how long after a moment a step comes.
func (g *generator) reaction() time.Duration { return g.millis(0, 0, 5, 40, 300) }

// aimedFault adds a fault that comes just after one of some moments.
func (g *generator) aimedFault(moments ...moment) {
	g.fault(step{Await: oneOf(g.Rand, moments...), After: g.reaction(), Who: oneOf(g.Rand, theSubject, theSubject, theSubject, theLeader, aFollower)})
}

// fault adds a step, and draws whatever that leaves open.
func (g *generator) fault(s step) {
	s.Do = cmp.Or(s.Do, oneOf(g.Rand, g.faults...))
	s.For = cmp.Or(s.For, g.millis(100, 2000, 2000, 6000, 20000, 60000))
	switch s.Do {
	case kill, powerCut:
		s.N = oneOf(g.Rand, 0, 0, 1+g.IntN(4), 1+g.IntN(30))
	case slowDisk, slowCluster:
		s.N = oneOf(g.Rand, 100, 700, 1500, 3000, 4000)
	case changeSetup:
		s.Setup = g.drawSetup()
	default:
		s.N = g.IntN(100)
	}
	g.add(s)
}

// work adds what clients and operators do, first on the node that was just hit.
func (g *generator) work() {
	if g.chance(50) {
		g.add(step{Do: write, Who: theSubject, N: g.count()})
	}
	if g.chance(25) {
		g.add(step{After: g.millis(0, 20, 400), Do: verify, Who: theSubject})
	}
	if g.chance(80) {
		g.add(step{After: g.millis(0, 200, 4000, 4000), Do: write, Who: theLeader, N: g.count()})
	}
	if g.chance(55) {
		g.add(step{After: g.millis(0, 1000, 1000), Do: snapshot, Who: oneOf(g.Rand, allNodes, theLeader, theLeader, anyNode), N: oneOf(g.Rand, 0, 0, 0, 3000)})
	}
}

func (g *generator) add(s step) {
	s.Pick = g.IntN(60)
	g.steps = append(g.steps, s)
}
