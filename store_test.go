package walstore_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"

	. "github.com/walstore/walstore"
	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/sample"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
	"github.com/walstore/walstore/internal/wire"
)

// countCalls counts the calls on files whose name has the suffix.
func countCalls(disk *simfs.FS, op simfs.Op, suffix string) *atomic.Int64 {
	n := new(atomic.Int64)
	disk.SetHook(func(got simfs.Op, path string) error {
		if got == op && strings.HasSuffix(path, suffix) {
			n.Add(1)
		}
		return nil
	})
	return n
}

func TestBadOptionsAreRefusedBeforeAnythingIsMade(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "store")
	for _, opt := range []Option{
		nil, WithFS(nil), WithSegmentSize(100), WithSegmentSize(2 << 30), WithSegmentAge(-1), WithMaxEntrySize(0), WithCacheSize(-1),
		WithQueueSize(0), WithDurability(9), WithSyncEvery(0, time.Second), WithStallThreshold(0), WithCompression(9), WithScrubRate(-1),
	} {
		_, err := Open(dir, opt)
		expect.Is(t, err, ErrInvalid)
	}
	for _, opt := range []Option{MustExist(), ReadOnly()} {
		_, err := Open(dir, opt)
		expect.Is(t, err, fs.ErrNotExist)
	}
	_, err := os.Stat(dir)
	expect.Is(t, err, fs.ErrNotExist)
	_, err = Open("")
	expect.Is(t, err, ErrInvalid)
}

func TestStoreIsPrivateSmallAndLeavesOtherFilesAlone(t *testing.T) {
	defer expect.Recover(t)
	dir := filepath.Join(t.TempDir(), "a", "b")
	expect.OK(expect.Must(Open(dir)).Close())
	others := []string{"snapshots/1", "lost+found/x", "1.seg", "MANIFEST-old", "peers.json"}
	for _, name := range others {
		expect.OK(os.MkdirAll(filepath.Dir(filepath.Join(dir, name)), 0o700))
		expect.OK(os.WriteFile(filepath.Join(dir, name), []byte(name), 0o600))
	}
	s := expect.Must(Open(dir))
	simstore.AppendValues(expect.Must(s.OpenLog("a")), 3, 1, 100)
	_, err := Open(dir)
	expect.Is(t, err, ErrLocked)
	expect.OK(s.Close())

	var size int64
	expect.OK(filepath.WalkDir(dir, func(path string, d fs.DirEntry, _ error) error {
		info := expect.Must(d.Info())
		size += info.Size()
		if info.Mode().Perm()&0o077 != 0 && runtime.GOOS != "windows" {
			t.Errorf("%s has mode %v", path, info.Mode())
		}
		return nil
	}))
	if size > 256<<10 {
		t.Errorf("an almost empty store takes %d bytes", size)
	}
	for _, name := range others {
		if got := expect.Must(os.ReadFile(filepath.Join(dir, name))); string(got) != name {
			t.Errorf("%s was changed", name)
		}
	}
	_, err = Open(filepath.Join(dir, "peers.json"))
	expect.Is(t, err, ErrInvalid)
}

func TestNewerFormatIsRefused(t *testing.T) {
	defer expect.Recover(t)
	disk := simfs.New()
	s, _ := simstore.Open(t, disk)
	expect.OK(s.Close())
	path := "/s/MANIFEST-00000000000000000001"
	data := disk.Contents(path)
	data[4] = 3
	end := wire.HeaderSize + binary.LittleEndian.Uint32(data[8:])
	binary.LittleEndian.PutUint32(data[12:], wire.Sum(wire.Sum(0, data[:12]), data[16:end]))
	disk.Replace(path, data)
	_, err := Open("/s", WithFS(disk))
	expect.Is(t, err, ErrUnsupported)
	if !strings.Contains(err.Error(), "version 3") {
		t.Error(err)
	}
}

func TestEntriesOfEverySizeSurviveReopening(t *testing.T) {
	defer expect.Recover(t)
	sizes := []int{0, 1, format.PageSize, format.MaxFragment - 1, format.MaxFragment, format.MaxFragment + 1, 2*format.MaxFragment + 5, 9 << 20}
	for _, opts := range [][]Option{{}, {PagePerHeader(), WithSegmentSize(16 << 10), WithCacheSize(0)}} {
		dir := t.TempDir()
		s := expect.Must(Open(dir, opts...))
		for _, size := range sizes {
			simstore.AppendValues(expect.Must(s.OpenLog("a")), 1, 1, size)
		}
		// What was accepted stays readable under a lower limit and another layout.
		for range 2 {
			l := expect.Must(s.Log("a"))
			for i, size := range sizes {
				if e := expect.Must(l.Read(uint64(i + 1))); !bytes.Equal(e.Value, sample.Value(e.Index, size)) {
					t.Fatalf("entry of %d bytes differs", size)
				}
			}
			expect.OK(s.Close())
			s = expect.Must(Open(dir, WithMaxEntrySize(10), VerifyAll()))
		}
		_, err := expect.Must(s.Log("a")).Append(Entry{Key: make([]byte, 5), Value: make([]byte, 6)})
		expect.Is(t, err, ErrTooLarge)
		expect.OK(s.Close())
	}
}

