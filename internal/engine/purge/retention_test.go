package purge_test

import (
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
)

func TestPurgesDoNotUseUpARetentionThatCountsSegments(t *testing.T) {
	simulated(t, func(f *fixture) {
		expect.OK(f.a.SetRetention(walstore.Retention{Segments: 4}))
		f.fill(2)
		for range 8 {
			simstore.AppendValues(f.a, 1, 1, entrySize)
			f.purge()
			time.Sleep(time.Minute)
			synctest.Wait()
		}
		f.wantLive()
	})
}

// An append uses the purge's new segment while all old ones are still there. Slow syncs let
// upkeep run between the steps of the purge.
func TestARetentionThatCountsSegmentsWaitsForAPurge(t *testing.T) {
	defer expect.Recover(t)
	f := &fixture{T: t, disk: simfs.New()}
	f.open()
	for f.store.Stats().Segments < 8 {
		simstore.AppendValues(f.a, 1, 1, entrySize)
	}
	simstore.AppendValues(f.a, 1, 1, entrySize)
	expect.OK(f.a.SetRetention(walstore.Retention{Segments: 8}))
	var appendOne sync.Once
	f.disk.SetHook(func(op simfs.Op, path string) error {
		if op == simfs.Open && strings.HasSuffix(path, "01.seg") {
			appendOne.Do(func() { simstore.AppendValues(f.a, 1, 1, entrySize) })
		}
		if op == simfs.Sync {
			time.Sleep(3 * time.Millisecond)
		}
		return nil
	})
	expect.OK(f.store.Purge(f.Context()))
	f.wantLive()
}
