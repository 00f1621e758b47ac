package walstore

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"iter"
	"math"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/walstore/walstore/internal/expect"
	"github.com/walstore/walstore/internal/simfs"
)

// indexes drains an iterator, and calls each after every entry.
func indexes(entries iter.Seq2[Entry, error], each func(Entry)) (string, error) {
	var got []uint64
	for e, err := range entries {
		if err != nil {
			return fmt.Sprint(got), err
		}
		if got = append(got, e.Index); each != nil {
			each(e)
		}
	}
	return fmt.Sprint(got), nil
}

func TestLogsAreCreatedListedAndDropped(t *testing.T) {
	disk := simfs.New()
	s, a := openSim(t, disk)
	for _, name := range []string{"../../etc", "\x00\xff", "A"} {
		expect.Must(expect.Must(s.OpenLog(name)).Append(Entry{}))
	}
	_, err := s.OpenLog("")
	expect.Is(t, err, ErrInvalid)
	_, err = s.OpenLog(strings.Repeat("n", MaxNameSize+1))
	expect.Is(t, err, ErrTooLarge)
	appendValues(a, 1, 2, 1)
	expect.OK(errors.Join(a.Set([]byte("k"), []byte("v")), s.DropLog("a")))
	expect.Is(t, s.DropLog("a"), ErrNotFound)

	// The old handle does not reach a new log of the same name.
	fresh := expect.Must(s.OpenLog("a"))
	_, err = a.Append(Entry{})
	expect.Is(t, err, ErrNotFound)
	expect.Equal(t, expect.Must(fresh.Append(Entry{})).Index, 1)
	expect.OK(errors.Join(fresh.Set([]byte("k"), []byte{}), fresh.Set([]byte("k"), nil)))
	s, fresh = openSim(t, disk.Kill())
	expect.Equal(t, len(expect.Must(fresh.Keys())), 0)
	var names []string
	for _, info := range s.Logs() {
		names = append(names, info.Name)
	}
	expect.Equal(t, strings.Join(names, " "), "\x00\xff ../../etc A a")
}

func TestAThousandLogsNeedNoMoreFilesOrGoroutines(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		disk := simfs.New()
		s, _ := openSim(t, disk)
		settle()
		goroutines := runtime.NumGoroutine()
		var wg sync.WaitGroup
		for i := range 1000 {
			wg.Go(func() { appendValues(expect.Must(s.OpenLog(fmt.Sprint(i))), 2, 1, 256) })
		}
		wg.Wait()
		settle()
		if files := len(expect.Must(disk.List("/s"))); files > 8 || disk.OpenFiles() > 8 || runtime.NumGoroutine() > goroutines {
			t.Errorf("%d files, %d of them open, and %d more goroutines", files, disk.OpenFiles(), runtime.NumGoroutine()-goroutines)
		}
		// All of them can still vote on a full disk.
		disk.SetCapacity(1)
		for _, err := expect.Must(s.Log("a")).Append(Entry{}); err == nil; _, err = expect.Must(s.Log("a")).Append(Entry{}) {
		}
		for i := range 1000 {
			wg.Go(func() { expect.OK(expect.Must(s.Log(fmt.Sprint(i))).Set([]byte("LastVoteCand"), make([]byte, 100))) })
		}
		wg.Wait()
		s, _ = openSim(t, disk.Kill())
		wantValues(t, expect.Must(s.Log("999")), 1, 2, 256)
		expect.Equal(t, len(expect.Must(expect.Must(s.Log("999")).Get([]byte("LastVoteCand")))), 100)
	})
}

