package differential

import (
	"fmt"
	"math/rand/v2"
	"time"
)

// scenario is a script for a cluster whose leader is a.
type scenario struct {
	name      string
	trailing  uint64
	noRestore bool
	// guarded is the least that a setup with Snapshots must reach, whatever
	// the control does.
	guarded outcome
	run     func(c *cluster)
}

var scripted = []scenario{
	{name: "repeated install", trailing: 5, guarded: sound, run: func(c *cluster) {
		c.leaveBehind(c.c)
		c.heal()
		c.apply(10)
		c.resend(c.c, 0)
	}},
	{name: "late install", trailing: 5, guarded: sound, run: func(c *cluster) {
		for range 2 {
			c.leaveBehind(c.c)
			c.heal()
		}
		c.apply(10)
		c.resend(c.c, 1)
	}},
	{name: "interrupted install", trailing: 5, guarded: sound, run: func(c *cluster) {
		c.leaveBehind(c.c)
		c.c.cutInstall.Store(true)
	}},
	{name: "killed in an install", trailing: 5, guarded: sound, run: killInInstall},
	{name: "killed in an install, no restore", trailing: 5, noRestore: true, guarded: sound, run: killInInstall},
	{name: "lost reply to an install", trailing: 5, guarded: sound, run: func(c *cluster) {
		c.leaveBehind(c.c)
		c.c.loseInstallReply.Store(true)
	}},
	{name: "lost reply and a new leader", trailing: 5, guarded: slow, run: func(c *cluster) {
		c.leaveBehind(c.c)
		c.apply(10)
		c.c.loseAppendReply.Store(true)
		c.heal()
		c.elect(c.b)
	}},
	{name: "lost reply after a lone install", trailing: 5, guarded: slow, run: func(c *cluster) {
		c.leaveBehind(c.c)
		c.heal()
		c.c.loseAppendReply.Store(true)
		c.apply(10)
	}},
	{name: "restore", trailing: 100, guarded: sound, run: func(c *cluster) {
		c.apply(10)
		c.restore(0)
		c.apply(3)
		c.restore(1000)
	}},
	{name: "restore overtakes a snapshot", trailing: 100, guarded: sound, run: func(c *cluster) {
		c.apply(10)
		c.c.cutOff.Store(true)
		release := holdSnapshot(c.a)
		c.restore(0)
		release()
		c.apply(1)
	}},
	{name: "deposed leader with a long log", trailing: 5, guarded: sound, run: func(c *cluster) {
		c.depose(300, c.b)
		c.apply(100)
		c.snapshot(c.b, c.c)
		c.heal()
		if installs := len(c.a.received()); c.guarded && installs != 1 {
			panic(fmt.Sprint(installs, " installs"))
		}
	}},
	{name: "entries that never committed", trailing: 70, guarded: sound, run: func(c *cluster) {
		// Node a keeps them after its install, and then leads c, which needs those indexes.
		c.depose(66, c.b)
		c.c.cutOff.Store(true)
		c.restore(1000)
		c.a.cutOff.Store(false)
		settle()
		c.apply(1)
		c.elect(c.a)
	}},
	{name: "recover cluster", trailing: 5, guarded: sound, run: func(c *cluster) {
		c.leaveBehind(c.c)
		c.heal()
		c.apply(10)
		c.recoverCluster()
	}},
	{name: "leader loses unsynced entries", trailing: 100, guarded: sound, run: loseUnsynced},
	{name: "failed queued writes", trailing: 100, guarded: sound, run: failQueuedWrites},
	{name: "one voter and back", trailing: 100, guarded: sound, run: downToOneVoterAndBack},
}

func killInInstall(c *cluster) {
	c.leaveBehind(c.c)
	c.c.dieInInstall.Store(true)
	c.heal()
	c.restart(c.c)
	c.heal()
	c.apply(3)
	c.elect(c.c)
}

// holdSnapshot starts a snapshot on n, which is written only after release.
func holdSnapshot(n *node) (release func()) {
	gate := make(chan struct{})
	n.fsm.mu.Lock()
	n.fsm.gate = gate
	n.fsm.mu.Unlock()
	future := n.Snapshot()
	time.Sleep(time.Second)
	return func() {
		close(gate)
		within(future.Error)
	}
}

// random mixes the same faults in an order that the seed decides.
func random(seed uint64) scenario {
	return scenario{name: fmt.Sprint("seed ", seed), trailing: []uint64{0, 5, 40}[seed%3], noRestore: seed%4 == 3, run: func(c *cluster) {
		r := rand.New(rand.NewPCG(seed, 0))
		for range 10 {
			n := c.nodes[r.IntN(len(c.nodes))]
			switch r.IntN(12) {
			case 0, 1, 2:
				c.heal()
				if n == c.leader {
					c.elect(c.nodes[(r.IntN(2)+1+int(n.id[0]-'a'))%3])
				}
				c.leaveBehind(n)
				n.cutInstall.Store(r.IntN(4) == 0)
				n.loseInstallReply.Store(r.IntN(4) == 0)
			case 3:
				c.heal()
			case 4:
				c.resend(n, r.IntN(2))
			case 5:
				n.loseAppendReply.Store(true)
			case 6:
				c.restore(r.Uint64N(2) * r.Uint64N(500))
			case 7:
				release := holdSnapshot(n)
				c.restore(0)
				release()
			case 8:
				c.elect(n)
			case 9:
				c.restart(n)
				c.electAny()
			case 10:
				c.snapshot(n)
			case 11:
				c.heal()
				if c.agrees() {
					c.recoverCluster()
					c.electAny()
				}
			}
			c.apply(1 + r.IntN(8))
		}
	}}
}
