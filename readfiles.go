package walstore

import (
	"errors"
	"io"
	"sync"

	"github.com/walstore/walstore/directio"
)

// maxReadFiles bounds the segments that are kept open for reading.
const maxReadFiles = 64

// readFiles keeps segments open for readers. They read through the operating
// system's cache, so that entries read twice cost one disk access, in memory
// that the kernel can take back.
type readFiles struct {
	directory
	mu     sync.Mutex
	open   map[uint64]*readFile
	clock  uint64
	closed bool
}

type readFile struct {
	directio.File
	// refs counts readers, and one for the table.
	refs int
	used uint64
}

// readAt reads from a segment. A short count means that the file ended.
func (t *readFiles) readAt(seq uint64, p []byte, offset int64) (int, error) {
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

func (t *readFiles) acquire(seq uint64) (*readFile, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.closed {
		return nil, ErrClosed
	}
	f := t.open[seq]
	if f == nil {
		// Opening under the lock keeps a file from slipping in after forget.
		file, err := t.fs.Open(t.segmentPath(seq), directio.Cached)
		if err != nil {
			return nil, err
		}
		if len(t.open) >= maxReadFiles {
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

func (t *readFiles) evictOldest() {
	var oldest uint64
	for seq, f := range t.open {
		if t.open[oldest] == nil || f.used < t.open[oldest].used {
			oldest = seq
		}
	}
	t.open[oldest].release()
	delete(t.open, oldest)
}

// forget closes the files for which gone is true, so that their space is freed.
func (t *readFiles) forget(gone func(seq uint64) bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for seq, f := range t.open {
		if gone(seq) {
			f.release()
			delete(t.open, seq)
		}
	}
}

func (t *readFiles) close() {
	t.mu.Lock()
	t.closed = true
	t.mu.Unlock()
	t.forget(func(uint64) bool { return true })
}
