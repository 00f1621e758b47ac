// Package crash holds the tests that break the disk under a store: simulated
// power cuts and failing calls, rot, real kills and real full file systems.
package crash

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/tests/internal/model"
)

const dir = "/data/store"

// scenario is a workload and the store's options for it.
type scenario struct {
	name     string
	workload model.Workload
	ops      int
	options  []walstore.Option
	// writeOnly says that appends to plain logs are not yet durable.
	writeOnly bool
	// idleEvery is how many operations come between two pauses, in which the
	// store packs its entries and gives back room. It needs a simulated clock.
	idleEvery int
}

// idleTime is long enough for a store to take itself for idle.
const idleTime = 8 * time.Second

var scenarios = []scenario{
	{name: "raft", ops: 120, workload: model.Workload{Logs: []string{"raft"}, MaxValue: 20 << 10, MaxEntries: 25},
		options: []walstore.Option{walstore.WithSegmentSize(16 << 10)}},
	{name: "many logs", ops: 150, workload: model.Workload{Logs: []string{"raft-1", "events", "raft-2", "kept", "idle"}, MaxValue: 9 << 10, MaxEntries: 12, PurgeOdds: 50},
		options: []walstore.Option{walstore.WithSegmentSize(32 << 10), walstore.WithCompression(walstore.LZ4), model.WithKey("a")}},
	{name: "write-only", ops: 120, writeOnly: true, workload: model.Workload{Logs: []string{"events", "kept", "raft"}, MaxValue: 9 << 10, MaxEntries: 20, PurgeOdds: 50},
		options: []walstore.Option{walstore.WithSegmentSize(48 << 10), walstore.WithSegmentAge(40 * time.Millisecond),
			walstore.WithDurability(walstore.WriteOnly), walstore.WithSyncEvery(24<<10, 20*time.Millisecond)}},
	{name: "growing segment", ops: 60, workload: model.Workload{Logs: []string{"raft", "events"}, MaxValue: 9 << 10, MaxEntries: 20},
		options: []walstore.Option{walstore.WithSegmentSize(256 << 10), walstore.PagePerHeader(), walstore.WithDurability(walstore.Fsync), model.WithKey("a")}},
	{name: "fragments", ops: 25, workload: model.Workload{Logs: []string{"raft"}, MaxValue: 2500 << 10, MaxEntries: 6, PurgeOdds: 12},
		options: []walstore.Option{walstore.WithSegmentSize(1536 << 10), walstore.WithCompression(walstore.Zstd)}},
}

// shortened returns the scenario with fewer operations under -short, which is
// how the race detector runs it.
func (sc scenario) shortened() scenario {
	if testing.Short() {
		sc.ops /= 3
	}
	return sc
}

func (sc scenario) open(fsys *simfs.FS, extra ...walstore.Option) (*model.Driver, error) {
	return model.Open(dir, slices.Concat(sc.options, extra, []walstore.Option{walstore.WithFS(fsys)})...)
}

// run drives one store through a scenario and crashes copies of its disk.
type run struct {
	scenario
	fs *simfs.FS
	// fault, if set, decides whether a call fails.
	fault func(op simfs.Op, path string) error

	mu  sync.Mutex
	rng *rand.Rand
	// allowed is the states that a crash may leave now.
	allowed []model.State
	current model.Op
	states  int
	purges  int
	calls   map[string]int
	stats   walstore.Stats
	err     error
}

func newRun(sc scenario, seed uint64) *run {
	r := &run{
		scenario: sc, fs: simfs.New(), rng: rand.New(rand.NewPCG(seed, 1)),
		allowed: []model.State{{}}, calls: make(map[string]int),
	}
	r.fs.SetHook(r.before)
	return r
}

// fileKind names a file without its number.
func fileKind(path string) string {
	if strings.HasSuffix(path, ".snap") {
		return "snap"
	}
	return strings.Trim(filepath.Base(path), "0123456789-.")
}

// before is the hook: it crashes the disk as it is before each call that can change it.
func (r *run) before(op simfs.Op, path string) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if op != simfs.Read {
		r.calls[string(op)+" "+fileKind(path)]++
		r.crash(fmt.Sprintf("before %s of %s", op, path))
	}
	if r.fault != nil {
		return r.fault(op, path)
	}
	return nil
}

func (r *run) crash(when string) {
	if r.err != nil {
		return
	}
	frozen := r.fs.Kill()
	frozen.SetCapacity(0)
	err := r.recover(frozen.PowerCut(r.rng), r.allowed, r.rng.IntN(40) == 0)
	if err == nil && r.rng.IntN(20) == 0 {
		err = r.recover(frozen, r.allowed, true)
	}
	if err != nil {
		r.err = fmt.Errorf("crash %s during %q: %w", when, r.current, err)
	}
}

