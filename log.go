package walstore

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync/atomic"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/format"
)

// Log is a named log in a store: entries under strictly increasing indexes,
// and a small key-value state. A log that belongs to a raft group or a database
// can be read through it, but only its owner writes.
type Log struct {
	s    *Store
	id   uint32
	name string
	kind format.LogKind
	// state is guarded by Store.mu.
	state *catalog.Log

	owned atomic.Bool

	// The rest is guarded by queue.mu. While queued appends are on their way,
	// reserved is the last index that they take.
	queued   int
	reserved uint64
	// deleting counts the deletions in the queue, and parked the requests that wait to join it.
	deleting, parked int
	// round is the last group that had a request of this log.
	round       uint64
	onlyAppends bool
	// changed, if anyone waits, is closed when a request of this log ends.
	changed chan struct{}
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

// Info describes the log as it is now.
func (l *Log) Info() (LogInfo, error) {
	l.s.cat.RLock()
	defer l.s.cat.RUnlock()
	if err := l.usable(); err != nil {
		return LogInfo{}, err
	}
	return infoOf(l.state), nil
}

// usable is called with Store.mu held.
func (l *Log) usable() error {
	if l.s.closed {
		return ErrClosed
	}
	if l.state.Gone {
		return l.errDropped()
	}
	return nil
}

func (l *Log) errDropped() error { return fmt.Errorf("log %q was dropped: %w", l.name, ErrNotFound) }

func (l *Log) checkPlain() error {
	if l.kind != format.Plain {
		return fmt.Errorf("%w: %q is a %v log, which only its owner may change", ErrInvalid, l.name, l.kind)
	}
	return nil
}

func (l *Log) flags() format.Flags {
	if l.kind == format.Raft {
		return format.FlagReplicated
	}
	return 0
}

// encode checks and encodes the entries of an append.
func (l *Log) encode(r *request, zstdPages bool) error {
	s := l.s
	if err := r.Check(s.maxEntrySize); err != nil {
		return fmt.Errorf("log %q: %w", l.name, err)
	}
	if r.async {
		r.Own()
	}
	err := r.Encode(0, l.flags(), format.Codec(s.compression), zstdPages || s.compression == Zstd)
	if r.async {
		r.held = requestMemory + r.Memory()
	}
	return err
}

func (l *Log) newAppend(entries []Entry, async bool) (*request, error) {
	r := l.s.newRequest(reqAppend, l, l.s.durability != WriteOnly)
	r.async = async
	for i := range entries {
		r.Entries = append(r.Entries, entries[i].toInner())
	}
	if err := l.checkPlain(); err != nil {
		return r, err
	}
	return r, l.encode(r, false)
}

// append commits entries and adds their positions to out.
func (l *Log) append(entries []Entry, out []Position) ([]Position, error) {
	r, err := l.newAppend(entries, false)
	defer r.release()
	if err == nil {
		err = l.s.submit(r)
	}
	if err != nil {
		return nil, err
	}
	for index, id := range r.Placed {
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
	r, err := l.newAppend(entries, true)
	if err != nil {
		r.release()
		return 0, err
	}
	return l.s.enqueue(ctx, r)
}

// Commit waits until the entries up to index are durable, under any
// [Durability]. If ctx ends first, they may still become so.
func (l *Log) Commit(ctx context.Context, index uint64) error {
	s := l.s
	for {
		s.queue.mu.Lock()
		s.cat.RLock()
		broken := s.queue.broken[l]
		queued := l.queued > 0 && index <= l.reserved
		changed := l.watch()
		_, last, some := l.state.Extents.Bounds()
		// An empty log may have had the entries and deleted them since.
		written := some && index <= last || !some && !queued && broken == nil && index <= l.state.Next-1
		err := l.usable()
		s.cat.RUnlock()
		s.queue.mu.Unlock()
		switch {
		case written && !s.hasUnsynced():
			return nil
		case written:
			return s.syncContext(ctx)
		case broken != nil:
			return broken
		case err != nil:
			return err
		case !queued:
			return fmt.Errorf("%w: index %d was not appended to log %q", ErrInvalid, index, l.name)
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// Resume lets the log take appends again after it lost enqueued entries. Their
// indexes will be used again, so first let every Commit for them return.
func (l *Log) Resume() {
	l.s.queue.mu.Lock()
	defer l.s.queue.mu.Unlock()
	delete(l.s.queue.broken, l)
}

// watch and notify are called with queue.mu held.
func (l *Log) watch() <-chan struct{} {
	if l.changed == nil {
		l.changed = make(chan struct{})
	}
	return l.changed
}

func (l *Log) notify() {
	if l.changed != nil {
		close(l.changed)
		l.changed = nil
	}
}

func (s *Store) notifyAll() {
	s.queue.mu.Lock()
	defer s.queue.mu.Unlock()
	s.cat.RLock()
	defer s.cat.RUnlock()
	for _, l := range s.handles {
		l.notify()
	}
}

// Read returns the entry at index, or [ErrNotFound]. The caller owns its bytes.
func (l *Log) Read(index uint64) (Entry, error) {
	var e format.Entry
	if err := l.read(index, &e); errors.Is(err, ErrNotFound) {
		return Entry{}, fmt.Errorf("index %d of log %q: %w", index, l.name, err)
	} else if err != nil {
		return Entry{}, err
	}
	return fromInner(&e), nil
}

// ReadID returns the entry of this log that has the record id, or [ErrNotFound].
func (l *Log) ReadID(id RecordID) (Entry, error) {
	l.s.cat.RLock()
	index, ok := l.state.Extents.IndexAt(format.ID(id).Address())
	err := l.usable()
	l.s.cat.RUnlock()
	if err != nil {
		return Entry{}, err
	}
	if ok {
		if e, err := l.Read(index); err != nil || e.ID == id {
			return e, err
		}
	}
	return Entry{}, fmt.Errorf("record %v of log %q: %w", id, l.name, ErrNotFound)
}

// DeleteRange durably deletes the entries from first to last, inclusive. They
// must be a prefix, a suffix or all of the log; bounds beyond its ends are fine.
// Numbering goes on from the new end after a suffix, and from the old otherwise.
func (l *Log) DeleteRange(first, last uint64) error {
	if err := l.checkPlain(); err != nil {
		return err
	}
	return l.deleteRange(first, last, true)
}

func (l *Log) deleteRange(first, last uint64, sync bool) error {
	r := l.s.newRequest(reqDelete, l, sync)
	r.first, r.last = first, last
	return l.s.run(r)
}

// Get returns a copy of a value from the log's state, or [ErrNotFound].
func (l *Log) Get(key []byte) ([]byte, error) {
	l.s.cat.RLock()
	defer l.s.cat.RUnlock()
	if err := l.usable(); err != nil {
		return nil, err
	}
	value, ok := l.state.State[string(key)]
	if !ok {
		return nil, ErrNotFound
	}
	return append([]byte{}, value...), nil
}

// Keys returns the keys of the log's state, sorted.
func (l *Log) Keys() ([][]byte, error) {
	l.s.cat.RLock()
	defer l.s.cat.RUnlock()
	if err := l.usable(); err != nil {
		return nil, err
	}
	var keys [][]byte
	for _, key := range slices.Sorted(maps.Keys(l.state.State)) {
		keys = append(keys, []byte(key))
	}
	return keys, nil
}

// Set stores a value in the log's state, or removes the key if value is nil. It
// is durable under any [Durability], and works on a full disk. The state is
// kept in memory and suits a few small values, such as a consumer's position.
func (l *Log) Set(key, value []byte) error {
	if err := l.checkPlain(); err != nil {
		return err
	}
	if value == nil {
		return l.set(format.OpUnset, key, nil)
	}
	return l.set(format.OpSet, key, value)
}

func (l *Log) set(op format.Op, key, value []byte) error {
	if len(key) > MaxKeySize {
		return fmt.Errorf("%w: key of %d bytes, and the limit is %d", ErrTooLarge, len(key), MaxKeySize)
	}
	if len(value) > MaxValueSize {
		return fmt.Errorf("%w: value of %d bytes, and the limit is %d", ErrTooLarge, len(value), MaxValueSize)
	}
	return l.s.change(l, format.Control{Op: op, Log: l.id, Key: bytes.Clone(key), Value: bytes.Clone(value)})
}

func infoOf(l *catalog.Log) LogInfo {
	info := LogInfo{Name: l.Name, Kind: l.Kind.String(), Retention: Retention(l.Retention)}
	info.First, info.Last, _ = l.Extents.Bounds()
	info.Entries, info.Bytes = l.Extents.Size()
	return info
}
