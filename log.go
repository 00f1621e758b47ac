package walstore

import (
	"context"
	"errors"
	"fmt"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/engine/commit"
	"github.com/walstore/walstore/internal/format"
)

// Log is a named log in a store: entries under strictly increasing indexes,
// and a small key-value state. A log that belongs to a raft group or a database
// can be read through it, but only its owner writes.
type Log struct {
	logHandle
	engine *engine.Log
}

// logHandle is storeHandle for a Log.
type logHandle = engine.LogHandle

func wrapLog(l *engine.Log, err error) (*Log, error) {
	if err != nil {
		return nil, err
	}
	return engine.Wrap(l, func(h logHandle) *Log { return &Log{h, l} }), nil
}

// LogInfo describes a log.
type LogInfo struct {
	Name string
	// Kind is "plain", "raft" or "libsql".
	Kind string
	// First and Last are the lowest and highest index, or 0 without entries.
	First, Last uint64
	Entries     uint64
	// Bytes estimates the stored size of the entries.
	Bytes     uint64
	Retention Retention
}

func infoOf(l catalog.Info) LogInfo {
	return LogInfo{l.Name, l.Kind.String(), l.First, l.Last, l.Entries, l.Bytes, Retention(l.Retention)}
}

// Info describes the log as it is now.
func (l *Log) Info() (LogInfo, error) {
	info, err := l.engine.Info()
	if err != nil {
		return LogInfo{}, err
	}
	return infoOf(info), nil
}

func (l *Log) newAppend(entries []Entry) commit.Append {
	a := l.engine.NewAppend()
	for i := range entries {
		a.Add(entries[i].stored())
	}
	return a
}

// append commits entries and adds their positions to out.
func (l *Log) append(entries []Entry, out []Position) ([]Position, error) {
	if err := l.engine.CheckPlain(); err != nil {
		return nil, err
	}
	a := l.newAppend(entries)
	defer a.Release()
	if err := a.Submit(); err != nil {
		return nil, err
	}
	for index, id := range a.Placed {
		out = append(out, Position{index, RecordID(id)})
	}
	return out, nil
}

// Append stores one entry. By default it is durable when Append returns; see
// [Durability]. Appends that arrive together, to any logs, share one sync.
func (l *Log) Append(e Entry) (Position, error) {
	var position [1]Position
	_, err := l.append([]Entry{e}, position[:0])
	return position[0], err
}

// AppendBatch is like Append for several entries, of any total size. After a
// failure or a crash, the log has all of them or none.
func (l *Log) AppendBatch(entries []Entry) ([]Position, error) {
	if len(entries) == 0 {
		return nil, nil
	}
	return l.append(entries, make([]Position, 0, len(entries)))
}

// Enqueue copies an atomic batch into the queue and returns the index of its
// last entry, to pass to [Log.Commit]. The entries are written in the
// background, and are not readable before that. Enqueue blocks while the queue
// is full, and serves its callers in order.
//
// If enqueued entries cannot be written, those after them are dropped too, and
// the log refuses appends until [Log.Resume]. So it never has an unnoticed hole.
func (l *Log) Enqueue(ctx context.Context, entries ...Entry) (uint64, error) {
	if len(entries) == 0 {
		return 0, fmt.Errorf("%w: nothing to enqueue", ErrInvalid)
	}
	if err := ctx.Err(); err != nil {
		return 0, err
	}
	if err := l.engine.CheckPlain(); err != nil {
		return 0, err
	}
	return l.newAppend(entries).Enqueue(ctx)
}

// Commit waits until the entries up to index are durable, under any
// [Durability]. If ctx ends first, they may still become so.
func (l *Log) Commit(ctx context.Context, index uint64) error { return l.engine.Commit(ctx, index) }

// Resume lets the log take appends again after it lost enqueued entries. Their
// indexes will be used again, so first let every Commit for them return.
func (l *Log) Resume() { l.engine.Resume() }

// Read returns the entry at index, or [ErrNotFound]. The caller owns its bytes.
func (l *Log) Read(index uint64) (Entry, error) {
	var e format.Entry
	if err := l.engine.Read(index, &e); errors.Is(err, ErrNotFound) {
		return Entry{}, fmt.Errorf("index %d of log %q: %w", index, l.engine.Name(), err)
	} else if err != nil {
		return Entry{}, public(err)
	}
	return entryOf(&e), nil
}

// ReadID returns the entry of this log that has the record id, or [ErrNotFound].
func (l *Log) ReadID(id RecordID) (Entry, error) {
	index, ok, err := l.engine.IndexAt(format.ID(id).Address())
	if err != nil {
		return Entry{}, err
	}
	if ok {
		if e, err := l.Read(index); err != nil || e.ID == id {
			return e, err
		}
	}
	return Entry{}, fmt.Errorf("record %v of log %q: %w", id, l.engine.Name(), ErrNotFound)
}

// DeleteRange durably deletes the entries from first to last, inclusive. They
// must be a prefix, a suffix or all of the log; bounds beyond its ends are fine.
// Numbering goes on from the new end after a suffix, and from the old otherwise.
func (l *Log) DeleteRange(first, last uint64) error {
	if err := l.engine.CheckPlain(); err != nil {
		return err
	}
	return l.engine.DeleteRange(first, last)
}

// Get returns a copy of a value from the log's state, or [ErrNotFound].
func (l *Log) Get(key []byte) ([]byte, error) {
	value, err := l.engine.Get(key)
	return value, public(err)
}

// Keys returns the keys of the log's state, sorted.
func (l *Log) Keys() ([][]byte, error) { return l.engine.Keys() }

// Set stores a value in the log's state, or removes the key if value is nil. It
// is durable under any [Durability], and works on a full disk. The state is
// kept in memory and suits a few small values, such as a consumer's position.
func (l *Log) Set(key, value []byte) error {
	if err := l.engine.CheckPlain(); err != nil {
		return err
	}
	if value == nil {
		return l.engine.Unset(key)
	}
	return l.engine.Set(key, value)
}
