package crash

import (
	"bytes"
	"errors"
	"fmt"
	"iter"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/recovery"
	"github.com/walstore/walstore/tests/internal/model"
)

// stoppedStore is a stopped store and what it may hold.
type stoppedStore struct {
	scenario
	name string
	fs   *simfs.FS
	// allowed is the final state, and after a kill also the one before it:
	// damage to the very last commit cannot be told from a torn write.
	allowed []model.State
	closed  bool
	records []placed
}

// stoppedStores returns stores after a clean close, and after a kill that came before
// the tail mark could follow the last commits.
func stoppedStores(t *testing.T) []stoppedStore { return stoppedStoresOf(t, scenarios[:2]...) }

func stoppedStoresOf(t *testing.T, scenarios ...scenario) (all []stoppedStore) {
	for _, sc := range scenarios {
		synctest.Test(t, func(t *testing.T) {
			defer expect.Recover(t)
			disk, rng, state := simfs.New(), rand.New(rand.NewPCG(*firstSeed, 5)), model.State{}
			d := expect.Must(sc.open(disk))
			do := func(op model.Op) {
				expect.OK(d.Do(op))
				state = state.Apply(op)
				synctest.Wait()
			}
			for range sc.ops / 2 {
				do(sc.workload.Next(rng, state))
			}
			name := sc.workload.Logs[0]
			do(model.Op{Kind: model.Create, Log: name})
			do(model.Op{Kind: model.Set, Log: name, Key: "vote", Value: "last"})
			all = append(all, stoppedStore{scenario: sc, name: sc.name + ", killed after a vote", fs: disk.Kill(), allowed: []model.State{state}})
			var before model.State
			for range 11 {
				_, last := state[name].Bounds()
				before = state
				do(model.Op{Kind: model.Append, Log: name, Entries: []walstore.Entry{{Index: last + 1, Value: []byte("some text")}}})
			}
			all = append(all, stoppedStore{scenario: sc, name: sc.name + ", killed", fs: disk.Kill(), allowed: []model.State{before, state}})
			expect.OK(d.Close())
			all = append(all, stoppedStore{scenario: sc, name: sc.name + ", closed", fs: disk, allowed: []model.State{state}, closed: true})
		})
	}
	for i := range all {
		all[i].records = layout(all[i].fs)
	}
	return all
}

// corruptions yields a copy of the disk for each way of damaging one file.
func (v stoppedStore) corruptions(rng *rand.Rand) iter.Seq2[string, *simfs.FS] {
	return func(yield func(string, *simfs.FS) bool) {
		for _, name := range expect.Must(v.fs.List(dir)) {
			path := filepath.Join(dir, name)
			data := v.fs.Contents(path)
			type corruption struct {
				what string
				data []byte
			}
			list := []corruption{{"removed", nil}, {"zeroed", make([]byte, len(data))}, {"emptied", []byte{}}, {"halved", data[:len(data)/2]}}
			for start := 0; start < len(data); start += 4096 {
				page := data[start:min(start+4096, len(data))]
				used := len(bytes.TrimRight(page, "\x00"))
				for _, at := range []int{rng.IntN(min(len(page), 150)), rng.IntN(max(used, 1))} {
					flipped := slices.Clone(data)
					flipped[start+at] ^= 1 << rng.IntN(8)
					list = append(list, corruption{fmt.Sprint("bit flipped at ", start+at), flipped})
				}
				if used > 0 {
					zeroed := slices.Clone(data)
					clear(zeroed[start:][:len(page)])
					list = append(list, corruption{fmt.Sprint("page zeroed at ", start), zeroed}, corruption{fmt.Sprint("cut at ", start), data[:start]})
				}
			}
			for _, in := range list {
				disk := v.fs.Kill()
				disk.Replace(path, in.data)
				if !yield(fmt.Sprintf("%s: %s %s", v.name, name, in.what), disk) {
					return
				}
			}
		}
	}
}

// snapshot returns the contents of the store's files.
func snapshot(disk *simfs.FS) string {
	var b strings.Builder
	for _, name := range expect.Must(disk.List(dir)) {
		b.WriteString(name)
		b.Write(disk.Contents(filepath.Join(dir, name)))
	}
	return b.String()
}

