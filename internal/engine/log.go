package engine

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"sync/atomic"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/read"
	"github.com/walstore/walstore/internal/wire"
)

// Log is a named log in a store. It has no exported or embedded fields, since
// walstore.Log is defined by it. Its methods leave it to the caller whether a log
// of that kind may be changed; see [Log.CheckPlain].
type Log struct {
	store *Store
	lane  *lane
	owned atomic.Bool
}

// Name returns the log's name.
func (l *Log) Name() string { return l.lane.name }

// view calls fn with the catalog's lock held, unless the log is gone or the store closed.
func (l *Log) view(fn func(state *catalog.Log)) error {
	l.store.cat.RLock()
	defer l.store.cat.RUnlock()
	err := l.store.reader.Usable(l.lane.state)
	if err == nil {
		fn(l.lane.state)
	}
	return err
}

// Info describes the log as it is now.
func (l *Log) Info() (info catalog.Info, err error) {
	err = l.view(func(state *catalog.Log) { info = state.Info() })
	return info, err
}

// CheckPlain refuses a log that belongs to a raft group or a database.
func (l *Log) CheckPlain() error {
	if l.lane.kind != format.Plain {
		return fmt.Errorf("%w: %q is a %v log, which only its owner may change", format.ErrInvalid, l.lane.name, l.lane.kind)
	}
	return nil
}

// Read fills e with the entry at index. A missing one is a bare [read.ErrNotFound].
func (l *Log) Read(index uint64, e *format.Entry) error {
	return l.store.reader.Entry(l.lane.state, index, e)
}

// IndexAt returns the index of the live entry that starts at an address.
func (l *Log) IndexAt(at format.Address) (index uint64, ok bool, err error) {
	err = l.view(func(state *catalog.Log) { index, ok = state.Extents.IndexAt(at) })
	return index, ok, err
}

// DeleteRange deletes a prefix, a suffix or all of the entries.
func (l *Log) DeleteRange(first, last uint64, sync bool) error {
	r := l.store.queue.newRequest(reqDelete, l.lane, sync)
	r.first, r.last = first, last
	return l.store.queue.run(r)
}

// Get returns a copy of a value from the log's state.
func (l *Log) Get(key []byte) (value []byte, err error) {
	found := false
	if err := l.view(func(state *catalog.Log) { value, found = state.State[string(key)] }); err != nil {
		return nil, err
	}
	if !found {
		return nil, read.ErrNotFound
	}
	// The catalog replaces a value, and never changes its bytes.
	return append([]byte{}, value...), nil
}

// Keys returns the keys of the log's state, sorted.
func (l *Log) Keys() (keys [][]byte, err error) {
	err = l.view(func(state *catalog.Log) {
		for _, key := range slices.Sorted(maps.Keys(state.State)) {
			keys = append(keys, []byte(key))
		}
	})
	return keys, err
}

// Set durably stores a value in the log's state.
func (l *Log) Set(key, value []byte) error { return l.set(format.OpSet, key, value) }

// Unset durably removes a key from the log's state.
func (l *Log) Unset(key []byte) error { return l.set(format.OpUnset, key, nil) }

func (l *Log) set(op format.Op, key, value []byte) error {
	if len(key) > format.MaxKeySize {
		return fmt.Errorf("%w: key of %d bytes, and the limit is %d", format.ErrTooLarge, len(key), format.MaxKeySize)
	}
	if len(value) > format.MaxValueSize {
		return fmt.Errorf("%w: value of %d bytes, and the limit is %d", format.ErrTooLarge, len(value), format.MaxValueSize)
	}
	return l.store.change(l.lane, format.Control{Op: op, Log: l.lane.id, Key: bytes.Clone(key), Value: bytes.Clone(value)})
}

// SetRetention durably sets how much of the log to keep.
func (l *Log) SetRetention(r format.Retention) error {
	var w wire.Writer
	r.Write(&w)
	defer l.store.janitor.wake.ring()
	return l.store.change(l.lane, format.Control{Op: format.OpRetention, Log: l.lane.id, Value: w})
}
