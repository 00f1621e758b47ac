//go:build unix && cgo

// Package jepsen runs clusters of real processes under faults, records what their clients
// see, and checks that history. Registers must be linearizable, a set must have every
// acknowledged element and no refused one, no read may see part of a transaction, and all
// nodes must end up equal.
package jepsen

import (
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/rafttest"
	"github.com/walstore/walstore/internal/testkit/rig"
	"github.com/walstore/walstore/recovery"
)

var (
	seed = flag.Uint64("seed", 1, "fixes the schedule of faults")
	soak = flag.Duration("soak", 0, "repeat the faults for this long in all")
)

func TestMain(m *testing.M) {
	if role := rig.Role(); role != nil {
		var config nodeConfig
		expect.OK(json.Unmarshal([]byte(role[0]), &config))
		serve(config)
	}
	os.Exit(m.Run())
}

// trial is one run of one cluster: its set-up, and then what was observed.
type trial struct {
	size   int
	node   nodeConfig
	faults []fault
	// duration repeats the faults until it has passed.
	duration time.Duration

	dir      string
	history  history
	injected int
	reused   int64
}

func (tr *trial) run(t *testing.T) (err error) {
	c := newCluster(t, tr.dir, tr.size, tr.node)
	defer func() { err = errors.Join(err, c.stop()) }()
	if err := c.boot(); err != nil {
		return err
	}
	h := &tr.history
	h.start, h.clients = time.Now(), clients
	if tr.node.SQL {
		h.clients = sqlClients
	}
	var stop atomic.Bool
	var wg sync.WaitGroup
	for id := range h.clients {
		wg.Go(func() {
			defer expect.Recover(t)
			h.runClient(c, id, rand.New(rand.NewPCG(*seed, uint64(id))), &stop)
		})
	}
	err = tr.injectFaults(t, c)
	stop.Store(true)
	wg.Wait()
	if err != nil {
		return err
	}

	var final reply
	err = errors.Join(c.catchUp(c.members...), rafttest.Eventually(func() error {
		for i, m := range c.members {
			r := c.call(m, request{Op: "dump"})
			if r.Outcome != succeeded || i > 0 && r.Text != final.Text {
				return fmt.Errorf("%s differs from the others: %s", m.ID, r.Text)
			}
			final = r
		}
		return nil
	}), each(c.members, (*member).kill))
	for _, m := range c.members {
		if report := expect.Must(recovery.Check(m.Dir)); !report.Sound() {
			err = errors.Join(err, report.Damage[0])
		}
	}
	return errors.Join(err, checkRegisters(h.events, tr.dir), checkSets(h.events, final.Values), checkAudits(h.events))
}

// injectFaults applies the faults in a seeded order. Some operations must succeed between
// any two, so a cluster that stays down fails the run.
func (tr *trial) injectFaults(t *testing.T, c *cluster) error {
	const enough = 80
	progress := func() error {
		goal := tr.history.successes.Load() + enough
		return rafttest.Eventually(func() error {
			if tr.history.successes.Load() < goal {
				return errors.New("too few operations succeed")
			}
			return nil
		})
	}
	schedule := rand.New(rand.NewPCG(*seed, 99))
	for start := time.Now(); tr.injected == 0 || time.Since(start) < tr.duration; {
		for _, i := range schedule.Perm(len(tr.faults)) {
			f, rng, faultDuration := tr.faults[i], rand.New(rand.NewPCG(schedule.Uint64(), 0)), time.Duration(100+schedule.IntN(450))*time.Millisecond
			leader, _, err := c.onLeader(request{Op: "barrier"})
			if err = errors.Join(err, progress()); err == nil {
				tr.reused = max(tr.reused, c.call(leader, request{Op: "reused"}).Value)
				err = f.apply(nemesis{c, rng, leader, &tr.history}, func() error {
					time.Sleep(faultDuration)
					return nil
				})
			}
			if err != nil {
				t.Logf("at %v", time.Since(tr.history.start))
				return fmt.Errorf("fault %d, %s: %w", tr.injected, f.name, err)
			}
			tr.injected++
		}
	}
	return progress()
}

