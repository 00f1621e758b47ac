package wal

import (
	"slices"
	"sort"
	"sync/atomic"

	"github.com/walstore/walstore/internal/frames"
)

// entry describes a log entry of frames. The pages themselves stay in the log.
type entry struct {
	index uint64
	// pages holds each frame's page number.
	pages []uint32
	// pageCount is the database's size if the entry ends a transaction, and otherwise 0.
	pageCount uint32
	// ids caches each frame's record id, by which the store reads a single page. The ids
	// change if the store moves the entry to another segment.
	ids atomic.Pointer[[]uint64]
}

// frameRef locates a frame by its entry and its position there.
type frameRef struct {
	entry *entry
	at    int
}

func newEntry(index uint64, batch *frames.Batch) *entry {
	e := &entry{index: index, pages: make([]uint32, batch.Count)}
	for i := range e.pages {
		f := batch.Frame(i)
		e.pages[i], e.pageCount = f.PageNo, f.Commit
	}
	return e
}

// pageIndex holds the published frames that no checkpoint has copied to the file. It finds
// the one that a snapshot sees by a hash lookup and a binary search among that page's frames.
type pageIndex struct {
	// entries and each list in byPage are in log order.
	entries []*entry
	byPage  map[uint32][]frameRef
	frames  int
}

func (x *pageIndex) add(e *entry) {
	if x.byPage == nil {
		x.byPage = make(map[uint32][]frameRef)
	}
	x.entries = append(x.entries, e)
	x.frames += len(e.pages)
	for at, page := range e.pages {
		x.byPage[page] = append(x.byPage[page], frameRef{e, at})
	}
}

// countThrough counts the frames of list that are in entries up to an index.
func countThrough(list []frameRef, index uint64) int {
	if n := len(list); n == 0 || list[n-1].entry.index <= index {
		return n
	}
	return sort.Search(len(list), func(i int) bool { return list[i].entry.index > index })
}

// find returns the newest version of a page in the entries up to an index.
func (x *pageIndex) find(page uint32, index uint64) (frameRef, bool) {
	list := x.byPage[page]
	if n := countThrough(list, index); n > 0 {
		return list[n-1], true
	}
	return frameRef{}, false
}

// through returns the entries up to an index.
func (x *pageIndex) through(index uint64) []*entry {
	return x.entries[:sort.Search(len(x.entries), func(i int) bool { return x.entries[i].index > index })]
}

// dropThrough forgets the entries up to an index.
func (x *pageIndex) dropThrough(index uint64) {
	gone := x.through(index)
	if len(gone) == len(x.entries) {
		*x = pageIndex{}
		return
	}
	for _, e := range gone {
		x.frames -= len(e.pages)
		for _, page := range e.pages {
			list := x.byPage[page]
			if n := countThrough(list, index); n == len(list) {
				delete(x.byPage, page)
			} else if n > 0 {
				x.byPage[page] = slices.Delete(list, 0, n)
			}
		}
	}
	x.entries = slices.Clone(x.entries[len(gone):])
}
