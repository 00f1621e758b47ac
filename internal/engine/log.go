package engine

import (
	"bytes"
	"context"
	"fmt"
	"sync/atomic"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/engine/commit"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/read"
	"github.com/walstore/walstore/internal/wire"
)

// Log is a named log in a store. Its methods do not check who may change a log of its
// kind; see [Log.CheckPlain].
type Log struct {
	store  *Store
	writes *commit.Log
	// owned is set while the log has an owner, or is being dropped.
	owned atomic.Bool
	// wrapper belongs to [Wrap].
	wrapper atomic.Value
}

// Name returns the log's name.
func (l *Log) Name() string { return l.writes.Name }

// view calls fn in a view of the catalog, unless the log was dropped or the store closed.
func (l *Log) view(fn func(state *catalog.Log)) error { return l.store.viewLog(l.writes.State, fn) }

func (s *Store) viewLog(state *catalog.Log, fn func(state *catalog.Log)) (err error) {
	s.cat.View(func(*catalog.Catalog) {
		if err = s.reader.Usable(state); err == nil {
			fn(state)
		}
	})
	return err
}

// Info describes the log as it is now.
func (l *Log) Info() (info catalog.Info, err error) {
	err = l.view(func(state *catalog.Log) { info = state.Info() })
	return info, err
}

// CheckPlain refuses a log that belongs to a raft group or a database.
func (l *Log) CheckPlain() error {
	if l.writes.Kind != format.Plain {
		return fmt.Errorf("%w: %q is a %v log, which only its owner may change", format.ErrInvalid, l.Name(), l.writes.Kind)
	}
	return nil
}

// NewAppend begins a batch, which is as durable as the store's option says.
func (l *Log) NewAppend() commit.Append { return l.writes.NewAppend(!l.store.config.WriteOnly) }

// Commit waits until the entries up to index are durable.
func (l *Log) Commit(ctx context.Context, index uint64) error {
	queue := l.store.queue
	for {
		p := l.writes.Progress(index)
		unusable := l.view(func(*catalog.Log) {})
		switch {
		case p.Written && !queue.HasUnsynced():
			return nil
		case p.Written:
			return queue.SyncContext(ctx)
		case p.Lost != nil:
			return p.Lost
		case unusable != nil && !p.Queued:
			return unusable
		case !p.Queued:
			return fmt.Errorf("%w: index %d was not appended to log %q", format.ErrInvalid, index, l.Name())
		}
		select {
		case <-p.Changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// Resume lets the log take appends again after it lost enqueued entries.
func (l *Log) Resume() { l.writes.Resume() }

// Read fills e with the entry at index. A missing one is a bare [read.ErrNotFound].
func (l *Log) Read(index uint64, e *format.Entry) error {
	return l.store.reader.Entry(l.writes.State, index, e)
}

// IndexAt returns the index of the live entry that starts at an address.
func (l *Log) IndexAt(at format.Address) (index uint64, ok bool, err error) {
	err = l.view(func(state *catalog.Log) { index, ok = state.Extents.IndexAt(at) })
	return index, ok, err
}

// DeleteRange durably deletes a prefix, a suffix or all of the entries.
func (l *Log) DeleteRange(first, last uint64) error { return l.writes.DeleteRange(first, last, true) }

// Get returns a copy of a value from the log's state.
func (l *Log) Get(key []byte) (value []byte, err error) {
	var found bool
	var keyring *format.Keyring
	l.store.cat.View(func(c *catalog.Catalog) {
		err, keyring = l.store.reader.Usable(l.writes.State), c.Keyring
		value, found = l.writes.State.Value(key)
	})
	if err != nil {
		return nil, err
	}
	if !found {
		return nil, read.ErrNotFound
	}
	return l.store.decryptValue(keyring, catalog.Value{Log: l.writes.ID, LogName: l.Name(), Key: key, Value: value})
}

// Keys returns the keys of the log's state, sorted, without the records of snapshots.
func (l *Log) Keys() (keys [][]byte, err error) {
	err = l.view(func(state *catalog.Log) {
		for _, key := range state.Keys() {
			if !format.IsSnapshotKey(key) {
				keys = append(keys, []byte(key))
			}
		}
	})
	return keys, err
}

// Set durably stores a value in the log's state.
func (l *Log) Set(key, value []byte) error { return l.control(format.OpSet, key, value) }

// Unset durably removes a key from the log's state.
func (l *Log) Unset(key []byte) error { return l.control(format.OpUnset, key, nil) }

// SetRetention durably sets how much of the log to keep.
func (l *Log) SetRetention(r format.Retention) error {
	var w wire.Writer
	r.Write(&w)
	defer l.store.upkeep.Wake.Notify()
	return l.control(format.OpRetention, nil, w)
}

// control durably applies a control to the log.
func (l *Log) control(op format.Op, key, value []byte) error {
	if len(key) > format.MaxKeySize {
		return fmt.Errorf("%w: key of %d bytes, and the limit is %d", format.ErrTooLarge, len(key), format.MaxKeySize)
	}
	if format.IsSnapshotKey(string(key)) {
		return fmt.Errorf("%w: key %.80q is reserved for the record of a snapshot", format.ErrInvalid, key)
	}
	if len(value) > format.MaxValueSize {
		return fmt.Errorf("%w: value of %d bytes, and the limit is %d", format.ErrTooLarge, len(value), format.MaxValueSize)
	}
	c := format.Control{Op: op, Log: l.writes.ID, Key: bytes.Clone(key), Value: value}
	if op == format.OpSet {
		var err error
		if c.Value, err = l.encryptValue(key, value); err != nil {
			return err
		}
	}
	return l.store.queue.Control(l.writes, c)
}