// checkOpen opens a damaged disk, and returns the ErrCorrupt that it gives, or nil if
// it gives the right data. Anything else is a failure.
func (v stoppedStore) checkOpen(disk *simfs.FS) (damage *walstore.CorruptError, failure error) {
	before := snapshot(disk)
	d, err := v.open(disk)
	if err == nil {
		defer d.Close()
		_, err = match(d, v.allowed)
	} else if snapshot(disk) != before {
		return nil, errors.New("a refused Open changed the files")
	}
	damage, _ = errors.AsType[*walstore.CorruptError](err)
	switch {
	case damage == nil:
		return nil, err
	case damage.File == "" || damage.First > damage.Last:
		return nil, fmt.Errorf("error does not locate the damage: %w", err)
	}
	return damage, nil
}

// checkRepair repairs a disk and checks that only the reported entries went.
// earlier lists the cuts of an interrupted attempt.
func (v stoppedStore) checkRepair(disk *simfs.FS, earlier *recovery.Report) error {
	report, err := recovery.Repair(dir, recovery.WithFS(disk))
	if err != nil {
		return err
	}
	if after, err := recovery.Check(dir, recovery.WithFS(disk)); err != nil || !after.Sound() || len(after.Warnings) > 0 {
		return fmt.Errorf("after the repair: %+v, %w", after, err)
	}
	d, err := v.open(disk)
	if err != nil {
		return err
	}
	defer d.Close()
	got, err := d.Read()
	if err != nil {
		return err
	}
	cuts, unsure := slices.Concat(report.Cuts, earlier.Cuts), report.StateUnsure || earlier.StateUnsure
	for _, state := range v.allowed {
		if err = afterCuts(state, got, cuts, unsure); err == nil {
			return d.Do(model.Op{Kind: model.Set, Log: "raft-after", Key: "k"})
		}
	}
	return fmt.Errorf("%w, with cuts %v", err, cuts)
}

// afterCuts checks that got has all of want below the cuts, and its state.
func afterCuts(want, got model.State, cuts []recovery.Cut, unsure bool) error {
	for name, log := range want {
		found, exists := got[name]
		if !exists && unsure {
			continue
		}
		for _, cut := range cuts {
			if cut.Log == name {
				log = want.Apply(model.Op{Kind: model.Delete, Log: name, First: cut.First, Last: 1<<64 - 1})[name]
				// A deletion may have been lost along with the entries.
				found.Entries = slices.DeleteFunc(slices.Clone(found.Entries), func(e walstore.Entry) bool {
					first, last := log.Bounds()
					return cut.Last > 1<<63 && (e.Index < first || e.Index > last)
				})
				found.Commit = log.Commit
				if log.Retained && len(found.Entries) == 0 {
					log.Entries = nil
				}
			}
		}
		if unsure {
			found.Values, found.Snapshots = log.Values, log.Snapshots
		}
		if err := (model.State{name: log}).Diff(model.State{name: found}); err != nil {
			return err
		}
	}
	return nil
}

func TestRotGivesTheRightDataOrErrCorrupt(t *testing.T) {
	defer expect.Recover(t)
	rng := rand.New(rand.NewPCG(*firstSeed, 6))
	cases, refused, ranged := 0, 0, 0
	for _, v := range stoppedStores(t) {
		for what, disk := range v.corruptions(rng) {
			cases++
			if testing.Short() && cases%10 != 0 {
				continue
			}
			before := snapshot(disk)
			report, err := recovery.Check(dir, recovery.WithFS(disk))
			plan, planErr := recovery.Repair(dir, recovery.WithFS(disk), recovery.DryRun())
			if err != nil || planErr != nil || snapshot(disk) != before {
				t.Fatalf("%s: check or dry run failed or changed the files: %v, %v", what, err, planErr)
			}
			damage, err := v.checkOpen(disk.Kill())
			if err != nil || damage != nil && report.Sound() {
				t.Fatalf("%s: %v; sound by Check: %v", what, errors.Join(err, damage), report.Sound())
			}
			if damage != nil {
				refused++
				if damage.Log != "" {
					ranged++
				}
			}
			if err := v.removesTheLeast(v.mustKeep(disk), plan); err != nil {
				t.Errorf("%s: %v", what, err)
			}
			if err := v.checkRepair(disk, plan); err != nil {
				t.Fatalf("%s: repair: %v", what, err)
			}
		}
	}
	t.Logf("%d corruptions, %d refused, %d of those with an index range", cases, refused, ranged)
	if ranged == 0 || refused == cases {
		t.Error("the corruptions prove nothing")
	}
}