func TestClustersSurviveEveryFault(t *testing.T) {
	trials := []*trial{
		{size: 3, node: nodeConfig{Keys: true}}, {size: 3, node: nodeConfig{SQL: true}},
		{size: 5, node: nodeConfig{Unwrapped: true, FileSnapshots: true}}, {size: 5, node: nodeConfig{SQL: true}},
	}
	for i, tr := range trials {
		t.Run(fmt.Sprintf("%d nodes, %s", tr.size, map[bool]string{true: "SQL", false: "registers and set"}[tr.node.SQL]), func(t *testing.T) {
			defer expect.Recover(t)
			tr.faults, tr.duration = slices.Concat(faults, restoreFaults), *soak/time.Duration(len(trials))
			if testing.Short() && i != 1 {
				t.Skip("one cluster is enough for a short run")
			}
			if tr.node.SQL {
				tr.faults = slices.Concat(tr.faults, sqlFaults)
			}
			// To save time, the two SQL clusters share these out, except in a soak.
			if tr.node.SQL && (tr.size == 3 || *soak > 0) && !testing.Short() {
				tr.faults = slices.Concat(tr.faults, databaseFaults)
			}
			if tr.node.SQL && (tr.size == 5 || *soak > 0) {
				tr.faults = slices.Concat(tr.faults, historyFaults)
			}
			if !tr.node.Unwrapped {
				tr.faults = slices.Concat(tr.faults, overlapFaults, healFaults)
			}
			if !tr.node.FileSnapshots {
				tr.faults = slices.Concat(tr.faults, snapshotFaults)
			}
			if *soak == 0 && tr.size == 5 {
				t.Parallel()
			}
			tr.dir = expect.Must(os.MkdirTemp("", "walstore-jepsen-"))
			err := tr.run(t)
			if err == nil && tr.reused == 0 {
				err = errors.New("no segment was ever reused")
			}
			if err != nil {
				expect.OK(os.WriteFile(filepath.Join(tr.dir, "history.json"), expect.Must(json.Marshal(tr.history.events)), 0o600))
				t.Fatalf("seed %d: %v\nthe history, logs and stores are in %s", *seed, err, tr.dir)
			}
			counts := make(map[outcome]int)
			for _, e := range tr.history.events {
				counts[e.Reply.Outcome]++
			}
			t.Logf("%d faults; operations: %v", tr.injected, counts)
			expect.OK(os.RemoveAll(tr.dir))
		})
	}
}

func TestSuiteCatchesAStoreThatSkipsItsSync(t *testing.T) {
	defer expect.Recover(t)
	tr := &trial{size: 3, node: nodeConfig{NoCompaction: true}, dir: t.TempDir(), faults: []fault{{"power cut without syncs", func(n nemesis, during func() error) error {
		for _, m := range n.members {
			n.call(m, request{Op: "skip syncs"})
		}
		time.Sleep(time.Second)
		return n.powerCut(during)
	}}}}
	expect.Is(t, tr.run(t), errLost)
}

func TestCheckersRejectWrongHistories(t *testing.T) {
	defer expect.Recover(t)
	ok := func(at int64, req request, r reply) event {
		r.Outcome = succeeded
		return event{Call: at, Return: at + 1, Request: req, Reply: r}
	}
	dir := t.TempDir()
	write := ok(0, request{Op: "write", Value: 7}, reply{})
	expect.OK(checkRegisters([]event{write, ok(5, request{Op: "read"}, reply{Value: 7})}, dir))
	expect.Is(t, checkRegisters([]event{write, ok(5, request{Op: "read"}, reply{})}, dir), errNotLinearizable)
	expect.Must(os.Stat(filepath.Join(dir, "registers.html")))
	for _, err := range []error{
		checkElements([]event{{Request: request{Op: "add", Value: 1}, Reply: reply{Outcome: failed}}}, []int64{1}),
		checkElements([]event{ok(0, request{Op: "add", Value: 1}, reply{})}, []int64{1, 1}),
		checkAudits([]event{ok(0, request{Op: "local audit"}, reply{Text: "999"})}),
		checkAudits([]event{ok(0, request{Op: "audit"}, reply{Text: "2000"})}),
	} {
		expect.Equal(t, err != nil, true)
	}
}
