package walstore_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	. "github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/sample"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
)

func TestLogsAreCreatedListedAndDropped(t *testing.T) {
	defer expect.Recover(t)
	disk := simfs.New()
	s, a := simstore.Open(t, disk)
	for _, name := range []string{"../../etc", "\x00\xff", "A"} {
		expect.Must(expect.Must(s.OpenLog(name)).Append(Entry{}))
	}
	_, err := s.OpenLog("")
	expect.Is(t, err, ErrInvalid)
	_, err = s.OpenLog(strings.Repeat("n", MaxNameSize+1))
	expect.Is(t, err, ErrTooLarge)
	simstore.AppendValues(a, 1, 2, 1)
	expect.OK(errors.Join(a.Set([]byte("k"), []byte("v")), s.DropLog("a")))
	expect.Is(t, s.DropLog("a"), ErrNotFound)

	// The old handle does not reach a new log of the same name.
	fresh := expect.Must(s.OpenLog("a"))
	_, err = a.Append(Entry{})
	expect.Is(t, err, ErrNotFound)
	expect.Equal(t, expect.Must(fresh.Append(Entry{})).Index, 1)
	expect.OK(errors.Join(fresh.Set([]byte("k"), []byte{}), fresh.Set([]byte("k"), nil)))
	s, fresh = simstore.Open(t, disk.Kill())
	expect.Equal(t, len(expect.Must(fresh.Keys())), 0)
	var names []string
	for _, info := range s.Logs() {
		names = append(names, info.Name)
	}
	expect.Equal(t, strings.Join(names, " "), "\x00\xff ../../etc A a")
}

func TestAThousandLogsNeedNoMoreFilesOrGoroutines(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		disk := simfs.New()
		s, _ := simstore.Open(t, disk)
		simstore.Settle()
		goroutines := runtime.NumGoroutine()
		var wg sync.WaitGroup
		for i := range 1000 {
			wg.Go(func() {
				defer expect.Recover(t)
				simstore.AppendValues(expect.Must(s.OpenLog(fmt.Sprint(i))), 2, 1, 256)
			})
		}
		wg.Wait()
		simstore.Settle()
		// The count includes the runtime's goroutines, which come and go.
		more := runtime.NumGoroutine() - goroutines
		if files := len(expect.Must(disk.List("/s"))); files > 8 || disk.OpenFiles() > 8 || more > 8 {
			t.Errorf("%d files, %d of them open, and %d more goroutines", files, disk.OpenFiles(), more)
		}
		// All of them can still vote on a full disk.
		disk.SetCapacity(1)
		for _, err := expect.Must(s.Log("a")).Append(Entry{}); err == nil; _, err = expect.Must(s.Log("a")).Append(Entry{}) {
		}
		for i := range 1000 {
			wg.Go(func() {
				defer expect.Recover(t)
				expect.OK(expect.Must(s.Log(fmt.Sprint(i))).Set([]byte("LastVoteCand"), make([]byte, 100)))
			})
		}
		wg.Wait()
		s, _ = simstore.Open(t, disk.Kill())
		simstore.WantValues(t, expect.Must(s.Log("999")), 1, 2, 256)
		expect.Equal(t, len(expect.Must(expect.Must(s.Log("999")).Get([]byte("LastVoteCand")))), 100)
	})
}

func TestRecordIDsOrderTheStoreAndFindTheirEntries(t *testing.T) {
	defer expect.Recover(t)
	for _, c := range []Compression{NoCompression, LZ4} {
		s, l := simstore.Open(t, simfs.New(), WithCompression(c), WithSegmentSize(16<<10))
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
	defer expect.Recover(t)
	_, l := simstore.Open(t, simfs.New())
	simstore.AppendValues(l, 1, 10, 96)
	expect.Equal(t, expect.Must(l.Info()).Bytes, 10*(format.RecordHeaderSize+96))
}

func TestIndexesDoNotWrap(t *testing.T) {
	defer expect.Recover(t)
	_, l := simstore.Open(t, simfs.New())
	expect.Must(l.Append(Entry{Index: math.MaxUint64}))
	expect.OK(l.DeleteRange(0, math.MaxUint64))
	_, err := l.Append(Entry{})
	expect.Is(t, err, ErrInvalid)
}

func TestQueueBoundCountsEntriesBeforeCompression(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		disk := simfs.New()
		_, l := simstore.Open(t, disk, WithQueueSize(1<<20), WithCompression(LZ4))
		defer simstore.HangSyncs(disk)()
		short, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		var err error
		for range 5 {
			_, err = l.Enqueue(short, Entry{Value: make([]byte, 256<<10)})
		}
		expect.Is(t, err, context.DeadlineExceeded)
	})
}

func TestEnqueuePushesBackAndCommitWaits(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		const size = 32 << 10
		disk := simfs.New()
		s, l := simstore.Open(t, disk, WithQueueSize(5*size))
		resume, buf := simstore.HangSyncs(disk), make([]byte, size)
		short, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		var last uint64
		for {
			copy(buf, sample.Value(last+1, size))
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
		expect.Must(l.Enqueue(t.Context(), Entry{Value: sample.Value(5, size)}))
		expect.OK(s.Close())
		_, l = simstore.Open(t, disk)
		simstore.WantValues(t, l, 1, 5, size)
	})
}

func TestBackgroundFailureReachesEveryWaiter(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		disk, gate, broken := simfs.New(), make(chan error), errors.New("input/output error")
		s, l := simstore.Open(t, disk)
		simstore.Settle()
		disk.SetHook(func(op simfs.Op, path string) error {
			if op == simfs.Sync && strings.HasSuffix(path, ".seg") {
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
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		s, l := simstore.Open(t, simfs.New(), WithDurability(WriteOnly), WithSyncEvery(10*format.PageSize, 100*time.Millisecond))
		synctest.Wait() // marking the new file's size takes a sync of its own
		start := s.Stats().Syncs
		for _, step := range []struct {
			do    func()
			syncs uint64
		}{
			{func() { simstore.AppendValues(l, 9, 1, 10) }, 0},
			{func() { simstore.AppendValues(l, 2, 1, 10) }, 1},
			{func() { time.Sleep(100 * time.Millisecond); synctest.Wait() }, 2},
			{func() { simstore.AppendValues(l, 1, 1, 10); expect.OK(l.Commit(t.Context(), 12)) }, 3},
			{func() { expect.OK(s.Sync(t.Context())) }, 3},
		} {
			step.do()
			expect.Equal(t, s.Stats().Syncs-start, step.syncs)
		}
	})
}

func TestCompressionPaysOffAndIsOptionalLater(t *testing.T) {
	defer expect.Recover(t)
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
		{[]Entry{{Value: make([]byte, 8<<20)}}, 200}, {[]Entry{{Value: sample.Value(1, 5000)}, {Value: sample.Value(2, 5000)}}, 1},
	} {
		var raw float64
		for _, c := range []Compression{NoCompression, LZ4, Zstd} {
			disk := simfs.New()
			s, l := simstore.Open(t, disk, WithCompression(c))
			expect.Must(l.AppendBatch(tc.batch))
			stored := float64(expect.Must(l.Info()).Bytes)
			if c == NoCompression {
				raw = stored
			} else if raw/stored < tc.ratio {
				t.Errorf("compression %d stores %.0f bytes as %.0f", c, raw, stored)
			}
			expect.OK(s.Close())
			_, l = simstore.Open(t, disk, WithCompression((c+1)%3))
			for i, want := range tc.batch {
				expect.Equal(t, bytes.Equal(expect.Must(l.Read(uint64(i+1))).Value, want.Value), true)
			}
		}
	}
}
