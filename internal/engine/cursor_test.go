package engine_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"iter"
	"math"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	. "github.com/walstore/walstore"
	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/sample"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
)

// indexes drains an iterator, and calls each after every entry.
func indexes(entries iter.Seq2[Entry, error], each func(Entry)) (string, error) {
	var got []uint64
	for e, err := range entries {
		if err != nil {
			return fmt.Sprint(got), err
		}
		got = append(got, e.Index)
		if each != nil {
			each(e)
		}
	}
	return fmt.Sprint(got), nil
}

func TestIteratorsNoticeDeletions(t *testing.T) {
	defer expect.Recover(t)
	s, l := simstore.Open(t, simfs.New())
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
	moveAll := func() { expect.OK(engine.MoveAll(s)) }
	cutOften := func() {
		for range catalog.EpochsRemembered {
			cut(expect.Must(l.Append(Entry{})).Index, math.MaxUint64)()
		}
	}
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
		{l.Entries(0), at(8, func() { cut(7, 9)(); simstore.AppendValues(l, 1, 9, 1) }), "[2 3 7 8]", ErrDeleted},
		{l.Entries(0), func(e Entry) { cut(0, e.Index)() }, "[2 3 7 8 9]", nil},
		{l.Entries(0), at(8, func() { cut(8, 9)(); simstore.AppendValues(l, 1, 3, 1); cut(0, 8)() }), "[2 3 7 8]", ErrDeleted},
		{l.Entries(0), at(2, func() { moveAll(); cut(9, 9)() }), "[2 3 7 8]", nil},
		{l.Entries(0), at(2, func() { cutOften(); cut(9, 9)() }), "[2 3 7 8]", nil},
		{l.Entries(0), at(8, func() { cut(8, 9)(); simstore.AppendValues(l, 1, 2, 1); cutOften() }), "[2 3 7 8]", ErrDeleted},
		{l.Backward(9), at(8, cut(0, 3)), "[9 8 7]", ErrDeleted},
	} {
		refill()
		if got, err := indexes(tc.entries, tc.each); got != tc.want || !errors.Is(err, tc.err) {
			t.Errorf("got %s, %v; want %s, %v", got, err, tc.want, tc.err)
		}
	}
}

func TestFollowSeesCommitsHereAndInAnotherOpener(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		disk := simfs.New()
		s, l := simstore.Open(t, disk, WithSegmentSize(16<<10))
		_, remote := simstore.Open(t, disk, ReadOnly())
		ctx, cancel := context.WithCancel(t.Context())
		var wg sync.WaitGroup
		for log, want := range map[*Log]error{l: ErrClosed, remote: context.Canceled} {
			wg.Go(func() {
				defer expect.Recover(t)
				n := uint64(0)
				_, err := indexes(log.Follow(ctx, 0), func(e Entry) {
					n++
					if e.Index != n || !bytes.Equal(e.Value, sample.Value(n, 3000)) {
						t.Errorf("entry %d is wrong", n)
					}
				})
				if n != 60 || !errors.Is(err, want) {
					t.Errorf("iterator ended at %d with %v", n, err)
				}
			})
		}
		for i := range uint64(30) {
			simstore.AppendValues(l, 1, 2, 3000)
			time.Sleep(3 * engine.PollInterval)
			expect.OK(l.DeleteRange(0, 2*i))
		}
		_, err := indexes(l.Follow(ctx, 5), nil)
		expect.Is(t, err, ErrDeleted)
		expect.OK(s.Close())
		simstore.Open(t, disk)
		simstore.Settle()
		cancel()
		wg.Wait()
	})
}

func TestReadOnlyOpenerLearnsOfDeletions(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		disk := simfs.New()
		_, l := simstore.Open(t, disk, WithSegmentSize(16<<10))
		simstore.AppendValues(l, 20, 1, 9000)
		s, remote := simstore.Open(t, disk, ReadOnly(), WithCacheSize(0))
		_, err := remote.Append(Entry{})
		expect.Is(t, err, ErrReadOnly)
		got, err := indexes(remote.Entries(0), func(Entry) {
			expect.OK(l.DeleteRange(0, 20))
			simstore.Settle()
			simstore.AppendValues(l, 5, 1, 9000)
		})
		if got != "[1]" || !errors.Is(err, ErrDeleted) {
			t.Errorf("got %s, %v", got, err)
		}
		expect.OK(s.Refresh())
		simstore.WantValues(t, remote, 21, 25, 9000)
	})
}

func TestReadOnlyIteratorNoticesReplacementAcrossRestarts(t *testing.T) {
	defer expect.Recover(t)
	disk := simfs.New()
	s, l := simstore.Open(t, disk)
	reader, remote := simstore.Open(t, disk, ReadOnly())
	restart := func() {
		expect.OK(s.Close())
		s, l = simstore.Open(t, disk)
		expect.OK(reader.Refresh())
	}
	simstore.AppendValues(l, 3, 1, 10)
	expect.OK(reader.Refresh())
	restart()
	got, err := indexes(remote.Entries(3), func(Entry) {
		expect.OK(l.DeleteRange(2, 3))
		simstore.AppendValues(l, 1, 4, 10)
		restart()
	})
	expect.Equal(t, got, "[3]")
	expect.Is(t, err, ErrDeleted)
}

// watchedFS calls back before it opens a file.
type watchedFS struct {
	directio.FS
	opening func(path string)
}

func (w watchedFS) Open(path string, flag directio.Flag) (directio.File, error) {
	w.opening(path)
	return w.FS.Open(path, flag)
}

func TestReadOnlyOpenOutlastsAWriterThatFreesSegments(t *testing.T) {
	defer expect.Recover(t)
	// The writer works just before the reader's ith and jth open of a segment.
	for n := range 3 * 7 * 12 {
		disk, i, j := simfs.New(), 1+n/3%7, 2+n/3%7+n/21
		s, l := simstore.Open(t, disk, WithSegmentSize(16<<10))
		churn := func(appends int, keep uint64) {
			simstore.AppendValues(l, appends, 1, 3000)
			expect.OK(errors.Join(l.DeleteRange(0, expect.Must(l.Info()).Last-keep), engine.CheckpointAndFree(s)))
		}
		resume := engine.PauseUpkeep(s)
		churn(12, 2)
		simstore.AppendValues(expect.Must(s.OpenLog("idle")), 1, 1, 10)
		simstore.AppendValues(l, 16+n%3*4, 1, 3000)
		opens := 0
		reader, err := Open("/s", ReadOnly(), WithFS(watchedFS{disk, func(path string) {
			if !strings.HasSuffix(path, ".seg") {
				return
			}
			opens++
			switch opens {
			case i:
				churn(0, 6)
			case j:
				churn(20, 2)
			}
		}}))
		resume()
		expect.OK(err)
		simstore.WantValues(t, expect.Must(reader.Log("idle")), 1, 1, 10)
		expect.OK(errors.Join(reader.Close(), s.Close()))
	}
}
