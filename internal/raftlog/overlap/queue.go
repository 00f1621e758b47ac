package overlap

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
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
)

const (
	// entryOverhead is the memory that a queued entry takes beside its bytes.
	entryOverhead = 2 * int(unsafe.Sizeof(format.Entry{}))
	// alwaysQueued is how much is queued without knowing that the disk has room. A
	// larger entry that fits on no disk would stop one leader after the other.
	alwaysQueued = 256 << 10
	// retryInterval is the pause after a queued write has failed.
	retryInterval = 100 * time.Millisecond
)

// queue holds the entries that raft takes for stored, until they are. They have
// consecutive indexes. One goroutine writes them, and runs only while there are any.
type queue struct {
	log  engine.Owned
	disk Disk
	gate *gate
	// nonEmpty is len(entries) > 0, so that a store that queues nothing takes no lock.
	nonEmpty atomic.Bool
	// syncTime is a moving average of how long a write takes.
	syncTime atomic.Int64
	// ioTurn is a semaphore that a write or a deletion holds, from reading the queue to updating it.
	ioTurn chan struct{}

	mu          sync.Mutex
	entries     []format.Entry
	bytes       int
	commitIndex uint64
	// writing says that the goroutine runs, and written is closed at the end of its next write.
	writing bool
	written chan struct{}
	// failure is why the latest write failed, or nil.
	failure error
	closed  bool
}

func newQueue(log engine.Owned, disk Disk) *queue {
	q := &queue{log: log, disk: disk, ioTurn: make(chan struct{}, 1)}
	q.gate = newGate(func() time.Duration { return time.Duration(q.syncTime.Load()) })
	return q
}

func memoryOf(entries []format.Entry) (bytes int) {
	for i := range entries {
		bytes += entryOverhead + len(entries[i].Key) + len(entries[i].Value)
	}
	return bytes
}

// add queues copies of entries, and reports whether there was room. It takes none
// while a write has failed.
func (q *queue) add(entries []format.Entry, commitIndex uint64, v voters) bool {
	bytes := memoryOf(entries)
	q.mu.Lock()
	defer q.mu.Unlock()
	total := q.bytes + bytes
	fitsOnDisk := total <= alwaysQueued || 2*int64(total) <= q.disk.Room()
	if q.failure != nil || q.closed || total > q.disk.QueueSize || !fitsOnDisk {
		return false
	}
	for _, e := range entries {
		q.entries = append(q.entries, cloned(e))
	}
	q.bytes = total
	q.commitIndex = cmp.Or(commitIndex, q.commitIndex)
	q.nonEmpty.Store(true)
	q.gate.noteQueued(entries[len(entries)-1].Index, total, v)
	if !q.writing {
		q.writing = true
		q.written = make(chan struct{})
		go q.writeAll()
	}
	return true
}

func cloned(e format.Entry) format.Entry {
	e.Key, e.Value = bytes.Clone(e.Key), bytes.Clone(e.Value)
	e.Time = e.Time.Round(0)
	return e
}

// writeAll runs for as long as anything is queued. Once the gate has released the first entry it
// writes them all, since the later ones cost no further sync.
func (q *queue) writeAll() {
	var batch []format.Entry
	for more := true; more; {
		for !q.firstIsReleased() {
			<-q.gate.wakeWriter
		}
		q.ioTurn <- struct{}{}
		q.mu.Lock()
		// The layers below may change their copy.
		batch = append(batch[:0], q.entries...)
		commitIndex := q.commitIndex
		q.mu.Unlock()

		err := q.write(batch, commitIndex)
		more = q.finishWrite(batch, commitIndex, err)
		<-q.ioTurn
		if more && err != nil {
			time.Sleep(retryInterval)
		}
	}
}

// firstIsReleased is also true of an empty queue.
func (q *queue) firstIsReleased() bool {
	first, _, _ := q.bounds()
	return q.gate.mayWrite(first)
}

func (q *queue) write(batch []format.Entry, commitIndex uint64) error {
	if len(batch) == 0 {
		return nil // They were deleted after the last attempt.
	}
	start := time.Now()
	err := q.log.Append(batch, engine.AppendOptions{CommitIndex: commitIndex})
	took := int64(time.Since(start))
	average := cmp.Or(q.syncTime.Load(), took)
	q.syncTime.Store((7*average + took) / 8)
	if err == nil {
		q.gate.noteDurable(batch[len(batch)-1].Index)
	}
	return err
}

