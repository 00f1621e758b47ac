package heal

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/sample"
	"github.com/walstore/walstore/internal/testkit/simfs"
)

// packedCase is one way for a raft log to be packed before its process is killed.
type packedCase struct {
	options []walstore.Option
	// held keeps the emptied segments from being freed, as an archiver does.
	held bool
	// restart closes and opens the store after the packing.
	restart bool
	// vote is cast after the packing, and causes one more checkpoint.
	vote bool
}

// killed writes 2,000 entries, one commit each, lets them be packed, and kills the
// process. The term changes every 300 entries, and the indexes skip 50 after 1,000.
func (c packedCase) killed(t *testing.T) (h history) {
	synctest.Test(t, func(t *testing.T) {
		defer expect.Recover(t)
		h = history{disk: simfs.New(), entries: make(map[uint64]format.Entry)}
		store, log := openOwned(t, h.disk, c.options...)
		if c.held {
			engine.ArchivalOf(store).Pin(0, 1<<30)
		}
		for n := range uint64(2000) {
			index := 1 + n + n/1000*50
			e := format.Entry{Index: index, Term: 1 + n/300, Time: time.Now(), Value: sample.Value(index, 200)}
			h.entries[index] = e
			expect.OK(log.Append([]format.Entry{e}, engine.AppendOptions{}))
		}
		time.Sleep(20 * time.Second)
		expect.Equal(t, store.Stats().EntriesMoved > 1700, true)
		if c.restart {
			expect.OK(store.Close())
			_, log = openOwned(t, h.disk, c.options...)
		}
		if c.vote {
			h.vote = "later"
			expect.OK(log.Set([]byte("vote"), []byte(h.vote)))
			time.Sleep(time.Minute)
		}
		h.disk = h.disk.Kill()
	})
	return h
}

// pagePlace is a page of a segment file.
type pagePlace struct {
	file   string
	offset int64
}

// packedPages returns, for each page that holds moved entries, their indexes.
func packedPages(disk *simfs.FS) map[pagePlace][]uint64 {
	store, _, err := tryOwned(disk, walstore.ReadOnly())
	expect.OK(err)
	defer store.Close()
	pages := make(map[pagePlace][]uint64)
	for c, err := range store.Chunks() {
		expect.OK(err)
		for _, r := range c.Records {
			if !r.Moved || r.Status != "live" {
				continue
			}
			first := int(r.ID.Page() - c.Records[0].ID.Page())
			for page := first; page < first+r.ID.Pages(); page++ {
				place := pagePlace{"/s/" + c.File, c.Offset + int64(page)*format.PageSize}
				for n := range uint64(r.Entries) {
					pages[place] = append(pages[place], r.Index+n)
				}
			}
		}
	}
	return pages
}

// damagedIndexes returns the entries that fail to read. It requires that the log
// lists no index that was never stored.
func (h history) damagedIndexes(t *testing.T, log engine.Owned) (damaged []uint64) {
	for index, ok := log.Seek(0); ok; index, ok = log.Seek(index + 1) {
		if _, stored := h.entries[index]; !stored {
			t.Fatalf("the log lists index %d, which was never stored", index)
		}
		if _, err := log.Read(index); err != nil {
			damaged = append(damaged, index)
		}
	}
	return damaged
}

func TestZeroedPageOfPackedEntriesHealsAfterAKill(t *testing.T) {
	smallSegments := []walstore.Option{walstore.WithSegmentSize(1 << 20)}
	for name, c := range map[string]packedCase{
		"one segment":       {},
		"several segments":  {options: smallSegments},
		"held segments":     {options: smallSegments, held: true},
		"compressed":        {options: []walstore.Option{walstore.WithCompression(walstore.LZ4)}},
		"vote":              {vote: true},
		"restart, and vote": {restart: true, vote: true},
	} {
		t.Run(name, func(t *testing.T) {
			defer expect.Recover(t)
			h := c.killed(t)
			pages := packedPages(h.disk)
			places := slices.SortedFunc(maps.Keys(pages), func(a, b pagePlace) int { return int(pages[a][0]) - int(pages[b][0]) })
			tried, refused := 0, 0
			for i, place := range places {
				everyPage := name == "one segment" && !testing.Short()
				if !everyPage && i%16 != 0 && i != len(places)-1 {
					continue
				}
				tried++
				disk, data := h.disk.Kill(), h.disk.Contents(place.file)
				clear(data[place.offset:][:format.PageSize])
				disk.Replace(place.file, data)
				store, log, err := tryOwned(disk, walstore.TolerateDamage(), walstore.ReadOnly())
				if errors.Is(err, walstore.ErrCorrupt) {
					refused++
					continue
				}
				expect.OK(err)
				if got := h.damagedIndexes(t, log); !slices.Equal(got, pages[place]) {
					t.Fatalf("%v: entries %v are damaged, and the page held %v", place, got, pages[place])
				}
				expect.OK(store.Close())
				expect.Equal(t, h.heals(t, fmt.Sprint(place), disk), true)
			}
			if refused > 0 || tried == 0 {
				t.Errorf("%d of %d places are refused", refused, tried)
			}
			t.Logf("%d of %d places heal", tried-refused, tried)
		})
	}
}
