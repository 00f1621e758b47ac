package heal

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/raftadapter"
)

var allPatterns = flag.Bool("all", false, "try all 4,096 patterns of damaged copies, rather than a sample")

// A pattern has a bit for each of four entries on each of three nodes.
func TestEveryPatternRecoversWholeOrRefuses(t *testing.T) {
	defer expect.Recover(t)
	const entries = 4
	var stopped cluster
	simulated(t, func(_ *testing.T, c *cluster) {
		c.apply(commands(entries)...)
		c.stop(c.nodes...)
		stopped = *c
	})
	patterns := rand.New(rand.NewPCG(1, 1)).Perm(1 << (entries * len(ids)))
	if !*allPatterns {
		patterns = patterns[:120]
	}
	recovered := 0
	for _, pattern := range patterns {
		synctest.Test(t, func(t *testing.T) {
			defer expect.Recover(t)
			c := &cluster{commands: stopped.commands}
			defer c.end()
			lost := 1<<entries - 1
			for i, original := range stopped.nodes {
				n := &node{id: original.id, disk: original.disk.Kill(), snapshots: raft.NewInmemSnapshotStore()}
				damaged := pattern >> (entries * i)
				for e := range entries {
					if damaged&(1<<e) != 0 {
						spoil(n.disk, command(e))
					}
				}
				lost &= damaged
				c.nodes = append(c.nodes, n)
			}
			c.start(c.nodes...)
			for _, n := range c.nodes {
				// Raft passes on only the text of some errors.
				namesDamage := strings.Contains(fmt.Sprint(n.refused), walstore.ErrCorrupt.Error())
				if lost == 0 && n.refused != nil || lost != 0 && !namesDamage {
					t.Fatalf("pattern %012b: %s started with %v", pattern, n.id, n.refused)
				}
			}
			if lost == 0 {
				c.wantWhole(t, c.nodes...)
				recovered++
			} else {
				c.wantRightOrDamaged(t, stopped.indexes)
			}
		})
	}
	t.Logf("%d of %d patterns recovered", recovered, len(patterns))
	if *allPatterns && recovered != 7*7*7*7 || recovered == 0 || recovered == len(patterns) {
		t.Errorf("%d patterns recovered", recovered)
	}
}

// wantRightOrDamaged requires that no log has been shortened or given other bytes.
func (c *cluster) wantRightOrDamaged(t *testing.T, indexes []uint64) {
	for _, n := range c.nodes {
		expect.Equal(t, len(n.fsm.all()), 0)
		log := expect.Must(n.store.Store().Log(raftadapter.DefaultGroup))
		for i, index := range indexes {
			if e, err := log.Read(index); !errors.Is(err, walstore.ErrCorrupt) && !bytes.Equal(e.Value, c.commands[i]) {
				t.Fatalf("%s has the wrong entry %d: %v", n.id, index, err)
			}
		}
	}
}
