package walstore_test

import (
	"errors"
	"fmt"
	"math"
	"testing"
	"testing/synctest"
	"time"

	. "github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/sample"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
)

func TestRetentionAndRollingByAge(t *testing.T) {
	defer expect.Recover(t)
	// Each entry fills a segment, and one is appended each minute.
	for r, first := range map[Retention]uint64{
		{}: 1, {Bytes: 25_000}: 8, {Segments: 4}: 7, {Age: 330 * time.Second}: 6, {Bytes: 1 << 30, Segments: 1}: 10,
	} {
		synctest.Test(t, func(t *testing.T) {
			defer expect.Recover(t)
			disk := simfs.New()
			s, l := simstore.Open(t, disk, WithSegmentAge(30*time.Second))
			expect.OK(errors.Join(l.SetRetention(r), s.Close()))
			s, l = simstore.Open(t, disk, WithSegmentAge(30*time.Second))
			for range 10 {
				simstore.AppendValues(l, 1, 1, 10_000)
				time.Sleep(time.Minute)
			}
			simstore.WantValues(t, l, first, 10, 10_000)
			expect.Equal(t, s.Stats().Segments, int(12-first))
			time.Sleep(time.Hour)
			if r.Age > 0 {
				expect.Equal(t, expect.Must(l.Info()).Entries, 0)
			}
			expect.Equal(t, expect.Must(l.Append(Entry{})).Index, 11)
		})
	}
}

func TestRetentionDoesNotCountDeletedEntries(t *testing.T) {
	defer expect.Recover(t)
	// The larger entries reach into later segments.
	for _, size := range []int{30 << 10, 300 << 10} {
		synctest.Test(t, func(t *testing.T) {
			defer expect.Recover(t)
			s, l := simstore.Open(t, simfs.New(), WithSegmentSize(256<<10))
			other := expect.Must(s.OpenLog("other"))
			for i := range uint64(40) {
				simstore.AppendValues(l, 1, 1, 100)
				simstore.AppendValues(other, 1, 1, size)
				simstore.AppendValues(l, 1, 1, size)
				expect.OK(l.DeleteRange(i+2, i+2))
			}
			expect.OK(l.SetRetention(Retention{Bytes: 10_000}))
			simstore.Settle()
			simstore.WantValues(t, l, 1, 40, 100)
		})
	}
}

func TestRetentionAppliesToALogWithTruncations(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		_, l := simstore.Open(t, simfs.New(), WithSegmentSize(256<<10))
		expect.OK(l.SetRetention(Retention{Bytes: 1 << 20}))
		for i := range uint64(100) {
			simstore.AppendValues(l, 1, 11, 5000)
			expect.OK(l.DeleteRange(10*i+11, math.MaxUint64))
		}
		simstore.Settle()
		if kept := expect.Must(l.Info()).Entries * 5000; kept < 1<<20 || kept > 2<<20 {
			t.Errorf("%d of 5,000,000 bytes were kept", kept)
		}
	})
}

func TestOldStateAndDeletedEntriesDoNotPinTheDisk(t *testing.T) {
	defer expect.Recover(t)
	for name, fill := range map[string]func(*Log){
		"state": func(l *Log) {
			simstore.AppendValues(l, 1, 1, 10)
			for range 8 {
				expect.OK(l.Set([]byte("key"), sample.Value(1, 30<<10)))
			}
			expect.OK(l.Set([]byte("key"), nil))
		},
		"entry": func(l *Log) {
			expect.Must(l.AppendBatch([]Entry{{Value: sample.Value(1, 220<<10)}, {}}))
			expect.OK(l.DeleteRange(1, 1))
		},
	} {
		synctest.Test(t, func(t *testing.T) {
			defer expect.Recover(t)
			s, _ := simstore.Open(t, simfs.New(), WithSegmentSize(256<<10))
			for i := range 30 {
				fill(expect.Must(s.OpenLog(fmt.Sprint(i))))
			}
			simstore.Settle()
			if s.Stats().Segments > 8 {
				t.Errorf("%s: 30 small entries keep %d segments", name, s.Stats().Segments)
			}
		})
	}
}

func TestIdleAndSlowLogsDoNotPinTheDisk(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		const segment = 256 << 10
		disk := simfs.New()
		s, busy := simstore.Open(t, disk, WithSegmentSize(segment))
		idle, slow := expect.Must(s.OpenLog("idle")), expect.Must(s.OpenLog("slow"))
		simstore.AppendValues(idle, 3, 1, 100)
		before := expect.Must(idle.Read(2)).ID
		var peak int64
		for i := range uint64(200) {
			simstore.AppendValues(busy, 1, 10, 10_000)
			simstore.AppendValues(slow, 1, 1, 100)
			expect.OK(busy.DeleteRange(0, 10*i))
			synctest.Wait()
			peak = max(peak, disk.Used())
		}
		if peak > 10*segment {
			t.Errorf("20 MB of appends with 100 kB live took %d bytes", peak)
		}
		_, err := idle.ReadID(before)
		expect.Is(t, err, ErrNotFound)
		s, _ = simstore.Open(t, disk.Kill(), VerifyAll())
		simstore.WantValues(t, expect.Must(s.Log("idle")), 1, 3, 100)
		simstore.WantValues(t, expect.Must(s.Log("slow")), 1, 200, 100)
	})
}
