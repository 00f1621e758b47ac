package commit

import (
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/crypt"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/engine/background"
	"github.com/walstore/walstore/internal/engine/health"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/read"
)

// The root package documents these.
var (
	ErrReadOnly       = errors.New("store is read-only")
	ErrUnknownOutcome = errors.New("the outcome is unknown until the next write succeeds or the store is reopened")
)

// maxGroupBytes closes a group, so that one commit's latency stays bounded.
const maxGroupBytes = 8 << 20

// Config is what a queue works with.
type Config struct {
	Catalog *catalog.Shared
	// Space provides the segment files, and Marker writes the tail mark.
	Space  *disk.Space
	Marker *disk.Marker
	// Cache provides the buffers in which commits are built.
	Cache  *read.Recent
	Status *health.Status
	// Stopwatch times each commit.
	Stopwatch *disk.Stopwatch
	// Upkeep is notified when a segment may be due to be sealed or freed.
	Upkeep background.Signal
	// Evict, unless it is nil, is called on a full disk. It deletes the files that matter
	// less than the log, and reports whether there were any.
	Evict func() bool

	// The rest are the store's options of the same names.
	Compression                       format.Codec
	MaxEntrySize, QueueSize           int
	SyncBytes                         int64
	FullSync, PagePerHeader, ReadOnly bool
}

// Queue orders all changes to a store, and commits them in groups. It is safe for concurrent use.
//
// One goroutine at a time has the turn to commit. A caller gets the turn by joining an idle
// queue, or from the previous holder once its request is at the front. The package comment
// has the whole protocol.
type Queue struct {
	Counters Counters
	config   Config
	requests sync.Pool
	// These are set by EnableEncryption.
	ring      *crypt.Ring
	encrypted bool

	// mu guards the fields down to lost, and the queue's side of each [Log].
	mu      sync.Mutex
	logs    map[*catalog.Log]*Log
	waiting []*request
	// committing says that some goroutine has the turn to commit.
	committing, closing bool
	// asyncBytes is the memory of the enqueued batches in the queue.
	asyncBytes int
	// parked holds the requests that cannot join the queue yet, because it has no memory
	// for them or a deletion has yet to fix their indexes. parkedAsync of them are
	// enqueued batches, which are those from [Append.Enqueue].
	parked      []*request
	parkedAsync int
	// lost holds, for each log that lost enqueued entries, the reason.
	lost map[*Log]error

	// The rest belongs to the committing goroutine.
	committer committer
	group     []*request
	// round numbers the groups.
	round uint64
	// expectedCallers is how many callers the last commit woke or left waiting.
	expectedCallers int
}

// NewQueue returns a queue. It must not be given a write before [Queue.Resume].
func NewQueue(config Config) *Queue {
	q := &Queue{config: config, logs: make(map[*catalog.Log]*Log), lost: make(map[*Log]error)}
	q.committer = committer{config: &q.config, counters: &q.Counters, wakePreallocator: background.NewSignal(), wakeMarker: background.NewSignal()}
	return q
}

// Resume positions the writer after the last chunk that recovery found, which must be
// durable and lie in file. New chunks carry generation, which tells them from the remains
// of a failed commit. spilled holds the votes, deletions and other controls that a full
// disk kept out of the segments, so that only the tail mark has them.
func (q *Queue) Resume(file *disk.SegmentFile, generation uint64, spilled []format.Control) {
	q.config.Catalog.View(func(cat *catalog.Catalog) {
		c, active := &q.committer, cat.Active()
		c.spilled, c.truncations = spilled, cat.Truncations
		c.writer = writer{
			config: &q.config, store: cat.StoreID, counters: &q.Counters,
			position:   position{file: file, base: active.Base, page: active.EndPage(), sequence: cat.Sequence, checksum: cat.Checksum},
			generation: generation, durable: cat.Sequence, fileSize: active.Size(), builder: format.Builder{OwnPage: q.config.PagePerHeader},
		}
	})
}

// runCommits is called with the turn to commit. own is the calling goroutine's request,
// which is at the front of the queue. It commits that request's group, and passes the turn
// on. own is nil on a goroutine that was started for requests on which no caller is
// blocked. That one keeps the turn until a request with a blocked caller is at the front.
func (q *Queue) runCommits(own *request) {
	for {
		q.gather()
		q.committer.commit(q.group)
		next := q.finish(own)
		switch {
		case next == nil:
		case !next.async:
			next.wake <- true // Its caller now has the turn.
		case own == nil:
			continue
		default:
			go q.runCommits(nil)
		}
		return
	}
}

