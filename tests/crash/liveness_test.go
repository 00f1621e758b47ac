package crash

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/tests/internal/model"
)

const (
	// Once faults end and entries are deleted, a store must take appends again
	// and be down to emptyStoreSize within recoveryBound.
	recoveryBound  = 20 * time.Second
	emptyStoreSize = 768 << 10
)

// faultyDisk starts and ends the faults that last.
type faultyDisk struct {
	*simfs.FS
	rng   *rand.Rand
	stuck []string
	// rotten says that some sector cannot be read.
	rotten bool
}

// pickFile returns a segment or an index.
func (d *faultyDisk) pickFile() string {
	for names := expect.Must(d.List(dir)); ; {
		if name := names[d.rng.IntN(len(names))]; strings.HasSuffix(name, ".seg") || strings.HasSuffix(name, ".idx") {
			return filepath.Join(dir, name)
		}
	}
}

func (d *faultyDisk) begin(badSectors bool) {
	switch path := d.pickFile(); d.rng.IntN(4) {
	case 0:
		d.SetCapacity(d.Used() + d.rng.Int64N(100<<10))
	case 1:
		d.SetFileLimit(d.OpenFiles() + d.rng.IntN(2))
	case 2:
		d.Stick(path, true)
		d.stuck = append(d.stuck, path)
	case 3:
		if size := len(d.Contents(path)); badSectors && size > 0 {
			d.BreakSector(path, d.rng.Int64N(int64(size)))
			d.rotten = true
		}
	}
}

// end lifts all faults but the bad sectors, which stay until they are written.
func (d *faultyDisk) end() {
	d.SetCapacity(0)
	d.SetFileLimit(0)
	for _, path := range d.stuck {
		d.Stick(path, false)
	}
	d.stuck = nil
}

// playUnderFaults plays a workload under faults, and returns what the store should hold
// and how many operations it refused.
func playUnderFaults(d *model.Driver, disk *faultyDisk, w model.Workload, badSectors bool) (state model.State, refused int, err error) {
	state = model.State{}
	for i := range 600 {
		switch i % 40 {
		case 10:
			disk.begin(badSectors)
		case 20:
			time.Sleep(time.Duration(disk.rng.Int64N(int64(idleTime))))
		case 39:
			disk.end()
		}
		op := w.Next(disk.rng, state)
		if op.Kind == model.Reopen {
			continue // The store must get by without.
		}
		err := d.Do(op)
		synctest.Wait()
		passing := errors.Is(err, walstore.ErrNoSpace) || errors.Is(err, syscall.EMFILE)
		switch {
		case err == nil:
			state = state.Apply(op)
		case passing && !errors.Is(err, walstore.ErrFailed):
			refused++
		default:
			return nil, 0, fmt.Errorf("%v: %w", op, err)
		}
	}
	return state, refused, nil
}

// recovers is the check of liveness.
func recovers(d *model.Driver, disk *simfs.FS, state model.State) error {
	for name := range state {
		if err := d.Do(model.Op{Kind: model.Delete, Log: name, Last: math.MaxUint64}); err != nil {
			return err
		}
	}
	time.Sleep(recoveryBound)
	if err := d.Do(model.Op{Kind: model.Append, Log: "raft-after", Entries: []walstore.Entry{{Index: 1}}}); err != nil {
		return err
	}
	synctest.Wait()
	if used := disk.Used(); used > emptyStoreSize {
		return fmt.Errorf("an emptied store takes %d bytes in %v", used, expect.Must(disk.List(dir)))
	}
	return nil
}

var growing = scenario{
	workload: model.Workload{Logs: []string{"raft", "events", "raft-2", "idle"}, MaxValue: 60 << 10, MaxEntries: 200},
	options:  []walstore.Option{walstore.WithSegmentSize(64 << 10), walstore.WithCacheSize(0)},
}

func TestStoreGoesOnOnceTroubleEnds(t *testing.T) {
	defer expect.Recover(t)
	rounds, refusals := uint64(*crashStates/500), 0
	if testing.Short() {
		rounds = 4
	}
	for seed := *firstSeed; seed < *firstSeed+rounds; seed++ {
		synctest.Test(t, func(t *testing.T) {
			defer expect.Recover(t)
			disk := &faultyDisk{FS: simfs.New(), rng: rand.New(rand.NewPCG(seed, 9))}
			disk.ReportsSpace = seed&2 != 0
			var keys []walstore.Option
			if seed%3 == 0 {
				keys = append(keys, model.WithKey("a"))
			}
			d := expect.Must(growing.open(disk.FS, keys...))
			defer d.Close()
			state, refused, err := playUnderFaults(d, disk, growing.workload, seed&1 != 0)
			refusals += refused
			if err == nil {
				_, err = match(d, []model.State{state})
			}
			if err == nil || disk.rotten && errors.Is(err, walstore.ErrCorrupt) && state != nil {
				err = recovers(d, disk.FS, state)
			}
			if err != nil {
				t.Fatalf("seed %d: %v", seed, err)
			}
		})
	}
	if refusals == 0 {
		t.Error("no fault had an effect")
	}
}

func TestLivenessCheckCatchesAStoreThatFreesNothing(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		disk := &faultyDisk{FS: simfs.New(), rng: rand.New(rand.NewPCG(1, 9))}
		disk.SetHook(func(op simfs.Op, path string) error {
			if (op == simfs.Remove || op == simfs.Rename) && strings.HasSuffix(path, ".seg") {
				return errInjected
			}
			return nil
		})
		d := expect.Must(growing.open(disk.FS))
		defer d.Close()
		state, _, err := playUnderFaults(d, disk, growing.workload, false)
		expect.OK(err)
		if recovers(d, disk.FS, state) == nil {
			t.Fatal("the check passed")
		}
	})
}
