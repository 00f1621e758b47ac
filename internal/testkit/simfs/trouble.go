package simfs

import (
	"errors"
	"io/fs"
	"maps"
	"syscall"
)

// This file has the faults that last until a test ends them. A Hook gives the
// ones that come and go.

// SetCapacity limits the sum of the files' sizes; 0 lifts the limit.
func (s *FS) SetCapacity(bytes int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.capacity = bytes
}

// FreeSpace returns what is left of the capacity, if ReportsSpace is set.
func (s *FS) FreeSpace(string) (int64, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.ReportsSpace || s.capacity == 0 {
		return 0, errors.ErrUnsupported
	}
	return max(0, s.capacity-s.used()), nil
}

// SetFileLimit limits the open files; 0 lifts the limit. Listing or syncing a
// directory needs a free one too.
func (s *FS) SetFileLimit(files int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.fileLimit = files
}

// descriptor fails if no file can be opened. The caller holds the lock.
func (s *FS) descriptor(path string) error {
	if s.fileLimit > 0 && s.openFiles >= s.fileLimit {
		return &fs.PathError{Op: "open", Path: path, Err: syscall.EMFILE}
	}
	return nil
}

// BreakSector makes every read of the page at an offset fail with EIO, until
// that page is written again.
func (s *FS) BreakSector(path string, offset int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	n := s.names[path]
	n.bad = n.bad.with(int(offset / pageSize))
}

// Stick makes a file impossible to remove or rename, or with false possible again.
func (s *FS) Stick(path string, stuck bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if n := s.names[path]; n != nil {
		n.stuck = stuck
	}
}

// pageSet is never changed once made, so copies of a file can share it.
type pageSet map[int]bool

func (set pageSet) with(index int) pageSet {
	more := pageSet{index: true}
	maps.Copy(more, set)
	return more
}

func (set pageSet) without(index int) pageSet {
	if !set[index] {
		return set
	}
	fewer := maps.Clone(set)
	delete(fewer, index)
	return fewer
}

func (set pageSet) overlaps(offset int64, length int) bool {
	for index := range set {
		if start := int64(index) * pageSize; start < offset+int64(length) && offset < start+pageSize {
			return true
		}
	}
	return false
}

// keepCached puts back the pages that a failed sync lost, as clean pages in the
// cache: reads see them, and no later sync writes them.
func (n *inode) keepCached(cached content) {
	for i, p := range cached.pages {
		if n.pages[i] != p {
			n.pages[i], n.cachedOnly = p, n.cachedOnly.with(i)
		}
	}
}

// Rot flips one bit of the byte at an offset, under those who have the file open.
func (s *FS) Rot(path string, off int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	n := s.names[path]
	var b [1]byte
	n.read(b[:], off)
	b[0] ^= 16
	n.write(b[:], off)
	n.sync()
}
