package raftadapter_test

import (
	"bytes"
	"errors"
	"flag"
	"os"
	"os/exec"
	"reflect"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/raft"
	raftbench "github.com/hashicorp/raft/bench"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/raftadapter"
)

func open(t testing.TB, dir string, opts ...walstore.Option) *raftadapter.Store {
	t.Helper()
	s := expect.Must(raftadapter.Open(dir, opts...))
	t.Cleanup(func() {
		defer expect.Recover(t)
		expect.OK(s.Close())
	})
	return s
}

func logs(first, last uint64) (batch []*raft.Log) {
	for i := first; i <= last; i++ {
		batch = append(batch, &raft.Log{Index: i, Term: 1, Data: bytes.Repeat([]byte{byte(i)}, 500)})
	}
	return batch
}

func bounds(s raft.LogStore) [2]uint64 {
	return [2]uint64{expect.Must(s.FirstIndex()), expect.Must(s.LastIndex())}
}

func TestEmptyStoreAnswersAsRaftExpects(t *testing.T) {
	defer expect.Recover(t)
	s := open(t, t.TempDir())
	expect.Equal(t, bounds(s), [2]uint64{})
	expect.Equal(t, s.GetLog(0, new(raft.Log)), raft.ErrLogNotFound)
	if value, err := s.Get([]byte("k")); value != nil || err.Error() != "not found" {
		t.Errorf("Get gave %v, %v", value, err)
	}
	if n, err := s.GetUint64([]byte("k")); n != 0 || err.Error() != "not found" {
		t.Errorf("GetUint64 gave %v, %v", n, err)
	}
	expect.OK(errors.Join(s.DeleteRange(0, 0), s.StoreLogs(nil), s.Set([]byte("k"), nil)))
	expect.Equal(t, expect.Must(s.Get([]byte("k"))) == nil, true)
	expect.Equal(t, expect.Must(s.GetCommitIndex()), 0)
	expect.Equal(t, s.IsMonotonic(), false)
}

func TestEveryFieldRoundTripsAndNothingIsShared(t *testing.T) {
	defer expect.Recover(t)
	dir := t.TempDir()
	want := func() []*raft.Log {
		return []*raft.Log{
			{Index: 1, Term: 2, Type: raft.LogConfiguration, Data: []byte("data"), Extensions: []byte("ext"), AppendedAt: time.Unix(1e9, 7)},
			{Index: 2},
			{Index: 3, Extensions: []byte{}, AppendedAt: time.Unix(0, 0)},
			{Index: 4, Data: []byte{}},
			{Index: 5, Data: []byte{}, AppendedAt: time.Unix(-3, 999_999_999)},
			{Index: 1<<64 - 1, Term: 1<<64 - 1, Type: 255, AppendedAt: time.Unix(1e11, 0)},
		}
	}
	s, given := open(t, dir), want()
	expect.OK(s.StoreLogs(given))
	expect.Equal(t, reflect.DeepEqual(given, want()), true)
	clear(given[0].Data)
	for range 3 {
		var got raft.Log
		for _, w := range want() {
			expect.OK(s.GetLog(w.Index, &got))
			if !reflect.DeepEqual(&got, w) {
				t.Fatalf("got %+v, want %+v", got, w)
			}
			_ = append(got.Extensions, "overrun"...)
			expect.Equal(t, string(got.Data), string(w.Data))
			clear(got.Data)
			expect.OK(s.GetLog(w.Index, &got))
			expect.Equal(t, string(got.Data), string(w.Data))
		}
		expect.OK(s.Close())
		s = open(t, dir)
	}
}

func TestDeleteRangeClampsAndGapsAreAccepted(t *testing.T) {
	defer expect.Recover(t)
	s := open(t, t.TempDir())
	expect.OK(errors.Join(s.StoreLogs(logs(1, 10)), s.StoreLogs(logs(101, 110))))
	expect.Equal(t, s.GetLog(50, new(raft.Log)), raft.ErrLogNotFound)
	for _, step := range [][4]uint64{
		{0, 0, 1, 110}, {200, 300, 1, 110}, {20, 90, 1, 110}, {5, 2, 1, 110},
		{0, 3, 4, 110}, {109, 999, 4, 108}, {1, 50, 101, 108}, {0, 1<<64 - 1, 0, 0},
	} {
		expect.OK(s.DeleteRange(step[0], step[1]))
		expect.Equal(t, bounds(s), [2]uint64(step[2:]))
	}
	expect.OK(s.StoreLogs(logs(2, 3)))
	expect.Equal(t, bounds(s), [2]uint64{2, 3})
}

