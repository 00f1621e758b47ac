package commit

import (
	"errors"
	"fmt"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/read"
)

// This file has the requests other than appends. Each call returns when its commit has ended.

// DeleteRange deletes a prefix, a suffix or all of the entries.
func (l *Log) DeleteRange(first, last uint64, sync bool) error {
	r := l.queue.newRequest(reqDelete, l, sync)
	r.first, r.last = first, last
	return l.queue.run(r)
}

// Expire deletes the entries up to last, which were chosen under the given epoch and
// retention of the log. It fails with [ErrConflict] if either has changed.
func (l *Log) Expire(last, epoch uint64, retention format.Retention) error {
	r := l.queue.newRequest(reqExpire, l, true)
	r.last, r.epoch, r.retention = last, epoch, retention
	return l.queue.run(r)
}

// Replace stores copies, in index order, in place of live entries of the same index and
// term. It fails with [ErrConflict] if any of those is gone, or if the log has left the
// given epoch.
func (l *Log) Replace(copies []format.Entry, epoch uint64) error {
	r := l.queue.newRequest(reqReplace, l, true)
	defer r.release()
	r.epoch = epoch
	r.Entries = append(r.Entries, copies...)
	// They are not packed, since they may lie in several extents.
	if err := r.Encode(0, l.flags()|format.FlagMoved, format.Uncompressed, l.queue.config.Compression == format.Zstd); err != nil {
		return err
	}
	if err := r.encrypt(); err != nil {
		return err
	}
	return l.queue.submit(r)
}

// Move is new copies of some live entries of a log, ready for [Queue.CommitMoves].
type Move struct{ request *request }

// Bytes estimates the size of the copies on disk.
func (m Move) Bytes() int { return m.request.Bytes }

// NewMove encodes entries that were read under the given epoch. Each group of them must
// be the start of one extent. The groups are encoded separately, because one record can
// replace entries of only one extent.
func (l *Log) NewMove(byExtent [][]format.Entry, epoch uint64) (Move, error) {
	r := l.queue.newRequest(reqMove, l, true)
	r.internal, r.epoch = true, epoch
	for _, entries := range byExtent {
		// What was compressed stays so, or its copy could outgrow the segment.
		codec := l.queue.config.Compression
		for i := range entries {
			codec = max(codec, entries[i].Codec)
		}
		from := len(r.Entries)
		r.Entries = append(r.Entries, entries...)
		if err := r.Encode(from, l.flags()|format.FlagMoved, codec, codec == format.Zstd); err != nil {
			r.release()
			return Move{}, err
		}
	}
	if err := r.encrypt(); err != nil {
		r.release()
		return Move{}, err
	}
	return Move{r}, nil
}

// CommitMoves commits moves of different logs together, and returns the logs whose
// entries were moved. A move whose entries have changed meanwhile is left out without
// an error.
func (q *Queue) CommitMoves(moves []Move) (moved []*Log, err error) {
	q.submitAll(moves)
	for _, m := range moves {
		r := m.request
		if r.err == nil {
			q.Counters.Moved.Add(uint64(len(r.Entries)))
			moved = append(moved, r.log)
		} else if !errors.Is(r.err, ErrConflict) && !errors.Is(r.err, read.ErrNotFound) {
			err = r.err
		}
		r.release()
	}
	return moved, err
}

// Control commits a control of the log l, which is nil for a new log or keyring. It
// then writes the tail mark. Without that, damage to the last commit would pass for a
// torn write, and a vote could go back.
func (q *Queue) Control(l *Log, c format.Control) error {
	r := q.newRequest(reqControl, l, true)
	r.control = c
	return q.runAndMark(r)
}

// runAndMark runs a request, and then writes the tail mark.
func (q *Queue) runAndMark(r *request) error {
	if err := q.run(r); err != nil {
		return err
	}
	if err := q.config.Marker.Flush(); err != nil {
		return fmt.Errorf("%w; %w", err, ErrUnknownOutcome)
	}
	return nil
}

// Sync makes all that was queued before it durable.
func (q *Queue) Sync() error { return q.run(q.newRequest(reqSync, nil, true)) }

// HasUnsynced reports whether the catalog may show changes that are not durable yet.
func (q *Queue) HasUnsynced() bool {
	shown := q.config.Catalog.Tip().Sequence
	return q.config.Marker.Current().Sequence < shown
}

// AbortPending reports whether a failed commit has yet to be overwritten.
func (q *Queue) AbortPending() bool { return q.committer.abortPending.Load() }

// The rest of this file is the store's own work, which is still accepted after Close.

// Flush is Sync for the store's own work.
func (q *Queue) Flush() error { return q.runInternal(reqSync) }

// Rotate starts a new segment, unless the active one is empty.
func (q *Queue) Rotate() error { return q.runInternal(reqRotate) }

// Shrink deletes the spare segments, and gives back most of the space allocated ahead of the writer.
func (q *Queue) Shrink() error { return q.runInternal(reqShrink) }

// DiscardSpares deletes the spare segments, and fails if any stays.
func (q *Queue) DiscardSpares() error { return q.runInternal(reqDiscardSpares) }

// FreeBuffers gives back the cache of recent commits and the memory of the queue.
func (q *Queue) FreeBuffers() error { return q.runInternal(reqFreeBuffers) }

// WriteCheckpoint calls encode between two commits, and writes the result to the active
// segment. When it returns nil, all that the catalog showed to encode is durable.
func (q *Queue) WriteCheckpoint(encode func(*catalog.Catalog) []byte) error {
	r := q.newRequest(reqCheckpoint, nil, true)
	r.internal, r.encodeCheckpoint = true, encode
	return q.run(r)
}