// finishWrite notes the outcome of a write, and reports whether another is to follow.
func (q *queue) finishWrite(batch []format.Entry, commitIndex uint64, err error) (more bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.failure = nil
	if err != nil {
		q.failure = fmt.Errorf("the entries from index %d on are not stored yet: %w", batch[0].Index, err)
	} else {
		q.remove(0, len(batch))
		if q.commitIndex == commitIndex {
			q.commitIndex = 0
		}
	}
	hopeless := err != nil && (q.closed || errors.Is(err, walstore.ErrFailed) || errors.Is(err, walstore.ErrClosed))
	q.writing = len(q.entries) > 0 && !hopeless
	close(q.written)
	q.written = make(chan struct{})
	return q.writing
}

// remove takes the entries at some positions out of the queue. The caller holds mu.
func (q *queue) remove(from, to int) {
	q.bytes -= memoryOf(q.entries[from:to])
	q.entries = slices.Delete(q.entries, from, to)
	q.nonEmpty.Store(len(q.entries) > 0)
}

// deleteRange deletes a prefix or a suffix of the log and the queue together, between
// two attempts to write the queue.
func (q *queue) deleteRange(first, last uint64) error {
	q.ioTurn <- struct{}{}
	defer func() { <-q.ioTurn }()
	firstQueued, lastQueued, queued := q.bounds()
	start, _, stored, err := q.log.Bounds()
	if !stored {
		start = firstQueued
	}
	if err == nil && queued && first > start && first <= last && last < lastQueued {
		err = fmt.Errorf("%w: indexes %d to %d are in the middle of the log", walstore.ErrInvalid, first, last)
	}
	if err == nil {
		err = q.log.DeleteRange(first, last)
	}
	from, to := max(first, firstQueued), min(last, lastQueued)
	if err != nil || !queued || from > to {
		return err
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	q.remove(int(from-firstQueued), int(to-firstQueued)+1)
	q.commitIndex = 0
	return nil
}

// at returns the queued entry at an index, or nil. The caller holds mu.
func (q *queue) at(index uint64) *format.Entry {
	if len(q.entries) == 0 || index-q.entries[0].Index >= uint64(len(q.entries)) {
		return nil
	}
	return &q.entries[index-q.entries[0].Index]
}

// read returns a copy of a queued entry.
func (q *queue) read(index uint64) (format.Entry, bool) {
	if !q.nonEmpty.Load() {
		return format.Entry{}, false
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if e := q.at(index); e != nil {
		return cloned(*e), true
	}
	return format.Entry{}, false
}

// holds reports whether the entry of that index and term is queued.
func (q *queue) holds(index, term uint64) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	e := q.at(index)
	return e != nil && e.Term == term
}

// bounds returns the first and last queued index.
func (q *queue) bounds() (first, last uint64, ok bool) {
	if !q.nonEmpty.Load() {
		return 0, 0, false
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.entries) == 0 {
		return 0, 0, false
	}
	return q.entries[0].Index, q.entries[len(q.entries)-1].Index, true
}

// poll returns nil twice if nothing up to index is queued. Otherwise it returns why
// that cannot be written, or a channel that is closed when it may have been.
func (q *queue) poll(index uint64) (written <-chan struct{}, failure error) {
	if !q.nonEmpty.Load() {
		return nil, nil
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	switch {
	case len(q.entries) == 0 || index < q.entries[0].Index:
		return nil, nil
	case q.failure != nil:
		return nil, q.failure
	}
	return q.written, nil
}

// drain returns once all that is queued now is durable, or its write has failed.
func (q *queue) drain() error {
	_, last, queued := q.bounds()
	if queued {
		q.gate.releaseAll()
	}
	for queued {
		written, err := q.poll(last)
		if written == nil {
			return err
		}
		<-written
	}
	return nil
}

// failed returns why the queued entries cannot be written, or nil.
func (q *queue) failed() error {
	_, err := q.poll(math.MaxUint64)
	return err
}

// close writes what is queued if it can, and ends the attempts.
func (q *queue) close() error {
	q.mu.Lock()
	q.closed = true
	for q.writing {
		written := q.written
		q.mu.Unlock()
		<-written
		q.mu.Lock()
	}
	q.mu.Unlock()
	return q.failed()
}
