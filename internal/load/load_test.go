package load_test

import (
	"bytes"
	"testing"
	"testing/synctest"

	. "github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/load"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/sample"
	"github.com/walstore/walstore/internal/testkit/simfs"
	"github.com/walstore/walstore/internal/testkit/simstore"
)

// killed returns a store of several segments whose last three commits the tail mark does not cover.
func killed(t *testing.T) (fsys *simfs.FS, last string) {
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		live := simfs.New()
		_, l := simstore.Open(t, live, WithSegmentSize(64<<10))
		simstore.AppendValues(l, 20, 1, 100)
		simstore.Settle()
		simstore.AppendValues(l, 3, 1, 100)
		fsys = live.Kill()
	})
	return fsys, simstore.Segment(2)
}

// Each row is one of the table in docs/durability.md.
func TestVerdicts(t *testing.T) {
	defer expect.Recover(t)
	original, last := killed(t)
	corrupt := func(path string, find []byte) func(*simfs.FS) {
		return func(fsys *simfs.FS) {
			data := fsys.Contents(path)
			data[bytes.LastIndex(data, find)+len(find)-1]++
			fsys.Replace(path, data)
		}
	}
	remove := func(names ...string) func(*simfs.FS) {
		return func(fsys *simfs.FS) {
			for _, name := range names {
				fsys.Replace("/s/"+name, nil)
			}
		}
	}
	for name, tc := range map[string]struct {
		damage func(*simfs.FS)
		want   string
	}{
		"nothing":                    {remove(), ""},
		"the last chunk":             {corrupt(last, sample.Value(23, 100)), "dropped"},
		"a chunk before another":     {corrupt(last, sample.Value(22, 100)), "refused"},
		"a chunk under the mark":     {corrupt(last, sample.Value(20, 100)), "refused"},
		"a segment":                  {remove(disk.SegmentName(1)), "refused"},
		"CURRENT":                    {remove(disk.CurrentName), "refused"},
		"the newest checkpoint":      {corrupt("/s/"+disk.ManifestName(1), []byte("WSMF")), "refused"},
		"both marks":                 {remove(disk.MarkNames[:]...), "refused"},
		"one mark":                   {remove(disk.MarkNames[0]), "survived"},
		"an index":                   {remove(disk.IndexName(1)), "survived"},
		"a record that is read late": {corrupt(simstore.Segment(1), sample.Value(2, 100)), ""},
	} {
		fsys := original.Kill()
		tc.damage(fsys)
		written := fsys.Written()
		found := expect.Must(load.Load(simstore.Dir(fsys), load.Options{}))
		got := ""
		switch {
		case len(found.Damage) > 0:
			got = "refused"
		case len(found.Survived) > 0:
			got = "survived"
		case found.Torn != nil:
			got = "dropped"
		}
		if got != tc.want || fsys.Written() != written {
			t.Errorf("damage to %s: %q, want %q", name, got, tc.want)
		}
	}
}

// Two copies of a store go on under the same id and generation.
func TestChunkOfAnotherHistoryDoesNotContinueTheLog(t *testing.T) {
	defer expect.Recover(t)
	common := simfs.New()
	s, _ := simstore.Open(t, common)
	expect.OK(s.Close())
	var histories [2]*simfs.FS
	var page uint64
	for i := range histories {
		fsys := common.Kill()
		_, l := simstore.Open(t, fsys)
		expect.Must(l.Append(Entry{Value: []byte{byte(i)}}))
		page = expect.Must(l.Append(Entry{Value: []byte{byte(i)}})).ID.Page()
		histories[i] = fsys.Kill()
	}
	ours, at := histories[0].Contents(simstore.Segment(1)), (page-1)*format.PageSize
	copy(ours[at:], histories[1].Contents(simstore.Segment(1))[at:])
	histories[0].Replace(simstore.Segment(1), ours)

	found := expect.Must(load.Load(simstore.Dir(histories[0]), load.Options{}))
	expect.Equal(t, found.Catalog.LogNamed("a").Info().Last, 1)
}
