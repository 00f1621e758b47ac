package crash

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
	"github.com/walstore/walstore/recovery"
	"github.com/walstore/walstore/tests/internal/model"
)

var (
	smallSnapshots = scenario{name: "snapshots", ops: 45, options: []walstore.Option{walstore.WithSegmentSize(32 << 10)},
		workload: model.Workload{Logs: []string{"raft", "events"}, MaxValue: 5 << 10, MaxEntries: 12, MaxSnapshot: 20 << 10, PurgeOdds: 20}}
	// These have three stripes, so they are written in the background and synced on the way.
	largeSnapshots = scenario{name: "large snapshots", ops: 12, options: []walstore.Option{model.WithKey("a")},
		workload: model.Workload{Logs: []string{"raft"}, MaxValue: 100, MaxEntries: 12, MinSnapshot: 8 << 20, MaxSnapshot: 8<<20 + 5000}}
)

func snapshotFiles(fsys *simfs.FS) []string {
	return slices.DeleteFunc(expect.Must(fsys.List(dir)), func(name string) bool { return !format.IsSnapshotFile(name) })
}

func countSnapshots(state model.State) (count int) {
	for _, log := range state {
		count += len(log.Snapshots)
	}
	return count
}

// noPartialFile requires that a disk has no more snapshot files than the state has snapshots.
func noPartialFile(fsys *simfs.FS, state model.State) error {
	if files := snapshotFiles(fsys); len(files) != countSnapshots(state) {
		return fmt.Errorf("%d snapshots have the files %v", countSnapshots(state), files)
	}
	return nil
}

// refusedByReleases reports whether an intact tail mark has the version that releases without snapshots refuse.
func refusedByReleases(fsys *simfs.FS) bool {
	copies, _ := disk.Dir{FS: fsys, Path: dir}.ReadMarks()
	return slices.ContainsFunc(copies[:], func(c disk.MarkCopy) bool { return c.Mark != nil && c.Mark.Snapshots })
}

func TestPowerCutsLeaveEachSnapshotWholeOrAbsent(t *testing.T) {
	defer expect.Recover(t)
	for seed := *firstSeed; seed <= *firstSeed+uint64(*crashStates/20000); seed++ {
		for _, sc := range []scenario{smallSnapshots, largeSnapshots} {
			r := newRun(sc.shortened(), seed)
			if err := r.play(seed); err != nil {
				t.Fatalf("%s, seed %d: %v", sc.name, seed, err)
			}
			t.Logf("%s: %d crash states, %d writes and %d removals of snapshot files", sc.name, r.states, r.calls["write snap"], r.calls["remove snap"])
			if seed == 1 && !testing.Short() && r.calls["write snap"] < 3 {
				t.Errorf("%s missed the snapshots: %v", sc.name, r.calls)
			}
		}
	}
}

func TestSuiteCatchesASnapshotThatIsNotDurable(t *testing.T) {
	for _, skipped := range []simfs.Op{simfs.Sync, simfs.SyncDir} {
		t.Run(string(skipped), func(t *testing.T) {
			defer expect.Recover(t)
			r, nameUnsynced := newRun(smallSnapshots, 1), false
			r.fault = func(op simfs.Op, path string) error {
				ofSnapshot := fileKind(path) == "snap" || op == simfs.SyncDir && nameUnsynced
				if ofSnapshot {
					nameUnsynced = op == simfs.Sync
				}
				if ofSnapshot && op == skipped {
					return simfs.ErrSkip
				}
				return nil
			}
			err := r.play(1)
			expect.Is(t, err, walstore.ErrCorrupt)
			expect.Equal(t, strings.Contains(err.Error(), ".snap"), true)
		})
	}
}

func TestSuiteCatchesAPartialFileAndALostSnapshot(t *testing.T) {
	defer expect.Recover(t)
	fsys := simfs.New()
	d, state := withOneSnapshot(fsys)
	defer d.Close()
	expect.OK(noPartialFile(fsys, state))
	fsys.Replace(filepath.Join(dir, format.Snapshot{}.FileName()), []byte("partial"))
	expect.Equal(t, noPartialFile(fsys, state) != nil, true)
	expect.OK(d.Do(model.Op{Kind: model.RemoveSnapshot, Log: "raft"}))
	_, err := match(d, []model.State{state})
	expect.Equal(t, err != nil, true)
}