func TestRecordIDsOrderTheStoreAndFindTheirEntries(t *testing.T) {
	for _, c := range []Compression{NoCompression, LZ4} {
		s, l := openSim(t, simfs.New(), WithCompression(c), WithSegmentSize(16<<10))
		other := expect.Must(s.OpenLog("b"))
		var all []Position
		for range 10 {
			all = append(all, expect.Must(l.AppendBatch(slices.Repeat([]Entry{{Value: make([]byte, 20)}}, 300)))...)
		}
		for i, p := range all {
			e := expect.Must(l.ReadID(p.ID))
			expect.Equal(t, Position{e.Index, e.ID}, p)
			expect.Equal(t, p.Index == uint64(i+1) && (i == 0 || p.ID > all[i-1].ID), true)
		}
		expect.OK(l.DeleteRange(0, 1))
		for _, id := range []RecordID{0, all[0].ID, all[5].ID + 1, math.MaxUint64, expect.Must(other.Append(Entry{})).ID} {
			_, err := l.ReadID(id)
			expect.Is(t, err, ErrNotFound)
		}
	}
}

func TestUnusedFieldsTakeNoRoom(t *testing.T) {
	_, l := openSim(t, simfs.New())
	appendValues(l, 1, 10, 96)
	expect.Equal(t, expect.Must(l.Info()).Bytes, 10*(recordHeaderSize+96))
}

func TestIteratorsNoticeDeletions(t *testing.T) {
	_, l := openSim(t, simfs.New())
	refill := func() {
		expect.OK(l.DeleteRange(0, math.MaxUint64))
		expect.Must(l.AppendBatch([]Entry{{Index: 2}, {}, {Index: 7}, {}, {}}))
	}
	at := func(index uint64, act func()) func(Entry) {
		return func(e Entry) {
			if e.Index == index {
				act()
			}
		}
	}
	cut := func(first, last uint64) func() { return func() { expect.OK(l.DeleteRange(first, last)) } }
	for _, tc := range []struct {
		entries iter.Seq2[Entry, error]
		each    func(Entry)
		want    string
		err     error
	}{
		{l.Entries(0), nil, "[2 3 7 8 9]", nil},
		{l.Entries(4), nil, "[7 8 9]", nil},
		{l.Entries(10), nil, "[]", nil},
		{l.Backward(math.MaxUint64), nil, "[9 8 7 3 2]", nil},
		{l.Backward(6), nil, "[3 2]", nil},
		{l.Entries(0), at(3, cut(0, 2)), "[2 3 7 8 9]", nil},
		{l.Entries(0), at(3, cut(9, 9)), "[2 3 7 8]", nil},
		{l.Entries(0), at(2, cut(0, 7)), "[2]", ErrDeleted},
		{l.Entries(0), at(8, func() { cut(7, 9)(); appendValues(l, 1, 9, 1) }), "[2 3 7 8]", ErrDeleted},
		{l.Backward(9), at(8, cut(0, 3)), "[9 8 7]", ErrDeleted},
	} {
		refill()
		if got, err := indexes(tc.entries, tc.each); got != tc.want || !errors.Is(err, tc.err) {
			t.Errorf("got %s, %v; want %s, %v", got, err, tc.want, tc.err)
		}
	}
}

func TestFollowSeesCommitsHereAndInAnotherOpener(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		disk := simfs.New()
		s, l := openSim(t, disk, WithSegmentSize(16<<10))
		_, remote := openSim(t, disk, ReadOnly())
		ctx, cancel := context.WithCancel(t.Context())
		var wg sync.WaitGroup
		for follower, want := range map[*Log]error{l: ErrClosed, remote: context.Canceled} {
			wg.Go(func() {
				n := uint64(0)
				_, err := indexes(follower.Follow(ctx, 0), func(e Entry) {
					if n++; e.Index != n || !bytes.Equal(e.Value, value(n, 3000)) {
						t.Errorf("entry %d is wrong", n)
					}
				})
				if n != 60 || !errors.Is(err, want) {
					t.Errorf("follower ended at %d with %v", n, err)
				}
			})
		}
		for i := range uint64(30) {
			appendValues(l, 1, 2, 3000)
			time.Sleep(3 * pollInterval)
			expect.OK(l.DeleteRange(0, 2*i))
		}
		_, err := indexes(l.Follow(ctx, 5), nil)
		expect.Is(t, err, ErrDeleted)
		expect.OK(s.Close())
		openSim(t, disk)
		settle()
		cancel()
		wg.Wait()
	})
}

