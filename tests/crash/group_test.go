package crash

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"runtime"
	"sync"
	"testing"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/tests/internal/model"
)

// Several logs write at once, so that commits mix their appends, deletions and votes.
func TestPowerCutsDuringGroupCommits(t *testing.T) {
	defer expect.Recover(t)
	sc := scenario{options: []walstore.Option{walstore.WithSegmentSize(64 << 10)}}
	disk, cuts := simfs.New(), rand.New(rand.NewPCG(*firstSeed, 9))
	d := expect.Must(sc.open(disk))
	defer d.Close()

	// allowed holds each log before and after the operation that it has under way.
	var mu sync.Mutex
	allowed := make(map[string][2]model.State)
	for i := range 8 {
		op := model.Op{Kind: model.Create, Log: fmt.Sprint([]string{"raft", "events"}[i%2], i)}
		expect.OK(d.Do(op))
		allowed[op.Log] = [2]model.State{model.State{}.Apply(op), model.State{}.Apply(op)}
	}
	type image struct {
		disk    *simfs.FS
		allowed map[string][2]model.State
	}
	var images []image
	start := maps.Clone(allowed)
	disk.SetHook(func(op simfs.Op, _ string) error {
		runtime.Gosched() // a real call takes long enough for others to queue up
		mu.Lock()
		defer mu.Unlock()
		if op != simfs.Read {
			images = append(images, image{disk.PowerCut(cuts), maps.Clone(allowed)})
		}
		return nil
	})
	allow := func(name string, before, after model.State) {
		mu.Lock()
		defer mu.Unlock()
		allowed[name] = [2]model.State{before, after}
	}
	const steps = 80
	var wg sync.WaitGroup
	for name, states := range start {
		wg.Go(func() {
			defer expect.Recover(t)
			w, state := model.Workload{Logs: []string{name}, MaxValue: 9 << 10, MaxEntries: 12, PurgeOdds: 80}, states[0]
			rng := rand.New(rand.NewPCG(*firstSeed, uint64(name[len(name)-1])))
			for range steps {
				if op := w.Next(rng, state); op.Kind != model.Reopen && op.Kind != model.Drop {
					allow(name, state, state.Apply(op))
					expect.OK(d.Do(op))
					state = state.Apply(op)
					allow(name, state, state)
				}
			}
		})
	}
	wg.Wait()
	expect.OK(d.Close())
	if d.Store.Stats().Commits > steps*uint64(len(start))*3/4 {
		t.Fatalf("%d commits were hardly shared", d.Store.Stats().Commits)
	}
	for i, im := range images {
		recovered := expect.Must(sc.open(im.disk))
		got := expect.Must(recovered.Read())
		for name, states := range im.allowed {
			log := model.State{name: got[name]}
			if before, after := states[0].Diff(log), states[1].Diff(log); before != nil && after != nil {
				t.Fatalf("cut %d: %v", i, errors.Join(before, after))
			}
		}
		expect.OK(recovered.Close())
	}
}
