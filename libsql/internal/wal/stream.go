package wal

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/frames"
)

// stream is a running call of Stream. trim keeps the entries from next on for it.
type stream struct{ next atomic.Uint64 }

// wakeStreams wakes the streams that wait in awaitEntry. The caller holds mu.
func (l *Local) wakeStreams() {
	if l.changed != nil {
		close(l.changed)
		l.changed = nil
	}
}

// Stream passes the published entries to visit until that returns false. It starts at index
// from, or at the oldest entry if from is 0. With follow it waits for more at the end.
func (l *Local) Stream(ctx context.Context, from uint64, follow bool, visit func(index uint64, batch *frames.Batch) bool) error {
	s := new(stream)
	// fileMu keeps a checkpoint from trimming the first entry before the stream is registered.
	l.fileMu.Lock()
	l.mu.Lock()
	end := l.head.index + 1
	if oldest, ok := l.log.Seek(0); from == 0 && ok {
		from = min(oldest, end)
	} else if from == 0 {
		from = end
	}
	s.next.Store(from)
	l.streams[s] = struct{}{}
	l.mu.Unlock()
	l.fileMu.Unlock()
	defer func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		delete(l.streams, s)
	}()
	if from > end {
		return fmt.Errorf("%w: position %d is past the end, %d", walstore.ErrInvalid, from, end)
	}
	for index := from; follow || index < end; index = s.next.Add(1) {
		if err := l.awaitEntry(ctx, index); err != nil {
			return err
		}
		stored, err := l.log.Read(index)
		if errors.Is(err, walstore.ErrNotFound) {
			return fmt.Errorf("a checkpoint has freed position %d: %w", index, walstore.ErrDeleted)
		} else if err != nil {
			return err
		}
		batch, err := frames.Parse(stored.Value)
		if err != nil || !visit(index, &batch) {
			return err
		}
	}
	return nil
}

// awaitEntry returns nil once the entry at index is published.
func (l *Local) awaitEntry(ctx context.Context, index uint64) error {
	for ctx.Err() == nil {
		l.mu.Lock()
		if l.changed == nil {
			l.changed = make(chan struct{})
		}
		committed, closed, changed := index <= l.head.index, l.closed, l.changed
		l.mu.Unlock()
		if closed {
			return walstore.ErrClosed
		} else if committed {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}

// close ends the streams.
func (l *Local) close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.closed = true
	l.wakeStreams()
}

// trim frees the entries that the file has, except those that a stream or an archiver has yet to read.
func (l *Local) trim() error {
	through := l.Droppable(l.saved.applied)
	l.mu.RLock()
	for s := range l.streams {
		through = min(through, s.next.Load()-1)
	}
	l.mu.RUnlock()
	if first, ok := l.log.Seek(0); !ok || first > through {
		return nil
	}
	return l.log.Discard(0, through)
}
