package engine

import (
	"fmt"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/format"
)

// AppendOptions adjusts one append.
type AppendOptions struct {
	// NoSync lets the append return once it is written.
	NoSync bool
	// Zstd compresses pages, whatever the store's option says.
	Zstd bool
	// CommitIndex, if not 0, is stored atomically with the entries.
	CommitIndex uint64
	// FrameIDs, if not nil, has the record id of each page appended to it.
	FrameIDs *[]uint64
}

// Owned is a log as its owning package sees it. The store's durability option
// does not weaken it.
type Owned interface {
	// Append stores entries atomically under the indexes that they carry. It
	// does not keep the slice.
	Append(entries []format.Entry, o AppendOptions) error
	// Read returns an entry, or a bare [read.ErrNotFound].
	Read(index uint64) (format.Entry, error)
	// Bounds returns the first and last index, and whether there are any.
	Bounds() (first, last uint64, ok bool, err error)
	// Seek returns the lowest index at or after the given one.
	Seek(index uint64) (uint64, bool)
	// DeleteRange removes a prefix, a suffix or everything.
	DeleteRange(first, last uint64) error
	// Discard is DeleteRange without waiting for a sync.
	Discard(first, last uint64) error
	Get(key []byte) ([]byte, error)
	Set(key, value []byte) error
	Keys() ([][]byte, error)
	CommitIndex() (uint64, error)
	// FrameIDs returns the record id of each page of an entry.
	FrameIDs(index uint64) ([]uint64, error)
	// ReadPage reads the start of a page of an entry into dst. It fails if the
	// entry was moved and its old segment freed; FrameIDs then has new ids.
	ReadPage(index, id uint64, dst []byte) error
	// SetHealer has Read and FrameIDs replace the damaged entries that they meet,
	// and the background those that it finds. It turns on scrubbing. nil ends healing.
	SetHealer(h Healer)
	// ReadOwn is Read without healing.
	ReadOwn(index uint64) (format.Entry, error)
	// Release ends the ownership that [Store.Own] took.
	Release()
}

// Own opens or creates a log of the given kind, and takes ownership of it.
func (s *Store) Own(name string, kind format.LogKind) (Owned, error) {
	if s == nil {
		return nil, fmt.Errorf("%w: nil store", format.ErrInvalid)
	}
	l, err := s.OpenLog(name, kind)
	switch {
	case err != nil:
		return nil, err
	case l.lane.kind != kind:
		return nil, fmt.Errorf("%w: %q is a %v log, not a %v log", format.ErrInvalid, name, l.lane.kind, kind)
	case !l.owned.CompareAndSwap(false, true):
		return nil, fmt.Errorf("log %q: %w", name, directio.ErrLocked)
	}
	return ownedLog{l}, nil
}

type ownedLog struct{ *Log }

func (l ownedLog) Release() {
	l.SetHealer(nil)
	l.owned.Store(false)
}

func (l ownedLog) SetHealer(h Healer) {
	if h == nil || l.store.config.ReadOnly {
		l.lane.care.Store(nil)
		return
	}
	l.lane.care.Store(&care{h, make(chan struct{}, 1)})
	l.store.medic.hurry()
	l.store.scrubber.enable()
}

func (l ownedLog) Append(entries []format.Entry, o AppendOptions) error {
	r := l.store.queue.newRequest(reqAppend, l.lane, !o.NoSync)
	defer r.release()
	r.exact = true
	r.Entries = append(r.Entries, entries...)
	if o.CommitIndex != 0 {
		r.control = format.Control{Op: format.OpCommitIndex, Log: l.lane.id, Number: o.CommitIndex}
	}
	if err := (Append{l.Log, r}).encode(o.Zstd); err != nil {
		return err
	}
	if err := l.store.queue.submit(r); err != nil {
		return err
	}
	if o.FrameIDs != nil {
		*o.FrameIDs = r.AppendPageIDs(*o.FrameIDs)
	}
	return nil
}

func (l ownedLog) Read(index uint64) (e format.Entry, err error) {
	for attempt := 0; ; attempt++ {
		err = l.Log.Read(index, &e)
		if err == nil || !l.healed(err, index, attempt) {
			return e, err
		}
	}
}

func (l ownedLog) ReadOwn(index uint64) (e format.Entry, err error) {
	err = l.Log.Read(index, &e)
	return e, err
}

func (l ownedLog) DeleteRange(first, last uint64) error { return l.Log.DeleteRange(first, last, true) }
func (l ownedLog) Discard(first, last uint64) error     { return l.Log.DeleteRange(first, last, false) }

func (l ownedLog) Bounds() (first, last uint64, ok bool, err error) {
	err = l.view(func(state *catalog.Log) { first, last, ok = state.Extents.Bounds() })
	return first, last, ok, err
}

func (l ownedLog) Seek(index uint64) (uint64, bool) {
	l.store.cat.RLock()
	defer l.store.cat.RUnlock()
	return l.lane.state.Extents.Ceiling(index)
}

func (l ownedLog) CommitIndex() (index uint64, err error) {
	err = l.view(func(state *catalog.Log) { index = state.CommitIndex })
	return index, err
}

func (l ownedLog) FrameIDs(index uint64) ([]uint64, error) {
	for attempt := 0; ; attempt++ {
		ids, err := l.store.reader.FrameIDs(l.lane.state, index)
		if err == nil || !l.healed(err, index, attempt) {
			return ids, err
		}
	}
}

func (l ownedLog) ReadPage(index, id uint64, dst []byte) error {
	err := l.store.reader.Page(l.lane.id, index, format.ID(id), dst)
	if damage, ok := format.AsDamage(err); ok {
		damage.Log, damage.First, damage.Last = l.lane.name, index, index
	}
	return err
}
