package crash

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/tests/internal/model"
)

// playOnDisk runs a scenario on the real file system, with no faults, and
// compares the store and a read-only opener with the model as it goes.
func playOnDisk(t *testing.T, dir string, sc scenario, seed uint64, extra ...walstore.Option) {
	t.Helper()
	d := expect.Must(model.Open(dir, append(extra, sc.options...)...))
	defer d.Close()
	reader := expect.Must(model.Open(dir, append(slices.Clip(sc.options), walstore.ReadOnly())...))
	defer reader.Close()
	rng, state := rand.New(rand.NewPCG(seed, 4)), model.State{}
	for i := range 3 * sc.ops {
		op := sc.workload.Next(rng, state)
		err := d.Do(op)
		state = state.Apply(op)
		if err == nil {
			_, err = match(d, []model.State{state})
		}
		if err == nil && i%5 == 0 {
			if err = reader.Store.Refresh(); err == nil {
				_, err = match(reader, []model.State{state})
			}
		}
		if err != nil {
			t.Fatalf("%s, seed %d, operation %d (%v): %v", sc.name, seed, i, op, err)
		}
	}
	expect.OK(d.Close())
	expect.OK(expect.Must(walstore.Open(dir, append(slices.Clip(sc.options), walstore.VerifyAll())...)).Close())
}

func TestStoreAgreesWithTheModel(t *testing.T) {
	defer expect.Recover(t)
	for _, sc := range append(slices.Clip(scenarios), smallSnapshots) {
		playOnDisk(t, t.TempDir(), sc, *firstSeed)
		if !testing.Short() {
			playOnDisk(t, t.TempDir(), sc, *firstSeed+1, walstore.WithCacheSize(0))
		}
	}
}
