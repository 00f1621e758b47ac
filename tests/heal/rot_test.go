package heal

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/sample"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
	"github.com/walstore/walstore/tests/internal/model"
)

// history is a stopped store with a log as raft would have written it.
type history struct {
	disk    *simfs.FS
	entries map[uint64]format.Entry
	vote    string
	// keys is empty, or the option with the key of an encrypted store.
	keys []walstore.Option
}

// histories returns the same store after a clean close and after a crash.
func histories(t *testing.T, seed uint64, keys ...walstore.Option) (closed, crashed history) {
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		rng := rand.New(rand.NewPCG(seed, 0))
		h := history{disk: simfs.New(), entries: make(map[uint64]format.Entry), keys: keys}
		store, log := openOwned(t, h.disk, append(keys, walstore.WithSegmentSize(256<<10))...)
		first, next, term := uint64(1), uint64(1), uint64(1)
		forget := func(from, to uint64) {
			expect.OK(log.DeleteRange(from, to))
			maps.DeleteFunc(h.entries, func(index uint64, _ format.Entry) bool { return index >= from && index <= to })
		}
		for step := range 130 {
			switch step % 50 {
			case 0:
				term++
				h.vote = fmt.Sprint("vote ", term)
				expect.OK(log.Set([]byte("vote"), []byte(h.vote)))
				next -= min(2, next-first)
				forget(next, math.MaxUint64)
			case 35:
				first += 10
				forget(0, first-1)
			}
			var batch []format.Entry
			for range 1 + rng.IntN(2)*rng.IntN(8) {
				e := format.Entry{Index: next, Term: term, Time: time.Now(), Value: sample.Value(next+term<<12, 1+rng.IntN(1500))}
				batch, h.entries[next] = append(batch, e), e
				next++
			}
			expect.OK(log.Append(batch, engine.AppendOptions{}))
			time.Sleep(10 * time.Millisecond)
		}
		time.Sleep(time.Second)
		closed, crashed = h, h
		crashed.disk = h.disk.Kill()
		expect.OK(store.Close())
	})
	return closed, crashed
}

func tryOwned(disk *simfs.FS, opts ...walstore.Option) (*walstore.Store, engine.Owned, error) {
	store, err := walstore.Open("/s", append(opts, walstore.WithFS(disk), walstore.WithLogger(hclog.NewNullLogger()))...)
	if err != nil {
		return nil, nil, err
	}
	return store, expect.Must(engine.Own(store, "raft", format.Raft)), nil
}

func openOwned(t *testing.T, disk *simfs.FS, opts ...walstore.Option) (*walstore.Store, engine.Owned) {
	store, log, err := tryOwned(disk, opts...)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = store.Close() })
	return store, log
}

// lend is a peer that has every entry.
func (h history) lend(request engine.HealRequest) error {
	for i, wanted := range request.Wanted {
		if e, ok := h.entries[wanted.Index]; (!ok || !request.Offer(e)) && i == 0 {
			return errors.New("no copy")
		}
	}
	return nil
}

// differs returns how a log is not the history. With damaged set, an entry may fail under its term.
func (h history) differs(log engine.Owned, damaged bool) error {
	indexes := slices.Sorted(maps.Keys(h.entries))
	first, last, _, _ := log.Bounds()
	if vote, _ := log.Get([]byte("vote")); string(vote) != h.vote || first != indexes[0] || last != indexes[len(indexes)-1] {
		return fmt.Errorf("the log has %d to %d and %q", first, last, vote)
	}
	for _, index := range indexes {
		want := h.entries[index]
		got, err := log.Read(index)
		if damage, ok := format.AsDamage(err); ok && damaged && damage.First == index && damage.Term == want.Term {
			continue
		}
		if err != nil || got.Term != want.Term || got.Fingerprint() != want.Fingerprint() {
			return errors.Join(err, fmt.Errorf("entry %d is wrong", index))
		}
	}
	return nil
}

// injuries yields a copy of the disk for each way of damaging one page that has entries.
func (h history) injuries(rng *rand.Rand, yield func(what string, disk *simfs.FS)) {
	store, _, err := tryOwned(h.disk, walstore.ReadOnly())
	expect.OK(err)
	defer store.Close()
	for c, err := range store.Chunks() {
		expect.OK(err)
		if !slices.ContainsFunc(c.Records, func(r walstore.Record) bool { return r.Status == "live" }) {
			continue
		}
		path := "/s/" + c.File
		for offset := c.Offset; offset < c.Offset+int64(c.Pages)*4096; offset += 4096 {
			for _, kind := range []string{"flipped", "zeroed", "unreadable"} {
				disk, data := h.disk.Kill(), h.disk.Contents(path)
				page := data[offset:][:4096]
				switch kind {
				case "flipped":
					page[rng.IntN(len(bytes.TrimRight(page, "\x00")))] ^= 1 << rng.IntN(8)
				case "zeroed":
					clear(page)
				}
				disk.Replace(path, data)
				if kind == "unreadable" {
					disk.BreakSector(path, offset)
				}
				yield(fmt.Sprint(c.File, " at ", offset, " ", kind), disk)
			}
		}
	}
}

