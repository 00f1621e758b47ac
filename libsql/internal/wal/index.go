package wal

import (
	"slices"
	"sort"
	"sync/atomic"
)

// entry is one log entry of frames: a transaction, or a part of a large one.
type entry struct {
	index uint64
	// pages holds each frame's page number.
	pages []uint32
	// pageCount is the database's size if the entry ends a transaction.
	pageCount uint32
	// ids holds each frame's record id, once known. They change if the store
	// moves the entry.
	ids atomic.Pointer[[]uint64]
}

// version is one frame.
type version struct {
	entry *entry
	frame int
}

// pageIndex finds the version of a page that a snapshot sees, by a hash lookup
// and a binary search among that page's versions alone.
type pageIndex struct {
	entries  []*entry
	versions map[uint32][]version
	frames   int
}

func (x *pageIndex) add(e *entry) {
	x.entries = append(x.entries, e)
	for frame := range e.pages {
		x.link(version{e, frame})
	}
}

func (x *pageIndex) link(v version) {
	if x.versions == nil {
		x.versions = make(map[uint32][]version)
	}
	page := v.entry.pages[v.frame]
	x.versions[page] = append(x.versions[page], v)
	x.frames++
}

func (x *pageIndex) keep(page uint32, list []version) {
	if len(list) == 0 {
		delete(x.versions, page)
	} else {
		x.versions[page] = list
	}
}

// upTo counts the versions in entries up to an index.
func upTo(list []version, index uint64) int {
	if n := len(list); n == 0 || list[n-1].entry.index <= index {
		return n
	}
	return sort.Search(len(list), func(i int) bool { return list[i].entry.index > index })
}

// find returns the newest version of a page in the entries up to an index.
func (x *pageIndex) find(page uint32, index uint64) (version, bool) {
	list := x.versions[page]
	if n := upTo(list, index); n > 0 {
		return list[n-1], true
	}
	return version{}, false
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
			if list := x.versions[page]; upTo(list, index) > 0 {
				x.keep(page, slices.Delete(list, 0, upTo(list, index)))
			}
		}
	}
	x.entries = slices.Clone(x.entries[len(gone):])
}
