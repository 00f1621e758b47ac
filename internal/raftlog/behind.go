package raftlog

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/format"
)

const (
	// entryMemory is what a queued entry takes beside its bytes.
	entryMemory = 2 * int(unsafe.Sizeof(format.Entry{}))
	// alwaysQueued is how much is queued without knowing that the disk has room. A
	// larger entry that fits nowhere would silence one leader after the other.
	alwaysQueued = 256 << 10
	// retryInterval is the pause after a queued write has failed.
	retryInterval = 100 * time.Millisecond
)

// writeBehind holds the entries that raft takes for stored, until they are. They
// have consecutive indexes and follow the log's last. An entry leaves only once it
// is durable, so a failed write is tried again and never leaves a hole.
type writeBehind struct {
	// write stores entries durably, with a commit index.
	write func(entries []format.Entry, commitIndex uint64) error
	// room returns the disk space that the store already has.
	room func() int64
	// limit bounds bytes.
	limit int
	// some is len(entries) > 0, so that a store that queues nothing takes no lock.
	some atomic.Bool
	// syncTime is a moving average of how long a write takes.
	syncTime atomic.Int64

	mu          sync.Mutex
	entries     []format.Entry
	bytes       int
	commitIndex uint64
	writing     bool
	// failure is why the latest write failed, or nil.
	failure error
	// progress is closed at the end of the next write.
	progress chan struct{}
	closed   bool
}

func memoryOf(e *format.Entry) int { return entryMemory + len(e.Key) + len(e.Value) }

// add queues copies of entries, and reports whether there was room. It does not
// take any behind a write that has failed.
func (b *writeBehind) add(entries []format.Entry, commitIndex uint64) bool {
	bytes := 0
	for i := range entries {
		bytes += memoryOf(&entries[i])
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	total := b.bytes + bytes
	fits := total <= b.limit && (total <= alwaysQueued || 2*int64(total) <= b.room())
	if b.failure != nil || b.closed || !fits {
		return false
	}
	for _, e := range entries {
		b.entries = append(b.entries, cloned(e))
	}
	b.bytes += bytes
	b.commitIndex = cmp.Or(commitIndex, b.commitIndex)
	b.some.Store(true)
	if !b.writing {
		b.writing = true
		b.progress = make(chan struct{})
		go b.writeAll()
	}
	return true
}

func cloned(e format.Entry) format.Entry {
	e.Key, e.Value = bytes.Clone(e.Key), bytes.Clone(e.Value)
	e.Time = e.Time.Round(0)
	return e
}

// writeAll runs for as long as anything is queued.
func (b *writeBehind) writeAll() {
	var batch []format.Entry
	for more := true; more; {
		b.mu.Lock()
		// The log's layers may change their copy.
		batch = append(batch[:0], b.entries...)
		commitIndex := b.commitIndex
		b.mu.Unlock()

		start := time.Now()
		err := b.write(batch, commitIndex)
		b.syncTime.Store((7*b.syncTime.Load() + int64(time.Since(start))) / 8)
		more = b.finish(batch, commitIndex, err)
		if more && err != nil {
			time.Sleep(retryInterval)
		}
	}
}

// finish notes the outcome of a write, and reports whether another is to follow.
func (b *writeBehind) finish(batch []format.Entry, commitIndex uint64, err error) (more bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.failure = nil
	if err != nil {
		b.failure = fmt.Errorf("the entries from index %d on are not stored yet: %w", batch[0].Index, err)
	} else {
		for i := range batch {
			b.bytes -= memoryOf(&batch[i])
		}
		b.entries = slices.Delete(b.entries, 0, len(batch))
		b.some.Store(len(b.entries) > 0)
		if b.commitIndex == commitIndex {
			b.commitIndex = 0
		}
	}
	hopeless := err != nil && (b.closed || errors.Is(err, walstore.ErrFailed) || errors.Is(err, walstore.ErrClosed))
	b.writing = len(b.entries) > 0 && !hopeless
	close(b.progress)
	b.progress = make(chan struct{})
	return b.writing
}

// read returns a copy of a queued entry.
func (b *writeBehind) read(index uint64) (e format.Entry, ok bool) {
	if !b.some.Load() {
		return e, false
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.entries) == 0 || index-b.entries[0].Index >= uint64(len(b.entries)) {
		return e, false
	}
	return cloned(b.entries[index-b.entries[0].Index]), true
}

// bounds returns the first and last queued index.
func (b *writeBehind) bounds() (first, last uint64, ok bool) {
	if !b.some.Load() {
		return 0, 0, false
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.entries) == 0 {
		return 0, 0, false
	}
	return b.entries[0].Index, b.entries[len(b.entries)-1].Index, true
}

// poll returns nil twice if nothing up to index is queued. Otherwise it returns
// why that cannot be written, or a channel that is closed when it may have been.
func (b *writeBehind) poll(index uint64) (<-chan struct{}, error) {
	if !b.some.Load() {
		return nil, nil
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	switch {
	case len(b.entries) == 0 || index < b.entries[0].Index:
		return nil, nil
	case b.failure != nil:
		return nil, b.failure
	}
	return b.progress, nil
}

// await returns once nothing up to index is queued, or its write has failed.
func (b *writeBehind) await(index uint64) error {
	for {
		progress, err := b.poll(index)
		if progress == nil {
			return err
		}
		<-progress
	}
}

// drain is await for all that is queued now.
func (b *writeBehind) drain() error {
	if _, last, ok := b.bounds(); ok {
		return b.await(last)
	}
	return nil
}

// before orders a change after all queued entries. On a full disk those cannot be
// written while votes and compaction must go on, so it fails only if the change
// concerns them: if any is at or below index.
func (b *writeBehind) before(index uint64) error {
	_ = b.drain()
	_, err := b.poll(index)
	return err
}

// failed returns why the queued entries cannot be written, or nil.
func (b *writeBehind) failed() error {
	_, err := b.poll(math.MaxUint64)
	return err
}

// close writes what is queued if it can, and ends the attempts.
func (b *writeBehind) close() error {
	b.mu.Lock()
	b.closed = true
	for b.writing {
		progress := b.progress
		b.mu.Unlock()
		<-progress
		b.mu.Lock()
	}
	defer b.mu.Unlock()
	return b.failure
}
