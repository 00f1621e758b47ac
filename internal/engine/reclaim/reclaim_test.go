package reclaim_test

import (
	"testing"
	"testing/synctest"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
)

// deadSegments returns a store whose first five segments are pinned and then emptied.
func deadSegments(t *testing.T, from uint64, limit int64) (*simfs.FS, engine.Archival) {
	fsys := simfs.New()
	s, l := simstore.Open(t, fsys, walstore.WithSegmentSize(64<<10))
	archival := engine.ArchivalOf(s)
	archival.Pin(from, limit)
	simstore.AppendValues(l, 6, 1, 60<<10)
	simstore.Settle()
	expect.OK(l.DeleteRange(1, 5))
	simstore.Settle()
	return fsys, archival
}

// oldestSegment returns the number of the first segment file that exists.
func oldestSegment(fsys *simfs.FS) uint64 { return expect.Must(simstore.Dir(fsys).List()).Segments[0] }

func TestPinKeepsDeadSegmentsUntilItEnds(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		fsys, archival := deadSegments(t, 3, 1<<30)
		expect.Equal(t, oldestSegment(fsys), 3)
		expect.Equal(t, archival.Backlog().Skipped, 0)
		archival.Pin(0, 0)
		simstore.Settle()
		expect.Equal(t, oldestSegment(fsys) > 5, true)
	})
}

func TestPinOverItsLimitGivesUpTheOldestSegments(t *testing.T) {
	defer expect.Recover(t)
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		unlimited, _ := deadSegments(t, 1, 1<<30)
		expect.Equal(t, oldestSegment(unlimited), 1)
		fsys, archival := deadSegments(t, 1, 140<<10)
		expect.Equal(t, oldestSegment(fsys) > 1 && oldestSegment(fsys) <= 5, true)
		expect.Equal(t, archival.Backlog().Skipped, oldestSegment(fsys)-1)
	})
}