func TestBadInputChangesNothing(t *testing.T) {
	defer expect.Recover(t)
	s := open(t, t.TempDir())
	expect.OK(errors.Join(s.StoreLogs(logs(1, 10)), s.Set([]byte("text"), []byte("abc"))))
	before := s.Store().Stats().Commits
	expect.Is(t, s.StoreLogs(append(logs(11, 11), &raft.Log{Index: 12, Data: make([]byte, 64<<20+1)})), walstore.ErrTooLarge)
	expect.Is(t, s.Set(make([]byte, walstore.MaxKeySize+1), nil), walstore.ErrTooLarge)
	expect.Is(t, s.Set([]byte("k"), make([]byte, walstore.MaxValueSize+1)), walstore.ErrTooLarge)
	_, notANumber := s.GetUint64([]byte("text"))
	for _, err := range []error{
		s.StoreLogs(append(logs(11, 11), nil)), s.StoreLog(nil), s.StoreLogs(logs(10, 12)), s.StoreLog(&raft.Log{}),
		s.StoreLogs(append(logs(11, 12), logs(12, 12)...)), s.DeleteRange(4, 6), s.GetLog(1, nil), notANumber,
	} {
		expect.Is(t, err, walstore.ErrInvalid)
	}
	expect.Equal(t, bounds(s), [2]uint64{1, 10})
	expect.Equal(t, s.Store().Stats().Commits, before)
	expect.OK(s.Set(make([]byte, walstore.MaxKeySize), make([]byte, walstore.MaxValueSize)))
	if !testing.Short() {
		var got raft.Log
		expect.OK(errors.Join(s.StoreLog(&raft.Log{Index: 11, Data: make([]byte, 64<<20)}), s.GetLog(11, &got)))
		expect.Equal(t, len(got.Data), 64<<20)
	}
}

func TestCommitIndexPersistsWithTheNextAppend(t *testing.T) {
	defer expect.Recover(t)
	dir := t.TempDir()
	s := open(t, dir)
	reopened := func() uint64 {
		expect.OK(s.Close())
		s = open(t, dir)
		return expect.Must(s.GetCommitIndex())
	}
	expect.OK(s.StageCommitIndex(3))
	expect.Equal(t, reopened(), 0)
	expect.OK(errors.Join(s.StageCommitIndex(3), s.StoreLogs(logs(1, 5)), s.StoreLogs(logs(6, 6))))
	expect.Equal(t, reopened(), 3)
	expect.OK(errors.Join(s.StageCommitIndex(99), s.StoreLogs(logs(7, 8))))
	expect.Equal(t, reopened(), 8)
	expect.OK(errors.Join(s.DeleteRange(6, 8), s.StoreLogs(logs(6, 9))))
	expect.Equal(t, reopened(), 5)
}

func TestRaftsConcurrencyAndReadsAfterClose(t *testing.T) {
	defer expect.Recover(t)
	s := open(t, t.TempDir(), walstore.WithSegmentSize(32<<10), walstore.WithCacheSize(0))
	expect.OK(s.StoreLogs(logs(1, 1)))
	var wg sync.WaitGroup
	var reads atomic.Int64
	untilClosed := func(step func(n uint64) error) {
		wg.Go(func() {
			defer expect.Recover(t)
			for n := uint64(0); ; n++ {
				if err := step(n); err != nil && !errors.Is(err, raft.ErrLogNotFound) {
					if !errors.Is(err, walstore.ErrClosed) {
						t.Error(err)
					}
					return
				}
				time.Sleep(20 * time.Microsecond)
			}
		})
	}
	for range 3 {
		untilClosed(func(n uint64) error {
			var got raft.Log
			first, _ := s.FirstIndex()
			err := s.GetLog(first+n%20, &got)
			if err == nil && reads.Add(1) > 0 && !bytes.Equal(got.Data, logs(got.Index, got.Index)[0].Data) {
				return errors.New("wrong data")
			}
			return err
		})
	}
	untilClosed(func(n uint64) error { return s.SetUint64([]byte("term"), n) })
	untilClosed(func(uint64) error {
		last, _ := s.LastIndex()
		return s.DeleteRange(0, max(last, 200)-200)
	})
	for i := uint64(2); i < 5000; i += 10 {
		expect.OK(s.StoreLogs(logs(i, i+9)))
	}
	expect.OK(s.Close())
	wg.Wait()
	if reads.Load() == 0 {
		t.Error("no read succeeded")
	}
	expect.Is(t, s.StoreLogs(logs(9000, 9000)), walstore.ErrClosed)
}