func TestReadOnlyOpenerLearnsOfDeletions(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		disk := simfs.New()
		_, l := openSim(t, disk, WithSegmentSize(16<<10))
		appendValues(l, 20, 1, 9000)
		s, remote := openSim(t, disk, ReadOnly(), WithCacheSize(0))
		_, err := remote.Append(Entry{})
		expect.Is(t, err, ErrReadOnly)
		got, err := indexes(remote.Entries(0), func(Entry) {
			expect.OK(l.DeleteRange(0, 20))
			settle()
			appendValues(l, 5, 1, 9000)
		})
		if got != "[1]" || !errors.Is(err, ErrDeleted) {
			t.Errorf("got %s, %v", got, err)
		}
		expect.OK(s.Refresh())
		wantValues(t, remote, 21, 25, 9000)
	})
}

func TestEnqueuePushesBackAndCommitWaits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		disk := simfs.New()
		s, l := openSim(t, disk, WithQueueSize(5000))
		resume, buf := hangSyncs(disk), make([]byte, 1000)
		short, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		var last uint64
		for {
			copy(buf, value(last+1, 1000))
			index, err := l.Enqueue(short, Entry{Value: buf})
			if err != nil {
				expect.Is(t, err, context.DeadlineExceeded)
				break
			}
			last = index
		}
		expect.Equal(t, last, 4)
		expect.Is(t, l.Commit(short, last), context.DeadlineExceeded)
		expect.Is(t, l.Commit(t.Context(), last+1), ErrInvalid)
		resume()
		expect.OK(l.Commit(t.Context(), last))
		expect.Must(l.Enqueue(t.Context(), Entry{Value: value(5, 1000)}))
		expect.OK(s.Close())
		_, l = openSim(t, disk)
		wantValues(t, l, 1, 5, 1000)
	})
}

func TestBackgroundFailureReachesEveryWaiter(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		disk, gate, broken := simfs.New(), make(chan error), errors.New("input/output error")
		s, l := openSim(t, disk)
		settle()
		disk.SetHook(func(op simfs.Op, path string) error {
			if op == simfs.Sync && strings.HasSuffix(path, segmentSuffix) {
				return <-gate
			}
			return nil
		})
		var wg sync.WaitGroup
		for range 3 {
			index := expect.Must(l.Enqueue(t.Context(), Entry{}))
			wg.Go(func() {
				if err := l.Commit(t.Context(), index); !errors.Is(err, broken) {
					t.Errorf("waiter for %d got %v", index, err)
				}
			})
			synctest.Wait()
		}
		gate <- broken
		close(gate)
		wg.Wait()
		_, err := l.Enqueue(t.Context(), Entry{})
		for _, err := range []error{err, s.Err(), s.Sync(t.Context())} {
			expect.Is(t, err, broken)
		}
		l.Resume()
		expect.Equal(t, expect.Must(l.Append(Entry{})).Index, 1)
	})
}

func TestWriteOnlyIsPacedByBytesAndTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, l := openSim(t, simfs.New(), WithDurability(WriteOnly), WithSyncEvery(10*pageSize, 100*time.Millisecond))
		start := s.Stats().Syncs
		for _, step := range []struct {
			do    func()
			syncs uint64
		}{
			{func() { appendValues(l, 9, 1, 10) }, 0},
			{func() { appendValues(l, 2, 1, 10) }, 1},
			{func() { time.Sleep(100 * time.Millisecond); synctest.Wait() }, 2},
			{func() { appendValues(l, 1, 1, 10); expect.OK(l.Commit(t.Context(), 12)) }, 3},
			{func() { expect.OK(s.Sync(t.Context())) }, 3},
		} {
			step.do()
			expect.Equal(t, s.Stats().Syncs-start, step.syncs)
		}
	})
}

