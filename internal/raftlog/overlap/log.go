package overlap

import (
	"errors"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
)

// errStalled is why a node whose disk hangs sends or answers nothing.
var errStalled = errors.New("this node's disk has stalled")

// Disk is what a [Log] needs to know of its store.
type Disk struct {
	// QueueSize bounds the bytes that are queued, and MaxEntrySize those of one entry.
	QueueSize, MaxEntrySize int
	// StalledFor returns the age of the write in progress once that is past StallThreshold, or 0.
	StallThreshold time.Duration
	StalledFor     func() time.Duration
	// Room returns how many bytes the store can write without asking the volume for more.
	Room func() int64
}

// Log is a log whose appends may be queued. Until raft uses a [Sender], none is.
type Log struct {
	engine.Owned
	disk       Disk
	queue      *queue
	leadership leadership
	// next is the index after the last that was appended, or 0 before the first append.
	next atomic.Uint64
}

// NewLog wraps a log.
func NewLog(log engine.Owned, disk Disk) *Log {
	return &Log{Owned: log, disk: disk, queue: newQueue(log, disk)}
}

// Append queues the entries if that is safe. Otherwise it returns once they, and all
// that were queued before, are durable. Calls must not overlap.
func (l *Log) Append(entries []format.Entry, o engine.AppendOptions) error {
	next := entries[len(entries)-1].Index + 1
	queued := l.leadership.noteAppend(entries, func(v voters) bool { return l.queueable(entries) && l.queue.add(entries, o.CommitIndex, v) })
	if !queued {
		if err := l.queue.drain(); err != nil {
			return err
		}
		if err := l.Owned.Append(entries, o); err != nil {
			return err
		}
		l.queue.gate.noteUnqueued(next - 1)
	}
	l.next.Store(next)
	return nil
}

// queueable reports whether entries continue the log, and nothing but the disk
// could refuse them. Only such may be queued, since raft cannot be told of a refusal later.
func (l *Log) queueable(entries []format.Entry) bool {
	next := l.next.Load()
	for i := range entries {
		e := &entries[i]
		tooLarge := len(e.Key)+len(e.Value) > l.disk.MaxEntrySize || len(e.Key) > format.MaxValueSize
		if tooLarge || next == 0 || e.Index != next+uint64(i) {
			return false
		}
	}
	return true
}

// Read returns an entry from the queue or the log.
func (l *Log) Read(index uint64) (format.Entry, error) {
	if e, queued := l.queue.read(index); queued {
		return e, nil
	}
	return l.Owned.Read(index)
}

// ReadWithoutHealing is Read, but reports damage instead of fetching a copy.
func (l *Log) ReadWithoutHealing(index uint64) (format.Entry, error) {
	if e, queued := l.queue.read(index); queued {
		return e, nil
	}
	return l.Owned.ReadWithoutHealing(index)
}

// Bounds includes the queued entries.
func (l *Log) Bounds() (first, last uint64, ok bool, err error) {
	// Entries pass from the queue to the log, so this order misses none.
	firstQueued, lastQueued, queued := l.queue.bounds()
	first, last, stored, err := l.Owned.Bounds()
	if queued && !stored {
		first = firstQueued
	}
	return first, max(last, lastQueued), queued || stored, err
}

// Flush returns once the entries that are queued now are durable, or their write has
// failed. Votes, snapshots and deletions come after it, and go on in either case: on a
// full disk raft still needs to vote, and only compaction makes room.
func (l *Log) Flush() { _ = l.queue.drain() }

// Set stores a value after the queued entries.
func (l *Log) Set(key, value []byte) error {
	l.Flush()
	return l.Owned.Set(key, value)
}

// DeleteRange also deletes queued entries that cannot be written.
func (l *Log) DeleteRange(first, last uint64) error {
	if l.queue.drain() == nil {
		return l.Owned.DeleteRange(first, last)
	}
	return l.queue.deleteRange(first, last)
}

// Admit precedes each request to raft, and returns why it must be refused.
//
// Another leader's request ends the overlap. It then waits for the queue, because raft
// tells a leader that it has an entry without storing that again. If the queue cannot be
// written, only the requests that name a queued entry are refused. The others replace
// those entries, or bring the snapshot that lets raft free the disk.
func (l *Log) Admit(request raft.WithRPCHeader) error {
	switch r := request.(type) {
	case *raft.AppendEntriesRequest:
		l.leadership.noteOtherLeader(r.Term)
		if r.PrevLogEntry == 0 && len(r.Entries) == 0 {
			return nil
		}
		if err := l.awaitQueue(); err == errStalled || err != nil && l.namesQueuedEntry(r) {
			return err
		}
	case *raft.InstallSnapshotRequest:
		l.leadership.noteOtherLeader(r.Term)
		if err := l.awaitQueue(); err == errStalled {
			return err
		}
	}
	return nil
}

func (l *Log) namesQueuedEntry(r *raft.AppendEntriesRequest) bool {
	named := l.queue.holds(r.PrevLogEntry, r.PrevLogTerm)
	for _, e := range r.Entries {
		named = named || l.queue.holds(e.Index, e.Term)
	}
	return named
}

// awaitQueue returns nil once all that is queued now is durable. It does not wait for a stalled disk.
func (l *Log) awaitQueue() error {
	if _, last, ok := l.queue.bounds(); ok {
		l.queue.gate.releaseAll()
		return l.awaitDurable(last, l.stalled)
	}
	return nil
}

// awaitDurable returns nil once no entry up to index is only queued. It asks giveUp now and then.
func (l *Log) awaitDurable(index uint64, giveUp func() bool) error {
	for {
		written, err := l.queue.poll(index)
		if written == nil {
			return err
		}
		select {
		case <-written:
		case <-time.After(l.disk.StallThreshold / 4):
			if giveUp() {
				return errStalled
			}
		}
	}
}

func (l *Log) stalled() bool { return l.disk.StalledFor() > 0 }

// EndOverlap notes that raft has let go of its transport, so that appends sync again.
func (l *Log) EndOverlap() { l.leadership.end() }

// Close writes what is queued if it can, and otherwise returns why not.
func (l *Log) Close() error { return l.queue.close() }