func withOneSnapshot(fsys *simfs.FS) (*model.Driver, model.State) {
	d, state := expect.Must(smallSnapshots.open(fsys)), model.State{}
	for _, op := range []model.Op{{Kind: model.Create, Log: "raft"}, {Kind: model.SaveSnapshot, Log: "raft", Snapshot: model.Snapshot{Index: 1, Data: []byte("old")}}} {
		expect.OK(d.Do(op))
		state = state.Apply(op)
	}
	return d, state
}

// Each call of an operation fails in turn: alone, and with all calls after it.
func TestEveryFailingCallLeavesASnapshotWholeOrAbsent(t *testing.T) {
	defer expect.Recover(t)
	large := model.Snapshot{Index: 2, Data: bytes.Repeat([]byte("new"), 2800<<10)}
	failures := 0
	for _, op := range []model.Op{{Kind: model.SaveSnapshot, Log: "raft", Snapshot: large}, {Kind: model.RemoveSnapshot, Log: "raft"}, {Kind: model.Drop, Log: "raft"}} {
		for _, burst := range []int{1, 1000} {
			for first, reached := 0, true; reached; first++ {
				synctest.Test(t, func(t *testing.T) {
					defer expect.Recover(t)
					var err error
					if reached, err = failCalls(op, first, burst); err != nil {
						t.Fatalf("%v, with %d calls failing from call %d: %v", op, burst, first, err)
					}
				})
				failures++
			}
		}
	}
	t.Logf("%d runs", failures)
}

// failCalls fails some calls of an operation, and checks the disk after a power cut and
// the store once its disk works again. It reports whether the operation made that many calls.
func failCalls(op model.Op, first, burst int) (reached bool, err error) {
	fsys := simfs.New()
	d, before := withOneSnapshot(fsys)
	defer func() { _ = d.Close() }()
	simstore.Settle()
	r := newRun(smallSnapshots, uint64(first))
	calls := 0
	fsys.SetHook(func(simfs.Op, string) error {
		r.mu.Lock()
		defer r.mu.Unlock()
		calls++
		if calls > first && calls <= first+burst {
			return errInjected
		}
		return nil
	})
	allowed := []model.State{before.Apply(op)}
	if err := d.Do(op); errors.Is(err, errInjected) {
		allowed = append(allowed, before)
	} else if err != nil {
		return false, err
	}
	fsys.SetHook(func(simfs.Op, string) error { return nil })
	synctest.Wait()
	if err := r.recover(fsys.Kill().PowerCut(r.rng), allowed, false); err != nil {
		return false, fmt.Errorf("after a power cut: %w", err)
	}
	simstore.Settle()
	if errors.Is(d.Store.Err(), walstore.ErrFailed) {
		// Closing a store that has failed returns that failure.
		_ = d.Do(model.Op{Kind: model.Reopen})
	}
	state, err := match(d, allowed)
	if err != nil {
		return false, err
	}
	return calls > first, errors.Join(noPartialFile(fsys, state), d.Do(model.Op{Kind: model.Set, Log: "raft", Key: "vote"}))
}