func TestRotSuiteCatchesARepairThatRemovesTooMuch(t *testing.T) {
	defer expect.Recover(t)
	v := stoppedStores(t)[2]
	keep, report := v.mustKeep(v.fs), expect.Must(recovery.Check(dir, recovery.WithFS(v.fs)))
	expect.OK(v.removesTheLeast(keep, report))
	report.Logs[0].Last--
	if v.removesTheLeast(keep, report) == nil {
		t.Fatal("the check passed")
	}
}

func TestRepairCanBeRunAgainAfterAPowerCut(t *testing.T) {
	defer expect.Recover(t)
	rng, states := rand.New(rand.NewPCG(*firstSeed, 7)), 0
	for _, v := range stoppedStores(t) {
		for what, disk := range v.corruptions(rng) {
			if rng.IntN(map[bool]int{true: 300, false: 30}[testing.Short()]) != 0 {
				continue
			}
			var images []*simfs.FS
			disk.SetHook(func(op simfs.Op, _ string) error {
				if op != simfs.Read && op != simfs.Open {
					images = append(images, disk.PowerCut(rng))
				}
				return nil
			})
			first := expect.Must(recovery.Repair(dir, recovery.WithFS(disk)))
			for i, image := range images {
				if err := v.checkRepair(image, first); err != nil {
					t.Fatalf("%s: power cut at call %d: %v", what, i, err)
				}
			}
			states += len(images)
		}
	}
	t.Logf("%d interrupted repairs", states)
	if states == 0 {
		t.Error("no repair was interrupted")
	}
}

func TestOpenOptionsForDamage(t *testing.T) {
	defer expect.Recover(t)
	v := stoppedStores(t)[2]
	name := v.workload.Logs[0]
	var lost int
	for _, file := range slices.Backward(expect.Must(v.fs.List(dir))) {
		path := filepath.Join(dir, file)
		if at := bytes.LastIndex(v.fs.Contents(path), []byte("some text")); at >= 0 && lost == 0 {
			data := v.fs.Contents(path)
			data[at]++
			v.fs.Replace(path, data)
			lost++
		}
	}
	_, err := v.open(v.fs, walstore.VerifyAll())
	expect.Is(t, err, walstore.ErrCorrupt)
	d := expect.Must(v.open(v.fs, walstore.TruncateOnCorruption()))
	defer d.Close()
	damage, _ := errors.AsType[*walstore.CorruptError](err)
	expect.Must(match(d, []model.State{v.allowed[0].Apply(model.Op{Kind: model.Delete, Log: name, First: damage.First, Last: 1 << 60})}))

	// Truncation must not take back a vote.
	v = stoppedStores(t)[0]
	for _, file := range expect.Must(v.fs.List(dir)) {
		path := filepath.Join(dir, file)
		if strings.HasSuffix(file, ".seg") {
			v.fs.Replace(path, bytes.ReplaceAll(v.fs.Contents(path), []byte("last"), []byte("lost")))
		}
	}
	_, err = v.open(v.fs, walstore.TruncateOnCorruption())
	expect.Is(t, err, walstore.ErrCorrupt)
}

func TestSegmentOfAnotherStoreIsRefused(t *testing.T) {
	defer expect.Recover(t)
	ours, theirs := stoppedStores(t)[2], stoppedStores(t)[2]
	swapped := 0
	for _, name := range expect.Must(ours.fs.List(dir)) {
		path, disk := filepath.Join(dir, name), ours.fs.Kill()
		if other := theirs.fs.Contents(path); other != nil {
			disk.Replace(path, other)
			damage, err := ours.checkOpen(disk)
			expect.OK(err)
			if damage != nil && strings.Contains(damage.Reason, "another store") {
				swapped++
			}
		}
	}
	if swapped == 0 {
		t.Error("no swap was noticed")
	}
}