func TestCommitIsOneWriteAndOneSync(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		disk := simfs.New()
		s, l := simstore.Open(t, disk)
		simstore.AppendValues(l, 10, 64, 16<<10) // large commits turn off zeroing
		simstore.Settle()
		for _, size := range []int{128, 16 << 10} {
			writes, before := countCalls(disk, simfs.Write, ".seg"), s.Stats()
			simstore.AppendValues(l, 5, 64, size)
			if syncs := s.Stats().Syncs - before.Syncs; writes.Load() != 5 || syncs != 5 {
				t.Errorf("5 commits took %d writes and %d syncs", writes.Load(), syncs)
			}
		}
	})
}

func TestAppendersShareASyncAndReadersDoNotWaitForIt(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		disk := simfs.New()
		s, l := simstore.Open(t, disk, WithCacheSize(0))
		simstore.AppendValues(l, 30, 1, 100)
		before, resume := s.Stats(), simstore.HangSyncs(disk)
		var wg sync.WaitGroup
		for range 20 {
			wg.Go(func() {
				defer expect.Recover(t)
				expect.Must(l.Append(Entry{Value: []byte("x")}))
			})
			synctest.Wait()
		}
		simstore.WantValues(t, l, 1, 30, 100)
		resume()
		wg.Wait()
		if syncs := s.Stats().Syncs - before.Syncs; syncs != 2 || expect.Must(l.Info()).Last != 50 {
			t.Errorf("20 appends took %d syncs", syncs)
		}
	})
}

func TestStallIsReported(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		disk, events := simfs.New(), make(chan EventKind, 10)
		s, l := simstore.Open(t, disk, WithStallThreshold(time.Second), WithListener(func(e Event) {
			if e.Kind == EventStall || e.Kind == EventStallEnd {
				events <- e.Kind
			}
		}))
		resume := simstore.HangSyncs(disk)
		go func() {
			defer expect.Recover(t)
			simstore.AppendValues(l, 1, 1, 1)
		}()
		time.Sleep(900 * time.Millisecond)
		if len(events) != 0 || s.Stats().Stalled != 0 {
			t.Error("a stall was reported before the threshold")
		}
		if kind := <-events; kind != EventStall || s.Stats().Stalled < time.Second {
			t.Errorf("got %v and %v", kind, s.Stats().Stalled)
		}
		resume()
		if kind, st := <-events, s.Stats(); kind != EventStallEnd || st.Stalled != 0 || st.Stalls != 1 {
			t.Errorf("got %v and %+v", kind, st)
		}
	})
}

func TestSpaceAndFilesAreBounded(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		const segment, readFiles = 64 << 10, 64
		disk := simfs.New()
		s, l := simstore.Open(t, disk, WithSegmentSize(segment), WithCacheSize(1<<20))
		simstore.AppendValues(l, 400, 4, 8000)
		simstore.Settle()
		simstore.WantValues(t, l, 1, 1600, 8000)
		if st := s.Stats(); disk.OpenFiles() > readFiles+8 || st.Segments < 2*readFiles || st.CacheBytes > 1<<20 {
			t.Errorf("%d files are open with %+v", disk.OpenFiles(), st)
		}
		expect.OK(l.DeleteRange(0, 1599))
		simstore.Settle()
		if used := disk.Used(); used > 5*segment+96<<10+512<<10 || s.Stats().SegmentsReused == 0 {
			t.Errorf("%d bytes stay on disk with %+v", used, s.Stats())
		}
		expect.OK(s.Close())
		if disk.OpenFiles() != 0 {
			t.Errorf("%d files stay open", disk.OpenFiles())
		}
	})
}

func TestOpenReadsOnlyTheTailAndScansReadAhead(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		const segment, entries = 1 << 20, 100_000
		disk := simfs.New()
		s, l := simstore.Open(t, disk, WithSegmentSize(segment))
		simstore.AppendValues(l, entries/500, 500, 64)
		simstore.Settle()
		killed, _ := simstore.Open(t, disk.Kill())
		expect.OK(s.Close())
		s, l = simstore.Open(t, disk)
		if after, clean := killed.Stats().BytesReplayed, s.Stats().BytesReplayed; after == 0 || after > segment || clean != 0 {
			t.Errorf("Open scanned %d bytes after a kill and %d after Close", after, clean)
		}
		if perEntry := float64(killed.Stats().IndexBytes) / entries; perEntry > 4 {
			t.Errorf("the index takes %.1f bytes an entry", perEntry)
		}
		reads := countCalls(disk, simfs.Read, ".seg")
		simstore.WantValues(t, l, 1, entries, 64)
		for _, err := range l.Backward(entries) {
			expect.OK(err)
		}
		if reads.Load() > entries/500 {
			t.Errorf("two scans took %d reads", reads.Load())
		}
	})
}

// noAllocateFS refuses preallocation.
type noAllocateFS struct{ directio.FS }

type noAllocateFile struct{ directio.File }

func (noAllocateFile) Allocate(_, _ int64) error { return errors.ErrUnsupported }