// recover opens a crashed disk and checks what it holds. With again set, the
// power also fails at every call of that recovery, and of an append after it.
func (r *run) recover(fsys *simfs.FS, allowed []model.State, again bool) error {
	r.states++
	var mu sync.Mutex
	type image struct {
		fs      *simfs.FS
		allowed []model.State
	}
	var images []image
	allow := func(states ...model.State) {
		mu.Lock()
		defer mu.Unlock()
		allowed = states
	}
	refused := refusedByReleases(fsys)
	if again {
		fsys.SetHook(func(op simfs.Op, _ string) error {
			mu.Lock()
			defer mu.Unlock()
			if op != simfs.Read && op != simfs.Open {
				images = append(images, image{fsys.Kill(), allowed})
			}
			return nil
		})
	}
	var keys []walstore.Option
	if r.workload.RekeyOdds > 0 {
		keys = append(keys, model.WithKey("a"))
	}
	d, err := r.open(fsys, keys...)
	if err != nil {
		return err
	}
	found, err := match(d, allowed)
	if err == nil {
		err = noPartialFile(fsys, found)
	}
	if err == nil && countSnapshots(found) > 0 && !refused {
		err = errors.New("a release that ignores snapshots would have opened the store")
	}
	if err == nil && again {
		// What recovery served must itself survive.
		for _, op := range []model.Op{{Kind: model.Create, Log: "raft-after"}, {Kind: model.Append, Log: "raft-after", Entries: []walstore.Entry{{Index: 1, Value: make([]byte, 5000)}}}} {
			allow(found, found.Apply(op))
			err, found = errors.Join(err, d.Do(op)), found.Apply(op)
		}
		allow(found)
	}
	if err = errors.Join(err, d.Close()); err != nil {
		return err
	}
	for _, im := range images {
		if err := r.recover(im.fs.PowerCut(r.rng), im.allowed, false); err != nil {
			return fmt.Errorf("second crash: %w", err)
		}
	}
	return nil
}

// match returns the newest of the states that the store agrees with.
func match(d *model.Driver, allowed []model.State) (model.State, error) {
	got, err := d.Read()
	if err != nil {
		return nil, err
	}
	for _, state := range slices.Backward(allowed) {
		diff := state.Diff(got)
		if diff == nil {
			return state, nil
		}
		err = errors.Join(err, diff)
	}
	return nil, err
}

// allow sets the states that a crash may leave, or with add extends them.
func (r *run) allow(op model.Op, add bool, state model.State) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !add {
		r.allowed = nil
	}
	r.current, r.allowed = op, append(slices.Clip(r.allowed), state)
	if !add {
		r.crash("after it returned")
	}
}

// play runs the scenario and returns the first violation.
func (r *run) play(seed uint64) error {
	rng, state := rand.New(rand.NewPCG(seed, 2)), model.State{}
	var written writtenData
	d, err := r.open(r.fs)
	defer func() { _ = d.Close() }()
	if err != nil {
		state, err = r.afterFailure(d, model.Op{Kind: model.Reopen}, state, err)
	}
	for i := 0; i < r.ops && err == nil; i++ {
		if r.idleEvery > 0 && i%r.idleEvery == r.idleEvery-1 {
			time.Sleep(idleTime)
		}
		op := r.workload.Next(rng, state)
		if op.Kind == model.Reopen {
			r.addStats(d)
		}
		next := state.Apply(op)
		r.allow(op, true, next)
		written.add(op)
		if err = d.Do(op); err != nil {
			state, err = r.afterFailure(d, op, state, err)
			continue
		}
		if op.Kind == model.Purge {
			r.purges++
			err = written.checkErased(state, r.fs, r.fs.PowerCut(rand.New(rand.NewPCG(seed, uint64(i)))))
		}
		// A deletion of nothing writes nothing, and so need not sync.
		nothing := op.Kind == model.Delete && len(state[op.Log].Entries) == len(next[op.Log].Entries)
		nothing = nothing || op.Kind == model.CancelSnapshot
		state = next
		if !nothing && (!r.writeOnly || op.Kind != model.Append || model.IsRaft(op.Log)) {
			r.allow(op, false, state)
		}
	}
	if err == nil {
		r.addStats(d)
		_, err = match(d, []model.State{state})
		if r.fault != nil && errors.Is(err, errInjected) {
			err = nil
		}
	}
	_ = d.Close()
	return errors.Join(err, r.err)
}

func (r *run) addStats(d *model.Driver) {
	st := d.Store.Stats()
	r.stats.Rotations += st.Rotations
	r.stats.SegmentsReused += st.SegmentsReused
	r.stats.EntriesMoved += st.EntriesMoved
}

var errInjected = errors.New("injected fault")

// afterFailure checks what a failed operation left, reopens the store if it
// asks for that, and returns the state to go on from.
func (r *run) afterFailure(d *model.Driver, op model.Op, before model.State, failure error) (model.State, error) {
	if !errors.Is(failure, errInjected) && !errors.Is(failure, walstore.ErrNoSpace) {
		return nil, fmt.Errorf("%v: %w", op, failure)
	}
	allowed := []model.State{before, before.Apply(op)}
	reopen := op.Kind == model.Reopen || errors.Is(failure, walstore.ErrFailed) || errors.Is(d.Store.Err(), walstore.ErrFailed)
	switch {
	case reopen:
		r.mu.Lock()
		allowed = r.allowed
		r.mu.Unlock()
	case op.Kind == model.Append:
		allowed = allowed[:1]
	}
	for tries := 0; reopen; tries++ {
		err := d.Do(model.Op{Kind: model.Reopen})
		reopen = d.Store == nil
		if reopen && (tries > 50 || errors.Is(err, walstore.ErrCorrupt)) {
			return nil, fmt.Errorf("reopen after %v failed with %w: %w", op, failure, err)
		}
	}
	for {
		state, err := match(d, allowed)
		if err == nil {
			r.allow(op, true, state)
			return state, nil
		} else if !errors.Is(err, errInjected) {
			return nil, fmt.Errorf("after %v failed with %w: %w", op, failure, err)
		}
	}
}
