package walstore

import (
	"context"
	"iter"

	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
)

// Entries yields the entries from an index on, up to the end of the log. If the
// entries ahead of it are deleted, or those behind it replaced, it ends with
// [ErrDeleted]. It also does if it can no longer tell, as may happen on a
// [ReadOnly] store whose writer has restarted. Any error is the last thing yielded.
func (l *Log) Entries(from uint64) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) { l.engine.Walk(from, false, yielding(yield)) }
}

// Backward is like Entries, from an index down to the start of the log.
func (l *Log) Backward(from uint64) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) { l.engine.Walk(from, true, yielding(yield)) }
}

// Follow is like Entries, but at the end of the log it waits for more, until
// ctx ends or the store is closed. On a [ReadOnly] store it sees the commits of
// the writing process. From 0 it starts at the oldest entry; from any other
// index that has been deleted it fails with [ErrDeleted].
func (l *Log) Follow(ctx context.Context, from uint64) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) { l.engine.Follow(ctx, from, yielding(yield)) }
}

func yielding(yield func(Entry, error) bool) engine.Visit {
	return func(e *format.Entry, err error) bool {
		if err != nil {
			return yield(Entry{}, public(err))
		}
		return yield(entryOf(e), nil)
	}
}