func TestRetentionAndRollingByAge(t *testing.T) {
	// Each entry fills a segment, and one is appended each minute.
	for r, first := range map[Retention]uint64{
		{}: 1, {Bytes: 25_000}: 8, {Segments: 4}: 7, {Age: 330 * time.Second}: 6, {Bytes: 1 << 30, Segments: 1}: 10,
	} {
		synctest.Test(t, func(t *testing.T) {
			disk := simfs.New()
			s, l := openSim(t, disk, WithSegmentAge(30*time.Second))
			expect.OK(errors.Join(l.SetRetention(r), s.Close()))
			s, l = openSim(t, disk, WithSegmentAge(30*time.Second))
			for range 10 {
				appendValues(l, 1, 1, 10_000)
				time.Sleep(time.Minute)
			}
			wantValues(t, l, first, 10, 10_000)
			expect.Equal(t, s.Stats().Segments, int(12-first))
			if time.Sleep(time.Hour); r.Age > 0 {
				expect.Equal(t, expect.Must(l.Info()).Entries, 0)
			}
			expect.Equal(t, expect.Must(l.Append(Entry{})).Index, 11)
		})
	}
}

func TestIdleAndSlowLogsDoNotPinTheDisk(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const segment = 256 << 10
		disk := simfs.New()
		s, busy := openSim(t, disk, WithSegmentSize(segment))
		idle, slow := expect.Must(s.OpenLog("idle")), expect.Must(s.OpenLog("slow"))
		appendValues(idle, 3, 1, 100)
		before := expect.Must(idle.Read(2)).ID
		var peak int64
		for i := range uint64(200) {
			appendValues(busy, 1, 10, 10_000)
			appendValues(slow, 1, 1, 100)
			expect.OK(busy.DeleteRange(0, 10*i))
			synctest.Wait()
			peak = max(peak, disk.Used())
		}
		if peak > 10*segment {
			t.Errorf("20 MB of appends with 100 kB live took %d bytes", peak)
		}
		_, err := idle.ReadID(before)
		expect.Is(t, err, ErrNotFound)
		s, _ = openSim(t, disk.Kill(), VerifyAll())
		wantValues(t, expect.Must(s.Log("idle")), 1, 3, 100)
		wantValues(t, expect.Must(s.Log("slow")), 1, 200, 100)
	})
}

func TestCompressionPaysOffAndIsOptionalLater(t *testing.T) {
	var small []Entry
	var text []byte
	for i := range 5000 {
		small = append(small, Entry{Value: fmt.Appendf(nil, `{"type":"page_view","user":%d,"path":"/docs/page-%d","agent":"Mozilla/5.0"}`, i*7919%1000, i%20)})
		text = append(text, small[i].Value...)
	}
	for _, tc := range []struct {
		batch []Entry
		ratio float64
	}{
		{small[:100], 3}, {small, 3}, {[]Entry{{Value: bytes.Repeat(text, 20)}}, 3},
		{[]Entry{{Value: make([]byte, 8<<20)}}, 200}, {[]Entry{{Value: value(1, 5000)}, {Value: value(2, 5000)}}, 1},
	} {
		var raw float64
		for _, c := range []Compression{NoCompression, LZ4, Zstd} {
			disk := simfs.New()
			s, l := openSim(t, disk, WithCompression(c))
			expect.Must(l.AppendBatch(tc.batch))
			if stored := float64(expect.Must(l.Info()).Bytes); c == NoCompression {
				raw = stored
			} else if raw/stored < tc.ratio {
				t.Errorf("compression %d stores %.0f bytes as %.0f", c, raw, stored)
			}
			expect.OK(s.Close())
			_, l = openSim(t, disk, WithCompression((c+1)%3))
			for i, want := range tc.batch {
				expect.Equal(t, bytes.Equal(expect.Must(l.Read(uint64(i+1))).Value, want.Value), true)
			}
		}
	}
}
