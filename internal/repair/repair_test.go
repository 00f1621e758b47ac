package repair_test

import (
	"math/rand/v2"
	"testing"
	"time"

	. "github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/repair"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
)

func repairSim(fsys *simfs.FS) *repair.Plan {
	plan := expect.Must(repair.NewPlan(simstore.Dir(fsys), nil, false, nil))
	expect.Must(plan.Execute(engine.Defaults()))
	return plan
}

func TestRepairDoesNotBringBackReplacedEntries(t *testing.T) {
	defer expect.Recover(t)
	disk := simfs.New()
	_, l := simstore.Open(t, disk)
	simstore.AppendValues(l, 1, 10, 10)
	expect.OK(l.DeleteRange(5, 10))
	replacement := expect.Must(l.Append(Entry{}))
	disk = disk.Kill()
	simstore.ZeroPage(disk, replacement.ID.Page()-1)
	expect.Equal(t, repairSim(disk).Cuts[0].First, 5)
	_, l = simstore.Open(t, disk)
	simstore.WantValues(t, l, 1, 4, 10)
}

func TestRepairSyncsWhatAKillLeft(t *testing.T) {
	defer expect.Recover(t)
	disk := simfs.New()
	_, l := simstore.Open(t, disk, WithDurability(WriteOnly), WithSyncEvery(1<<30, time.Hour))
	simstore.AppendValues(l, 5, 1, 10)
	disk = disk.Kill()
	disk.Replace("/s/TAIL-0", nil)
	repairSim(disk)
	for seed := range uint64(10) {
		_, l = simstore.Open(t, disk.PowerCut(rand.New(rand.NewPCG(seed, 0))))
		simstore.WantValues(t, l, 1, 5, 10)
	}
}
