package disk

import (
	"errors"
	"io"
	"sync"

	"github.com/walstore/walstore/directio"
)

// MaxReadFiles bounds the segments that are kept open for reading.
const MaxReadFiles = 64

// ReadFiles is an LRU cache of segment files that are open for reading. They are read
// through the page cache, so an entry that is read twice costs one disk access, and the
// kernel can reclaim the memory.
//
// mu is held while a file is opened or closed, so a read can wait for that. It is not held
// during the read itself.
type ReadFiles struct {
	dir    Dir
	mu     sync.Mutex
	open   map[uint64]*readFile
	clock  uint64
	closed bool
}

// NewReadFiles returns an empty cache.
func NewReadFiles(d Dir) *ReadFiles { return &ReadFiles{dir: d, open: make(map[uint64]*readFile)} }

type readFile struct {
	directio.File
	// refs counts the reads in progress, plus one while the file is in the cache.
	refs     int
	lastUsed uint64
}

// ReadAt reads from a segment. A short count means that the file ended.
func (t *ReadFiles) ReadAt(seq uint64, p []byte, offset int64) (int, error) {
	f, err := t.acquire(seq)
	if err != nil {
		return 0, err
	}
	n, err := f.ReadAt(p, offset)
	t.mu.Lock()
	f.release()
	t.mu.Unlock()
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return n, err
}

func (t *ReadFiles) acquire(seq uint64) (*readFile, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.closed {
		return nil, ErrClosed
	}
	f := t.open[seq]
	if f == nil {
		// Without the lock, a file could be opened before its deletion and cached after
		// Forget, and its space would never be freed.
		file, err := t.dir.FS.Open(t.dir.SegmentPath(seq), directio.Cached)
		if err != nil {
			return nil, err
		}
		if len(t.open) >= MaxReadFiles {
			t.evictOldest()
		}
		f = &readFile{File: file, refs: 1}
		t.open[seq] = f
	}
	t.clock++
	f.refs++
	f.lastUsed = t.clock
	return f, nil
}

func (f *readFile) release() {
	f.refs--
	if f.refs == 0 {
		_ = f.Close()
	}
}

func (t *ReadFiles) evictOldest() {
	var oldest uint64
	for seq, f := range t.open {
		if t.open[oldest] == nil || f.lastUsed < t.open[oldest].lastUsed {
			oldest = seq
		}
	}
	t.open[oldest].release()
	delete(t.open, oldest)
}

// Forget closes the files for which gone is true, so that their space is freed.
func (t *ReadFiles) Forget(gone func(seq uint64) bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for seq, f := range t.open {
		if gone(seq) {
			f.release()
			delete(t.open, seq)
		}
	}
}

// Close makes later reads fail with [ErrClosed].
func (t *ReadFiles) Close() {
	t.mu.Lock()
	t.closed = true
	t.mu.Unlock()
	t.Forget(func(uint64) bool { return true })
}
