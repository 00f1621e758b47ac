package wal

import (
	"context"
	"math"
	"slices"
	"time"

	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
)

// localEntrySize bounds an entry of a Local. It is about what fills one of the store's chunks.
const localEntrySize = 960 << 10

// appender is the sender of a Local. It appends parts itself, and leaves the last entry to
// flush. The two never run at once, since parts are sent only while no commit is pending.
type appender struct {
	db *Local
	// first is the index of the transaction's first entry.
	first     uint64
	sentParts bool
	// One part is appended in the background while the next is encoded. buf holds its bytes,
	// and appended gets its outcome.
	buf      []byte
	appended chan error
}

func (l *Local) newSender(_ context.Context, c *Conn, _ int) (sender, int, error) {
	return &appender{db: l, first: c.txn.base.index + 1}, localEntrySize, nil
}

func (a *appender) sendPart(_ context.Context, e *encoder) error {
	if err := a.endParts(); err != nil {
		return err
	}
	a.sentParts = true
	a.buf, e.buf = e.buf, a.buf
	part, value, appended := e.current(), a.buf, make(chan error, 1)
	a.appended = appended
	go func() { appended <- a.db.append([]*entry{part}, [][]byte{value}, false) }()
	return nil
}

func (a *appender) endParts() error {
	if a.appended == nil {
		return nil
	}
	defer func() { a.appended = nil }()
	return <-a.appended
}

// sendLast has nothing to do, since flush finds the entry in DB.pending.
func (a *appender) sendLast(*pendingCommit) {}

// wait flushes the pending commits, unless another goroutine is doing so. A lone writer thus
// appends on its own goroutine. Commits that arrive during that flush are left to a new
// goroutine, so that the writer can return. wait ignores the context, because giving up
// would leave the outcome unknown.
func (a *appender) wait(_ context.Context, p *pendingCommit) ([]byte, error) {
	l := a.db
	a.buf = nil
	l.mu.Lock()
	flushes := !l.flushing && len(l.pending) > 0
	l.flushing = l.flushing || flushes
	l.mu.Unlock()
	if flushes && l.flush() {
		go func() {
			for more := true; more; {
				more = l.flush()
			}
		}()
	}
	<-p.done
	return p.value, p.err
}

func (a *appender) abort(cause error) error {
	if a.sentParts {
		_ = a.endParts() // The part is discarded whatever its outcome.
		a.db.hasOrphans = true
		_ = a.db.discardOrphans(a.first) // If this fails, the next append tries again.
	}
	return cause
}

// flush appends the last entries of all pending commits as one batch, and then publishes or
// fails them. It reports whether more have arrived, and the caller must then call it again.
func (l *Local) flush() (more bool) {
	l.mu.RLock()
	group := slices.Clone(l.pending)
	l.mu.RUnlock()
	entries, values := make([]*entry, len(group)), make([][]byte, len(group))
	sync := false
	for i, p := range group {
		entries[i], values[i] = p.entries[len(p.entries)-1], p.value
		sync = sync || p.sync
	}
	err := l.append(entries, values, sync)
	// A commit that has parts is always alone in its group.
	if first := group[0].entries; err != nil && len(first) > 1 {
		l.hasOrphans = true
		_ = l.discardOrphans(first[0].index) // If this fails, the next append tries again.
	}
	if err != nil {
		l.trimHeld() // The disk may be full.
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	if err != nil {
		l.failPending(0, err)
	} else {
		for _, p := range group {
			l.publish(p.entries, p.after)
			l.completeOldest()
		}
		l.wakeStreams()
	}
	l.flushing = len(l.pending) > 0
	return l.flushing
}

// append stores entries atomically with their commit time, and caches the record ids of their frames.
func (l *Local) append(entries []*entry, values [][]byte, sync bool) error {
	if err := l.discardOrphans(entries[0].index); err != nil {
		return err
	}
	batch := make([]format.Entry, len(entries))
	pages, now := 0, time.Now()
	for i, e := range entries {
		batch[i] = format.Entry{Index: e.index, Time: now, Value: values[i], Frames: true}
		pages += len(e.pages)
	}
	ids := make([]uint64, 0, pages)
	if err := l.log.Append(batch, engine.AppendOptions{NoSync: !sync, Zstd: l.zstd, FrameIDs: &ids}); err != nil {
		return err
	}
	for _, e := range entries {
		e.ids.Store(new(ids[:len(e.pages)]))
		ids = ids[len(e.pages):]
	}
	return nil
}

// discardOrphans truncates the log from an index on, if it may have orphaned parts there.
func (l *Local) discardOrphans(from uint64) error {
	if !l.hasOrphans {
		return nil
	}
	err := l.log.Discard(from, math.MaxUint64)
	l.hasOrphans = err != nil
	return err
}
