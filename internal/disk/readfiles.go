package disk

import (
	"errors"
	"io"
	"sync"

	"github.com/walstore/walstore/directio"
)

// MaxReadFiles bounds the segments that are kept open for reading.
const MaxReadFiles = 64

// ReadFiles keeps segments open for readers. They read through the operating
// system's cache, so that entries read twice cost one disk access, in memory
// that the kernel can take back.
type ReadFiles struct {
	dir    Dir
	mu     sync.Mutex
	open   map[uint64]*readFile
	clock  uint64
	closed bool
}

// NewReadFiles returns a table without files.
func NewReadFiles(d Dir) *ReadFiles { return &ReadFiles{dir: d, open: make(map[uint64]*readFile)} }

type readFile struct {
	directio.File
	// refs counts readers, and one for the table.
	refs int
	used uint64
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
		// Opening under the lock keeps a file from slipping in after Forget.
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
	f.used = t.clock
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
		if t.open[oldest] == nil || f.used < t.open[oldest].used {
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