func TestGroupsAreSeparateAndAlwaysSync(t *testing.T) {
	defer expect.Recover(t)
	store := expect.Must(walstore.Open("/s", walstore.WithFS(simfs.New()), walstore.WithDurability(walstore.WriteOnly)))
	a, b := expect.Must(raftadapter.New(store, "../a")), expect.Must(raftadapter.New(store, "b\x00"))
	before := store.Stats().Syncs
	expect.OK(a.StoreLogs(logs(1, 3)))
	expect.Equal(t, store.Stats().Syncs, before+1)
	expect.OK(a.SetUint64([]byte("term"), 4))
	_, err := b.GetUint64([]byte("term"))
	expect.Is(t, err, raftadapter.ErrKeyNotFound)
	expect.Equal(t, bounds(b), [2]uint64{})

	_, err = raftadapter.New(store, "../a")
	expect.Is(t, err, walstore.ErrLocked)
	expect.Is(t, store.DropLog("../a"), walstore.ErrLocked)
	plain := expect.Must(store.Log("../a"))
	expect.Is(t, plain.SetRetention(walstore.Retention{Bytes: 1}), walstore.ErrInvalid)
	expect.Is(t, plain.DeleteRange(1, 1), walstore.ErrInvalid)
	expect.Must(store.OpenLog("events"))
	_, err = raftadapter.New(store, "events")
	expect.Is(t, err, walstore.ErrInvalid)
	expect.OK(errors.Join(a.Close(), b.StoreLogs(logs(1, 1)), store.DropLog("../a"), store.Close()))
}

func TestLinksNoBoltS3OrCLI(t *testing.T) {
	defer expect.Recover(t)
	cmd := exec.Command("go", "list", "-deps", ".")
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
	deps := string(expect.Must(cmd.Output()))
	for _, unwanted := range []string{"bolt", "minio", "cobra", "libsql", "runtime/cgo"} {
		if strings.Contains(deps, unwanted) {
			t.Errorf("raftadapter depends on %s", unwanted)
		}
	}
}

func raftBenchmarks() map[string]func(*testing.B) {
	all := make(map[string]func(*testing.B))
	for name, bench := range map[string]func(*testing.B, raft.LogStore){
		"FirstIndex": raftbench.FirstIndex, "LastIndex": raftbench.LastIndex, "GetLog": raftbench.GetLog,
		"StoreLog": raftbench.StoreLog, "StoreLogs": raftbench.StoreLogs, "DeleteRange": raftbench.DeleteRange,
	} {
		all[name] = func(b *testing.B) {
			defer expect.Recover(b)
			bench(b, open(b, b.TempDir()))
		}
	}
	for name, bench := range map[string]func(*testing.B, raft.StableStore){
		"Set": raftbench.Set, "Get": raftbench.Get, "SetUint64": raftbench.SetUint64, "GetUint64": raftbench.GetUint64,
	} {
		all[name] = func(b *testing.B) {
			defer expect.Recover(b)
			bench(b, open(b, b.TempDir()))
		}
	}
	return all
}

func BenchmarkRaft(b *testing.B) {
	defer expect.Recover(b)
	for name, bench := range raftBenchmarks() {
		b.Run(name, bench)
	}
}

func TestRaftsOwnBenchmarksRun(t *testing.T) {
	defer expect.Recover(t)
	benchtime := flag.Lookup("test.benchtime").Value
	defer func(old string) { expect.OK(benchtime.Set(old)) }(benchtime.String())
	expect.OK(benchtime.Set("50x"))
	for name, bench := range raftBenchmarks() {
		if testing.Benchmark(bench).N != 50 {
			t.Errorf("%s failed", name)
		}
	}
}

func TestSteadyAppendAllocatesNothing(t *testing.T) {
	defer expect.Recover(t)
	if testing.Short() {
		t.Skip("the race detector, which runs the short tests, empties pools at random")
	}
	key := []walstore.Option{walstore.WithEncryptionKey(make([]byte, 32))}
	for _, c := range []struct {
		size    int
		options []walstore.Option
	}{{128, nil}, {4 << 10, nil}, {128, key}, {4 << 10, key}} {
		s, batch := open(t, t.TempDir(), c.options...), logs(1, 64)
		for _, log := range batch {
			log.Data, log.AppendedAt = make([]byte, c.size), time.Now()
		}
		step := func() {
			expect.OK(s.StoreLogs(batch))
			for _, log := range batch {
				log.Index += 64
			}
		}
		testing.AllocsPerRun(150, step)
		// The count includes the background's timed chores. The median leaves them out.
		var counts []float64
		for range 41 {
			counts = append(counts, testing.AllocsPerRun(1, step))
		}
		slices.Sort(counts)
		expect.Equal(t, counts[len(counts)/2], 0)
	}
}