// checkSnapshotRot checks what follows from damage to one snapshot's file. If its parity
// covers the damage nothing is lost, and otherwise that snapshot alone.
func (v stoppedStore) checkSnapshotRot(fsys *simfs.FS, mendable bool) error {
	report, err := recovery.Check(dir, recovery.WithFS(fsys))
	if err != nil || len(report.Damage) != 1 {
		return fmt.Errorf("check does not report one damaged file: %+v, %w", report, err)
	}
	opened := fsys.Kill()
	damage, err := v.checkOpen(opened)
	if err != nil || (damage == nil) != mendable {
		return fmt.Errorf("reading gives %w, %w", damage, err)
	}
	if after, err := recovery.Check(dir, recovery.WithFS(opened)); err != nil || after.Sound() != mendable {
		return fmt.Errorf("check after reading: %+v, %w", after, err)
	}
	path := report.Damage[0].File
	input := fsys.Contents(path)
	repaired, err := recovery.Repair(dir, recovery.WithFS(fsys))
	if err != nil {
		return err
	}
	if !bytes.Equal(fsys.Contents(filepath.Join(repaired.Quarantine, filepath.Base(path))), input) {
		return errors.New("the quarantine does not have the damaged file")
	}
	if !mendable {
		at := slices.IndexFunc(report.Snapshots, func(s recovery.Snapshot) bool { return s.Lost })
		name := report.Snapshots[at].Log
		newest := slices.IndexFunc(report.Snapshots, func(s recovery.Snapshot) bool { return s.Log == name })
		v.allowed = slices.Clone(v.allowed)
		for i, state := range v.allowed {
			state, log := state.Apply(model.Op{Kind: model.Create, Log: name}), state[name]
			log.Snapshots = slices.Delete(slices.Clone(log.Snapshots), at-newest, at-newest+1)
			state[name], v.allowed[i] = log, state
		}
	}
	return v.checkRepair(fsys, repaired)
}

// storesWithSnapshots has plain logs only, since a repair can always make those sound.
func storesWithSnapshots(t *testing.T) []stoppedStore {
	sc := smallSnapshots
	sc.ops, sc.workload.Logs = 50, []string{"events", "orders"}
	all := stoppedStoresOf(t, sc)
	if len(snapshotFiles(all[0].fs)) == 0 {
		t.Skip("this seed leaves no snapshot")
	}
	return all
}

// badPages counts the pages in which a damaged file differs from the original.
func badPages(original, damaged []byte) (count int) {
	for at := 0; at < len(original); at += format.PageSize {
		end := at + format.PageSize
		if end > len(damaged) || !bytes.Equal(original[at:end], damaged[at:end]) {
			count++
		}
	}
	return count
}

func TestRotInAStoreWithSnapshots(t *testing.T) {
	defer expect.Recover(t)
	rng, outcomes := rand.New(rand.NewPCG(*firstSeed, 8)), map[string]int{}
	for _, v := range storesWithSnapshots(t)[1:] {
		for what, fsys := range v.corruptions(rng) {
			bad := 0
			for _, name := range snapshotFiles(v.fs) {
				bad += badPages(v.fs.Contents(filepath.Join(dir, name)), fsys.Contents(filepath.Join(dir, name)))
			}
			var err error
			switch {
			case bad > 0:
				// Files this small have one parity page.
				outcomes[map[bool]string{true: "mended", false: "lost"}[bad == 1]]++
				err = v.checkSnapshotRot(fsys, bad == 1)
			case !testing.Short() && rng.IntN(5) == 0:
				outcomes["other files"]++
				_, err = v.checkOpen(fsys.Kill())
				err = errors.Join(err, v.checkRepair(fsys, new(recovery.Report)))
			}
			if err != nil {
				t.Fatalf("%s: %v", what, err)
			}
		}
	}
	t.Log(outcomes)
	if outcomes["mended"] == 0 || outcomes["lost"] == 0 {
		t.Error("the corruptions prove nothing")
	}
}

func TestRotSuiteCatchesAWrongOutcomeForASnapshot(t *testing.T) {
	defer expect.Recover(t)
	v := storesWithSnapshots(t)[2]
	path := filepath.Join(dir, snapshotFiles(v.fs)[0])
	undamaged, flipped, emptied := v.fs.Kill(), v.fs.Kill(), v.fs.Kill()
	flipped.Rot(path, 100)
	emptied.Replace(path, []byte{})
	for what, err := range map[string]error{
		"damage that check overlooks":     v.checkSnapshotRot(undamaged, true),
		"a loss that parity should cover": v.checkSnapshotRot(emptied, true),
		"a loss that is not noticed":      v.checkSnapshotRot(flipped, false),
	} {
		if err == nil {
			t.Errorf("the check passed %s", what)
		}
	}
}