// heals reports whether a damaged disk opens, and requires that it then becomes whole.
func (h history) heals(t *testing.T, what string, disk *simfs.FS) (opened bool) {
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		store, log, err := tryOwned(disk, append(h.keys, walstore.TolerateDamage())...)
		if err != nil {
			expect.Is(t, err, walstore.ErrCorrupt)
			return
		}
		defer store.Close()
		opened = true
		if err := h.differs(log, true); err != nil {
			t.Fatalf("%s, before healing: %v", what, err)
		}
		log.SetHealer(h.lend)
		time.Sleep(5 * time.Second)
		log.SetHealer(nil)
		if err := h.differs(log, false); err != nil || !sound(disk) {
			t.Fatalf("%s, after healing: %v; sound: %v", what, err, sound(disk))
		}
	})
	return opened
}

func TestDamageToOnePageHeals(t *testing.T) {
	defer expect.Recover(t)
	closed, crashed := histories(t, 1)
	encryptedClosed, encryptedCrashed := histories(t, 1, model.WithKey("a"))
	for _, tc := range []struct {
		name    string
		history history
		percent int
	}{{"a clean close", closed, 99}, {"a crash", crashed, 95}, {"a clean close with a key", encryptedClosed, 99}, {"a crash with a key", encryptedCrashed, 95}} {
		tried, healed := 0, 0
		rng := rand.New(rand.NewPCG(1, 1))
		tc.history.injuries(rng, func(what string, disk *simfs.FS) {
			if testing.Short() && rng.IntN(8) > 0 {
				return
			}
			// In a full run, the stores with and without a key each take half of the injuries.
			if !testing.Short() && rng.IntN(2) == len(tc.history.keys) {
				return
			}
			tried++
			if tc.history.heals(t, what, disk) {
				healed++
			}
		})
		t.Logf("after %s, %d of %d injuries heal", tc.name, healed, tried)
		expect.Equal(t, 100*healed >= tc.percent*tried && tried > 0, true)
	}
}

func TestDamageWithoutAnIndexHeals(t *testing.T) {
	defer expect.Recover(t)
	h, _ := histories(t, 2)
	for _, name := range expect.Must(h.disk.List("/s")) {
		if strings.HasSuffix(name, ".idx") {
			h.disk.Replace("/s/"+name, nil)
		}
	}
	tried, healed := 0, 0
	rng := rand.New(rand.NewPCG(2, 1))
	h.injuries(rng, func(what string, disk *simfs.FS) {
		if rng.IntN(4) == 0 {
			tried++
			if h.heals(t, what, disk) {
				healed++
			}
		}
	})
	t.Logf("%d of %d injuries heal", healed, tried)
	expect.Equal(t, 100*healed >= 90*tried, true)
}

func TestDamageThatMayHideAVoteOrADeletionIsRefused(t *testing.T) {
	defer expect.Recover(t)
	for name, change := range map[string]func(log engine.Owned) error{
		"vote":   func(log engine.Owned) error { return log.Set([]byte("vote"), []byte("b")) },
		"prefix": func(log engine.Owned) error { return log.DeleteRange(1, 2) },
		"suffix": func(log engine.Owned) error { return log.DeleteRange(5, 5) },
		"term": func(log engine.Owned) error {
			return log.Append([]format.Entry{{Index: 6, Term: 1}}, engine.AppendOptions{})
		},
	} {
		synctest.Test(t, func(t *testing.T) {
			defer expect.Recover(t)
			disk := simfs.New()
			_, log := openOwned(t, disk)
			add := func(term uint64) uint64 {
				_, last, _, _ := log.Bounds()
				expect.OK(log.Append([]format.Entry{{Index: last + 1, Term: term}}, engine.AppendOptions{}))
				return format.ID(expect.Must(log.Read(last + 1)).ID).Page()
			}
			for range 5 {
				add(1)
			}
			expect.OK(change(log))
			page := add(2)
			time.Sleep(time.Second)
			crashed := disk.Kill()
			simstore.ZeroPage(crashed, page-1)
			if _, _, err := tryOwned(crashed, walstore.TolerateDamage()); !errors.Is(err, walstore.ErrCorrupt) {
				t.Errorf("a hidden %s gave %v", name, err)
			}
		})
	}
}

