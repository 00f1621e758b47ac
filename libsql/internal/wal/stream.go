package wal

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/frames"
)

// stream keeps the entries from next on in the log.
type stream struct{ next atomic.Uint64 }

// wakeStreams is called with mu held.
func (db *DB) wakeStreams() {
	if db.changed != nil {
		close(db.changed)
		db.changed = nil
	}
}

// Position returns the index that the next transaction will start at.
func (db *DB) Position() uint64 {
	db.mu.RLock()
	defer db.mu.RUnlock()
	return db.head.index + 1
}

// Stream passes the committed entries from an index on, or from the oldest for
// 0, to visit until that returns false. With follow it waits for more at the end.
func (db *DB) Stream(ctx context.Context, from uint64, follow bool, visit func(index uint64, batch *frames.Batch) bool) error {
	s := new(stream)
	// No checkpoint may trim between the choice of a start and its pin.
	db.checkpointing.Lock()
	db.mu.Lock()
	end := db.head.index + 1
	if oldest, ok := db.log.Seek(0); from == 0 && ok {
		from = min(oldest, end)
	} else if from == 0 {
		from = end
	}
	s.next.Store(from)
	db.streams[s] = struct{}{}
	db.mu.Unlock()
	db.checkpointing.Unlock()
	defer func() {
		db.mu.Lock()
		defer db.mu.Unlock()
		delete(db.streams, s)
	}()
	if from > end {
		return fmt.Errorf("%w: position %d is past the end, %d", walstore.ErrInvalid, from, end)
	}
	for index := from; follow || index < end; index = s.next.Add(1) {
		if err := db.await(ctx, index); err != nil {
			return err
		}
		stored, err := db.log.Read(index)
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

// await returns once the entry at index is committed.
func (db *DB) await(ctx context.Context, index uint64) error {
	for ctx.Err() == nil {
		db.mu.Lock()
		if db.changed == nil {
			db.changed = make(chan struct{})
		}
		committed, closed, changed := index <= db.head.index, db.closed, db.changed
		db.mu.Unlock()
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
