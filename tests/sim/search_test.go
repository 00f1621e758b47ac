package sim

import (
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/walstore/walstore/internal/testkit/expect"
)

var (
	firstSeed   = flag.Uint64("seed", 1, "the first seed; without -seeds or -soak, the only one")
	seeds       = flag.Uint64("seeds", 0, "how many seeds to play")
	soak        = flag.Duration("soak", 0, "play seeds for this long")
	workers     = flag.Int("workers", runtime.GOMAXPROCS(0), "how many plans to play at a time")
	keepGoing   = flag.Bool("keep-going", false, "list every failing seed, and shrink none")
	shrinkLimit = flag.Duration("shrink", time.Minute, "how long to spend on shrinking a failing plan")
	ignore      = flag.String("ignore", "", "checks that do not end a run, separated by commas, to see what follows from them")
	planFlag    = flag.String("plan", "", "for TestReplay: a plan as JSON, in place of -seed")
	traceRaft   = flag.Bool("raft-log", false, "for TestReplay: print raft's own log too")
)

const (
	// defaultSeeds take about a minute on two cores.
	defaultSeeds, shortSeeds = 1000, 20
	// tries is how often a plan is played before it counts as passing, since Go's scheduler has a say.
	tries = 4
)

func newJob(p plan) job {
	j := job{Plan: p}
	for name := range strings.SplitSeq(*ignore, ",") {
		j.Ignored = append(j.Ignored, check(name))
	}
	return j
}

// judge plays a plan. Whether a slow cluster must commit is for the control to say.
func (w *worker) judge(p plan) result {
	r := w.play(newJob(p))
	if r.Finding == nil || r.Finding.Check != slowClusterCommits {
		return r
	}
	for range tries {
		if control := w.play(newJob(p.onBolt())).Finding; control != nil && control.Check == slowClusterCommits {
			r.Finding.Excuse = "too slow for raft-boltdb too"
			break
		}
	}
	return r
}

func (r result) failed() bool { return r.Finding != nil && r.Finding.Excuse == "" }

// reproduces returns how a plan fails a check within a few tries, or nil.
func (w *worker) reproduces(p plan, failed check, tries int) *finding {
	for range tries {
		if r := w.judge(p); r.failed() && r.Finding.Check == failed {
			return r.Finding
		}
	}
	return nil
}

// shrink drops steps, in ever smaller runs, for as long as the plan still fails the same check.
func (w *worker) shrink(p plan, f *finding) (plan, *finding) {
	deadline := time.Now().Add(*shrinkLimit)
	for _, size := range []int{16, 8, 4, 2, 1, 1} {
		for end := len(p.Steps); end > 0 && time.Now().Before(deadline); end -= size {
			shorter := p
			shorter.Steps = slices.Concat(p.Steps[:max(0, end-size)], p.Steps[end:])
			// It must fail twice, or the result would fail ever more rarely.
			if w.reproduces(shorter, f.Check, tries/2) == nil {
				continue
			}
			if again := w.reproduces(shorter, f.Check, tries/2); again != nil {
				p, f = shorter, again
			}
		}
	}
	return p, f
}

// tally sums up a search.
type tally struct {
	mu                   sync.Mutex
	played, acknowledged int
	simulated            time.Duration
	excused              map[cause]int
	// reached counts the schedules that had each moment.
	reached  map[moment]int
	failures []uint64
}

func (y *tally) add(seed uint64, r result) {
	y.mu.Lock()
	defer y.mu.Unlock()
	y.played++
	y.acknowledged += r.Acknowledged
	y.simulated += r.Simulated
	for m := range r.Moments {
		y.reached[m]++
	}
	if r.failed() {
		y.failures = append(y.failures, seed)
	} else if r.Finding != nil {
		y.excused[r.Finding.Excuse]++
	}
}

func (y *tally) String() string {
	return fmt.Sprintf("%d schedules, %v simulated, %d commands acknowledged, %d failed; excused as raft's own: %v; schedules with each moment: %v",
		y.played, y.simulated.Round(time.Hour), y.acknowledged, len(y.failures), y.excused, y.reached)
}

// seedCount returns how many seeds the flags ask for.
func seedCount() uint64 {
	seedGiven := false
	flag.Visit(func(f *flag.Flag) { seedGiven = seedGiven || f.Name == "seed" })
	switch {
	case *seeds > 0:
		return *seeds
	case *soak > 0:
		return 1 << 62
	case seedGiven:
		return 1
	case testing.Short():
		return shortSeeds
	}
	return defaultSeeds
}

func TestRandomSchedules(t *testing.T) {
	count, began := seedCount(), time.Now()
	y := &tally{excused: make(map[cause]int), reached: make(map[moment]int)}
	var next atomic.Uint64
	var found atomic.Bool
	var wg sync.WaitGroup
	for range *workers {
		w := &worker{dir: t.TempDir()}
		wg.Go(func() {
			defer expect.Recover(t)
			defer w.stop()
			for n := next.Add(1); n <= count && !found.Load() && (*soak == 0 || time.Since(began) < *soak); n = next.Add(1) {
				seed := *firstSeed + n - 1
				p := generate(seed)
				r := w.judge(p)
				y.add(seed, r)
				switch {
				case !r.failed():
				case *keepGoing:
					t.Errorf("seed %d: %v", seed, r.Finding)
				case !found.Swap(true):
					short, f := w.shrink(p, r.Finding)
					t.Errorf("seed %d: %v\n\nShrunk from %d steps to %d: %v\n%v\n\nTo see it happen:\ngo test ./tests/sim -run Replay -plan '%s'",
						seed, r.Finding, len(p.Steps), len(short.Steps), f, short, expect.Must(json.Marshal(short)))
				}
			}
		})
	}
	wg.Wait()
	t.Log(y)
	if count >= shortSeeds && y.acknowledged < y.played {
		t.Error("hardly any command was acknowledged, so the runs show nothing")
	}
}

// TestReplay prints the course of the plan that -plan or -seed gives. It tries a few times to make it fail.
func TestReplay(t *testing.T) {
	defer expect.Recover(t)
	p := generate(*firstSeed)
	if *planFlag != "" {
		p = plan{}
		expect.OK(json.Unmarshal([]byte(*planFlag), &p))
	} else if seedCount() != 1 || flag.Lookup("test.run").Value.String() == "" {
		return
	}
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	for try := 1; try <= 5*tries; try++ {
		trace := new(lockedBuffer)
		if r := playHere(t, newJob(p), trace); r.failed() {
			_, _ = os.Stdout.WriteString(trace.String())
			t.Fatalf("try %d: %v\n%v", try, r.Finding, p)
		}
	}
}

type lockedBuffer struct {
	mu sync.Mutex
	strings.Builder
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.Builder.Write(p)
}
