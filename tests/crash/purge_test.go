package crash

import (
	"bytes"
	"fmt"
	"testing"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/tests/internal/model"
)

// sampleSize is the length of the pieces by which a value is recognised on disk.
const sampleSize = 12

// samplesOf returns the two ends of a value, if it is one of the workload's random ones.
func samplesOf(value []byte) []string {
	if len(value) < sampleSize || bytes.HasPrefix(value, []byte(`{"event"`)) {
		return nil
	}
	return []string{string(value[:sampleSize]), string(value[len(value)-sampleSize:])}
}

// writtenData has samples of all that operations have tried to store, each with its operation.
type writtenData map[string]string

func (w *writtenData) add(op model.Op) {
	if *w == nil {
		*w = writtenData{}
	}
	values := [][]byte{[]byte(op.Value), op.Snapshot.Data}
	for _, e := range op.Entries {
		values = append(values, e.Key, e.Value)
	}
	for _, value := range values {
		for _, sample := range samplesOf(value) {
			(*w)[sample] = op.String()
		}
	}
}

// checkErased fails if one of the disks has a sample that is not part of the state.
func (w writtenData) checkErased(state model.State, disks ...*simfs.FS) error {
	var live writtenData
	for _, log := range state {
		live.add(model.Op{Entries: log.Entries})
		for _, value := range log.Values {
			live.add(model.Op{Value: value})
		}
		for _, snapshot := range log.Snapshots {
			live.add(model.Op{Snapshot: snapshot})
		}
	}
	for _, disk := range disks {
		for path, data := range disk.Files() {
			for sample, op := range w {
				if live[sample] == "" && bytes.Contains(data, []byte(sample)) {
					return fmt.Errorf("after a purge, %s still has data of %q", path, op)
				}
			}
		}
	}
	return nil
}

// The other tests of this package purge now and then. This one does so often, between crashes at every call.
func TestPowerCutsDuringAPurge(t *testing.T) {
	defer expect.Recover(t)
	sc := scenario{name: "purges", ops: 45, options: []walstore.Option{walstore.WithSegmentSize(32 << 10)},
		workload: model.Workload{Logs: []string{"raft", "events", "idle"}, MaxValue: 40 << 10, MaxEntries: 10, MaxSnapshot: 5 << 10, PurgeOdds: 6}}
	// This one starts in the clear, turns encryption on, and changes its key.
	keyed := sc
	keyed.name, keyed.workload.RekeyOdds = "purges and changes of keys", 7
	both := []scenario{keyed, sc}
	if testing.Short() {
		both = both[:1]
	}
	for seed := *firstSeed; seed <= *firstSeed+uint64(*crashStates/20000); seed++ {
		for _, sc := range both {
			r := newRun(sc.shortened(), seed)
			if err := r.play(seed); err != nil {
				t.Fatalf("%s, seed %d: %v", sc.name, seed, err)
			}
			t.Logf("%s: %d crash states, %d purges, %d entries moved", sc.name, r.states, r.purges, r.stats.EntriesMoved)
			if seed == 1 && !testing.Short() && (r.purges == 0 || r.stats.EntriesMoved == 0) {
				t.Errorf("%s missed the purges", sc.name)
			}
		}
	}
}

func TestErasureCheckCatchesADeletedEntry(t *testing.T) {
	defer expect.Recover(t)
	disk := simfs.New()
	d := expect.Must(scenario{}.open(disk))
	defer d.Close()
	var written writtenData
	for _, op := range []model.Op{
		{Kind: model.Append, Log: "events", Entries: []walstore.Entry{{Index: 1, Value: []byte("long enough to be sampled")}}},
		{Kind: model.Drop, Log: "events"},
	} {
		written.add(op)
		expect.OK(d.Do(op))
	}
	if written.checkErased(model.State{}, disk) == nil {
		t.Fatal("the check passed without a purge")
	}
	expect.OK(d.Do(model.Op{Kind: model.Purge}))
	expect.OK(written.checkErased(model.State{}, disk))
}