func TestWithoutTheOptionOpenStillRefuses(t *testing.T) {
	defer expect.Recover(t)
	_, h := histories(t, 3)
	spoil(h.disk, h.entries[slices.Max(slices.Collect(maps.Keys(h.entries)))].Value)
	_, _, err := tryOwned(h.disk)
	expect.Is(t, err, walstore.ErrCorrupt)
	expect.Equal(t, h.heals(t, "the last entry", h.disk), true)
}

func TestCopyThatFailsTheStoredChecksumIsNotTaken(t *testing.T) {
	defer expect.Recover(t)
	h, _ := histories(t, 4)
	want := h.entries[60]
	spoil(h.disk, want.Value)
	_, log := openOwned(t, h.disk, walstore.WithScrubRate(0))
	log.SetHealer(func(request engine.HealRequest) error {
		for _, change := range []func(*format.Entry){
			func(e *format.Entry) { e.Term++ }, func(e *format.Entry) { e.Index++ }, func(e *format.Entry) { e.Type++ },
			func(e *format.Entry) { e.Value = sample.Value(1, len(e.Value)) }, func(e *format.Entry) { e.Value = append(slices.Clip(e.Value), 0) },
			func(e *format.Entry) { e.Time = e.Time.Add(1) },
		} {
			wrong := want
			change(&wrong)
			if request.Offer(wrong) {
				t.Errorf("took %.60v", wrong)
			}
		}
		return h.lend(request)
	})
	expect.OK(h.differs(log, false))
}

func TestFramesHealAndStayFrames(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		want := format.Entry{Index: 1, Term: 1, Frames: true, Value: sample.Frames(5, 4096)}
		h := history{disk: simfs.New(), entries: map[uint64]format.Entry{1: want}}
		store, log := openOwned(t, h.disk)
		expect.OK(errors.Join(log.Append([]format.Entry{want}, engine.AppendOptions{}), store.Close()))
		spoil(h.disk, sample.Value(3, 1024))
		_, log = openOwned(t, h.disk, walstore.WithScrubRate(0))
		log.SetHealer(h.lend)
		page := make([]byte, 1024)
		expect.OK(log.ReadPage(1, expect.Must(log.FrameIDs(1))[3], page))
		expect.Equal(t, bytes.Equal(page, sample.Value(3, 1024)), true)
	})
}

// After a cut, an entry whose read had returned is whole, and any other is whole or still known to be damaged.
func TestHealingSurvivesAPowerCutAtEveryCall(t *testing.T) {
	defer expect.Recover(t)
	closed, crashed := histories(t, 5)
	cuts := 0
	for _, h := range []history{closed, crashed} {
		rng := rand.New(rand.NewPCG(5, 1))
		h.injuries(rng, func(what string, disk *simfs.FS) {
			if rng.IntN(map[bool]int{true: 200, false: 45}[testing.Short()]) > 0 {
				return
			}
			for _, cut := range h.cutsWhileHealing(t, disk, rng) {
				cuts++
				if cut.returned {
					_, log, err := tryOwned(cut.disk, walstore.TolerateDamage(), walstore.ReadOnly())
					expect.OK(err)
					expect.OK(h.differs(log, false))
				}
				if !h.heals(t, what, cut.disk) {
					t.Fatalf("%s: the store does not open after a power cut", what)
				}
			}
		})
	}
	t.Logf("%d power cuts", cuts)
	expect.Equal(t, cuts > 0, true)
}

type cut struct {
	disk *simfs.FS
	// returned says that every entry had been read by then.
	returned bool
}

func (h history) cutsWhileHealing(t *testing.T, disk *simfs.FS, rng *rand.Rand) (cuts []cut) {
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		var mu sync.Mutex
		var returned atomic.Bool
		disk.SetHook(func(op simfs.Op, _ string) error {
			mu.Lock()
			defer mu.Unlock()
			if op != simfs.Read && op != simfs.Open {
				durable := returned.Load()
				cuts = append(cuts, cut{disk.PowerCut(rng), durable})
			}
			return nil
		})
		store, log, err := tryOwned(disk, walstore.TolerateDamage())
		if err != nil {
			return
		}
		log.SetHealer(h.lend)
		expect.OK(h.differs(log, false))
		returned.Store(true)
		time.Sleep(3 * time.Second)
		expect.OK(store.Close())
	})
	return cuts
}