// gather moves the next group from the queue to q.group.
//
// The callers that the last commit woke are probably about to return with new requests.
// So it first yields for as long as they keep arriving. Otherwise they would form two
// groups that take turns, with half as many requests for each sync. A lone writer never
// yields.
func (q *Queue) gather() {
	const maxIdleYields = 3
	q.mu.Lock()
	defer q.mu.Unlock()
	for idle := 0; len(q.waiting) < q.expectedCallers && idle < maxIdleYields; idle++ {
		before := len(q.waiting)
		q.mu.Unlock()
		runtime.Gosched()
		q.mu.Lock()
		if len(q.waiting) > before {
			idle = -1 // A request has arrived, so the count starts again.
		}
	}
	q.round++
	n, bytes := 0, 0
	for n < len(q.waiting) && bytes < maxGroupBytes {
		r := q.waiting[n]
		// Requests are resolved against the catalog as it is before the group. So a log
		// may have any number of appends in a group, or one other request. A request
		// for the whole store, such as a rotation or a new log, is a group by itself.
		alone := r.log == nil && r.kind != reqSync
		logInGroup := r.log != nil && r.log.round == q.round
		clashes := logInGroup && (r.kind != reqAppend || !r.log.onlyAppends)
		if n > 0 && (alone || clashes) {
			break
		}
		n++
		bytes += r.Bytes
		if alone {
			break
		}
		if r.log != nil {
			r.log.round, r.log.onlyAppends = q.round, r.kind == reqAppend
		}
	}
	q.group = append(q.group[:0], q.waiting[:n]...)
	q.waiting = slices.Delete(q.waiting, 0, n)
}

// finish wakes the group's callers and the watchers of its logs, and admits parked requests.
// It returns the request that has the next turn, or nil. own is as for runCommits.
func (q *Queue) finish(own *request) *request {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, r := range q.group {
		if r.kind == reqAppend && r.err != nil {
			q.failLaterAppends(r)
		}
	}
	q.expectedCallers = 0
	for _, r := range q.waiting {
		if !r.async {
			q.expectedCallers++
		}
	}
	for _, r := range q.group {
		if r.kind == reqAppend {
			r.log.queued--
		}
		if r.kind == reqDelete {
			r.log.deleting--
		}
		if r.log != nil {
			r.log.notify()
		}
		if r.async {
			q.finishAsync(r)
			continue
		}
		q.expectedCallers++
		if r != own {
			r.wake <- false // It is finished, and does not get the turn.
		}
	}
	freeBuffers := q.group[0] == own && own.kind == reqFreeBuffers
	clear(q.group)
	if freeBuffers {
		// A burst of requests leaves these slices with large arrays.
		q.waiting, q.parked, q.group = slices.Clone(q.waiting), slices.Clone(q.parked), nil
	}
	q.unpark(nil)
	q.committing = len(q.waiting) > 0
	if !q.committing {
		return nil
	}
	return q.waiting[0]
}

// failLaterAppends fails the appends that wait behind a failed one of the same log,
// since their indexes assumed that it would be stored. They join the group, to be
// finished with it.
func (q *Queue) failLaterAppends(failed *request) {
	q.waiting = slices.DeleteFunc(q.waiting, func(r *request) bool {
		if r.kind != reqAppend || r.log != failed.log {
			return false
		}
		r.err = failed.err
		q.group = append(q.group, r)
		return true
	})
}

// finishAsync ends a request that has no caller blocked on it. If enqueued entries
// failed, their log refuses appends until [Log.Resume]. ErrNotFound is no such loss: it
// says that the log itself was dropped.
func (q *Queue) finishAsync(r *request) {
	if r.kind == reqSync || r.kind == reqProbe {
		r.future.err = r.err
		close(r.future.done)
	} else if r.err != nil && q.lost[r.log] == nil && !errors.Is(r.err, read.ErrNotFound) {
		q.lost[r.log] = fmt.Errorf("log %q lost the entries enqueued from index %d on: %w", r.log.Name, r.Entries[0].Index, r.err)
	}
	q.asyncBytes -= r.memory
	r.release()
}

// LostEntries returns the reason why some log lost enqueued entries, or nil if none
// did.
func (q *Queue) LostEntries() error {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, err := range q.lost {
		return err
	}
	return nil
}

// Close refuses all further requests from users. The store's background work and its last
// checkpoint can still commit.
func (q *Queue) Close() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.closing = true
}
