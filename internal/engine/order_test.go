package engine_test

import (
	"math/rand/v2"
	"strings"
	"testing"
	"testing/synctest"

	. "github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/load"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/sample"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
)

// With much key-value state a checkpoint is not affordable, so only the deletion's
// own chunk says why the segments are gone.
func TestSegmentIsFreedOnlyUnderADurableDeletionAndTheTailMark(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		fsys := simfs.New()
		s, l := simstore.Open(t, fsys, WithSegmentSize(64<<10))
		expect.OK(l.Set([]byte("big"), sample.Value(0, 400<<10)))
		simstore.AppendValues(l, 8, 1, 20<<10)
		resume := engine.PauseUpkeep(s)
		expect.OK(engine.CheckpointAndFree(s))
		resume()
		simstore.Settle()
		marked := func(fsys *simfs.FS) uint64 {
			return expect.Must(load.Load(simstore.Dir(fsys), load.Options{})).Mark.Sequence
		}
		before := marked(fsys)

		var images []*simfs.FS
		fsys.SetHook(func(op simfs.Op, path string) error {
			if (op == simfs.Remove || op == simfs.Rename) && strings.HasSuffix(path, ".seg") {
				images = append(images, fsys.Kill())
			}
			return nil
		})
		expect.OK(engine.Discard(l, 1, 6))
		synctest.Wait()
		fsys.SetHook(nil)
		expect.Equal(t, len(images) > 0, true)
		for seed := range uint64(20) {
			image := images[0].PowerCut(rand.New(rand.NewPCG(seed, 0)))
			expect.Equal(t, marked(image) > before, true)
			_, l := simstore.Open(t, image)
			simstore.WantValues(t, l, 7, 8, 20<<10)
		}
	})
}

func TestExpiryLeavesEntriesAloneThatReplacedTheOnesItChose(t *testing.T) {
	defer expect.Recover(t)
	_, l := simstore.Open(t, simfs.New())
	simstore.AppendValues(l, 1, 10, 10)
	expire := engine.ChooseExpiry(l, 8)
	expect.OK(l.DeleteRange(5, 10))
	simstore.AppendValues(l, 1, 6, 10)
	expect.Equal(t, expire() != nil, true)
	simstore.WantValues(t, l, 1, 10, 10)
	expect.OK(engine.ChooseExpiry(l, 8)())
	simstore.WantValues(t, l, 9, 10, 10)
}