func (n noAllocateFS) Open(path string, flag directio.Flag) (directio.File, error) {
	f, err := n.FS.Open(path, flag)
	return noAllocateFile{f}, err
}

func TestFallbackIsLoggedOnceOrRefused(t *testing.T) {
	defer expect.Recover(t)
	buffered := simfs.New()
	buffered.Buffered = true
	for _, disk := range []directio.FS{buffered, noAllocateFS{simfs.New()}} {
		_, err := Open("/s", WithFS(disk), RequireDirectIO())
		expect.Is(t, err, errors.ErrUnsupported)
		var logged bytes.Buffer
		s := expect.Must(Open("/s", WithFS(disk), WithSegmentSize(128<<10), WithLogger(hclog.New(&hclog.LoggerOptions{Output: &logged}))))
		l := expect.Must(s.OpenLog("a"))
		simstore.AppendValues(l, 100, 1, 5000)
		simstore.WantValues(t, l, 1, 100, 5000)
		st := s.Stats()
		expect.OK(s.Close())
		if st.DirectIO == st.Preallocation || strings.Count(logged.String(), "falling back") != 1 {
			t.Errorf("stats %+v, log %q", st, &logged)
		}
	}
}

func TestFullDiskStillTakesVotesAndDeletions(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		disk := simfs.New()
		disk.SetCapacity(4 << 20)
		s, l := simstore.Open(t, disk)
		var last uint64
		for {
			p, err := l.Append(Entry{Value: sample.Value(last+1, 3000)})
			if err != nil {
				expect.Is(t, err, ErrNoSpace)
				break
			}
			last = p.Index
			synctest.Wait()
		}
		for i := range 2000 {
			expect.OK(l.Set([]byte("term"), sample.Value(uint64(i), 8)))
		}
		expect.OK(s.Close())
		s, l = simstore.Open(t, disk)
		expect.OK(l.DeleteRange(1, 10))
		simstore.WantValues(t, l, 11, last, 3000)
		if !bytes.Equal(expect.Must(l.Get([]byte("term"))), sample.Value(1999, 8)) {
			t.Error("the last term was lost")
		}
		// Deleting the rest frees the only segment, with no help from outside.
		expect.OK(l.DeleteRange(1, last))
		simstore.Settle()
		simstore.AppendValues(l, 500, 1, 3000)
		simstore.WantValues(t, l, last+1, last+500, 3000)
		expect.OK(s.Close())
	})
}

func TestFailedSyncLeavesOnlyTheRetry(t *testing.T) {
	defer expect.Recover(t)
	for _, failures := range []int64{1, 2} {
		disk, left := simfs.New(), new(atomic.Int64)
		s, l := simstore.Open(t, disk)
		simstore.AppendValues(l, 1, 3, 10)
		left.Store(failures)
		disk.SetHook(func(op simfs.Op, path string) error {
			if op == simfs.Sync && strings.HasSuffix(path, ".seg") && left.Add(-1) >= 0 {
				return errors.New("input/output error")
			}
			return nil
		})
		_, err := l.AppendBatch([]Entry{{Index: 4}, {Index: 5}, {Index: 6, Value: make([]byte, 9000)}})
		if err == nil || errors.Is(err, ErrFailed) != (failures == 2) || s.Err() == nil {
			t.Fatalf("%d failures gave %v", failures, err)
		}
		simstore.WantValues(t, l, 1, 3, 10)
		if failures == 2 {
			expect.Is(t, l.Set(nil, []byte("x")), ErrFailed)
			expect.Is(t, s.Close(), ErrFailed)
			_, l = simstore.Open(t, disk)
		}
		simstore.AppendValues(l, 1, 1, 10)
		_, l = simstore.Open(t, disk.Kill(), VerifyAll())
		simstore.WantValues(t, l, 1, 4, 10)
	}
}

func TestDocumentedLimitsAreTheOnesApplied(t *testing.T) {
	expect.Equal(t, [...]int{MaxNameSize, MaxKeySize, MaxValueSize}, [...]int{format.MaxNameSize, format.MaxKeySize, format.MaxValueSize})
	expect.Equal(t, [...]format.Codec{format.Codec(LZ4), format.Codec(Zstd)}, [...]format.Codec{format.LZ4, format.Zstd})
}

func TestDamageIsACorruptErrorHoweverItIsReturned(t *testing.T) {
	defer expect.Recover(t)
	disk := simfs.New()
	s, l := simstore.Open(t, disk)
	simstore.AppendValues(l, 1, 1, 100)
	expect.OK(s.Close())
	disk.Replace(simstore.Segment(1), bytes.Replace(disk.Contents(simstore.Segment(1)), sample.Value(1, 100), sample.Value(2, 100), 1))

	_, err := Open("/s", WithFS(disk), VerifyAll())
	wrapped, _ := errors.AsType[*CorruptError](err)
	_, l = simstore.Open(t, disk)
	_, err = l.Read(1)
	expect.Equal(t, reflect.TypeOf(err), reflect.TypeOf(wrapped))
	expect.Equal(t, err.Error(), wrapped.Error())
	expect.Equal(t, wrapped.First, 1)
}
