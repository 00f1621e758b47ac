package crash

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"testing"
	"testing/synctest"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/tests/internal/model"
)

var (
	crashStates = flag.Int("states", 12000, "crash states that TestPowerCuts must reach")
	firstSeed   = flag.Uint64("seed", 1, "first seed of the simulated tests")
)

func TestPowerCutsLoseNothingAcknowledged(t *testing.T) {
	defer expect.Recover(t)
	want := *crashStates
	if testing.Short() {
		want = 1
	}
	var total walstore.Stats
	states, calls := 0, make(map[string]int)
	for seed := *firstSeed; states < want; seed++ {
		for _, sc := range scenarios {
			r := newRun(sc.shortened(), seed)
			if err := r.play(seed); err != nil {
				t.Fatalf("%s, seed %d: %v", sc.name, seed, err)
			}
			states += r.states
			total.Rotations += r.stats.Rotations
			total.SegmentsReused += r.stats.SegmentsReused
			total.EntriesMoved += r.stats.EntriesMoved
			for call, n := range r.calls {
				calls[call] += n
			}
		}
	}
	t.Logf("%d crash states; %d rotations, %d segments reused, %d entries moved, %d manifests",
		states, total.Rotations, total.SegmentsReused, total.EntriesMoved, calls["rename CURRENT.tmp"])
	if !testing.Short() && (total.SegmentsReused == 0 || total.EntriesMoved == 0 || calls["remove MANIFEST"] == 0 || calls["write idx"] == 0) {
		t.Errorf("the workloads missed part of the engine: %+v, %v", total, calls)
	}
}

// Each of these syncs is needed, so the suite must notice when it is skipped.
func TestSuiteCatchesAMissingSync(t *testing.T) {
	for _, skipped := range []string{"sync seg", "sync MANIFEST", "sync TAIL", "sync CURRENT.tmp", "syncdir store", "syncdir data"} {
		t.Run(skipped, func(t *testing.T) {
			defer expect.Recover(t)
			for seed := range uint64(5) {
				r := newRun(scenarios[0], seed)
				r.fault = func(op simfs.Op, path string) error {
					if string(op)+" "+fileKind(path) == skipped {
						return simfs.ErrSkip
					}
					return nil
				}
				if err := r.play(seed); err != nil {
					t.Logf("caught: %.160v", err)
					return
				}
			}
			t.Fatal("no crash showed that the sync was missing")
		})
	}
}

// An idle store packs entries, deletes its spares and shortens its last file.
func TestPowerCutsWhileTheStoreRests(t *testing.T) {
	defer expect.Recover(t)
	workload := model.Workload{Logs: []string{"raft", "events", "raft-2", "idle"}, MaxValue: 5 << 10, MaxEntries: 60}
	large := model.Workload{Logs: []string{"raft"}, MaxValue: 3 << 20, MaxEntries: 20}
	moved, shortened := uint64(0), 0
	for seed := *firstSeed; seed <= *firstSeed+uint64(*crashStates/20000); seed++ {
		for _, sc := range []scenario{
			{name: "packing", ops: 150, idleEvery: 25, workload: workload,
				options: []walstore.Option{walstore.WithSegmentSize(64 << 10), walstore.PackPlainLogs()}},
			{name: "shrinking", ops: 45, idleEvery: 5, workload: large, options: []walstore.Option{walstore.WithSegmentSize(8 << 20)}},
		} {
			synctest.Test(t, func(t *testing.T) {
				defer expect.Recover(t)
				r := newRun(sc.shortened(), seed)
				if err := r.play(seed); err != nil {
					t.Fatalf("%s, seed %d: %v", sc.name, seed, err)
				}
				moved += r.stats.EntriesMoved
				shortened += r.calls["truncate seg"]
			})
		}
	}
	if !testing.Short() && (moved == 0 || shortened == 0) {
		t.Errorf("%d entries were moved and %d files shortened", moved, shortened)
	}
}

// Calls fail at random, singly or in bursts, while the power is cut as before.
// Every other round goes through a page cache that keeps the pages of a failed sync.
func TestFailingCallsLoseNothingAcknowledged(t *testing.T) {
	defer expect.Recover(t)
	rounds := *crashStates / 6000
	if testing.Short() {
		rounds = 1
	}
	faults, states := 0, 0
	for seed := *firstSeed; seed < *firstSeed+uint64(rounds); seed++ {
		for _, sc := range append(scenarios[:4:4], smallSnapshots) {
			r, rng, burst := newRun(sc.shortened(), seed), rand.New(rand.NewPCG(seed, 3)), 0
			r.fs.Buffered = seed%2 == 0
			r.fs.KeepsFailedPages = r.fs.Buffered
			var failure error
			r.fault = func(op simfs.Op, _ string) error {
				if odds := map[bool]int{true: 2000, false: 30}[op == simfs.Read]; burst == 0 && rng.IntN(odds) == 0 {
					burst, failure = 1+rng.IntN(2)*rng.IntN(4), errInjected
					if op != simfs.Read && rng.IntN(2) == 0 {
						failure = fmt.Errorf("%w: %w", errInjected, walstore.ErrNoSpace)
					}
				}
				if burst == 0 {
					return nil
				}
				burst, faults = burst-1, faults+1
				return failure
			}
			if err := r.play(seed); err != nil {
				t.Fatalf("%s, seed %d: %v", sc.name, seed, err)
			}
			states += r.states
		}
	}
	t.Logf("%d failed calls, %d crash states", faults, states)
	if faults < 20 {
		t.Error("too few calls failed to prove anything")
	}
}

// The disk fills and empties, so votes and truncations go through the tail mark.
func TestPowerCutsOnAFullDisk(t *testing.T) {
	defer expect.Recover(t)
	for seed := *firstSeed; seed <= *firstSeed+uint64(*crashStates/20000); seed++ {
		for _, sc := range append(scenarios[:4:4], smallSnapshots) {
			r, calls := newRun(sc.shortened(), seed), 0
			r.fault = func(simfs.Op, string) error {
				calls++
				switch calls % 150 {
				case 70:
					r.fs.SetCapacity(1)
				case 0:
					r.fs.SetCapacity(0)
				}
				return nil
			}
			if err := r.play(seed); err != nil {
				t.Fatalf("%s, seed %d: %v", sc.name, seed, err)
			}
		}
	}
}
