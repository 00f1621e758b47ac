package walstore

import (
	"errors"
	"fmt"
	"sync"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/inner"
)

func init() { inner.OpenLog = openOwned }

// ownedLog is a log as the raft adapter and the libsql package use it.
type ownedLog struct{ *Log }

func openOwned(store inner.Store, name string, kind format.LogKind) (inner.Log, error) {
	s, _ := store.(*Store)
	if s == nil {
		return nil, fmt.Errorf("%w: nil store", ErrInvalid)
	}
	l, err := s.openLog(name, kind)
	switch {
	case err != nil:
		return nil, err
	case l.kind != kind:
		return nil, fmt.Errorf("%w: %q is a %v log, not a %v log", ErrInvalid, name, l.kind, kind)
	case !l.owned.CompareAndSwap(false, true):
		return nil, fmt.Errorf("log %q: %w", name, ErrLocked)
	}
	return ownedLog{l}, nil
}

func (l ownedLog) Release() { l.owned.Store(false) }

func (l ownedLog) Append(entries []format.Entry, o inner.AppendOptions) error {
	r := l.s.newRequest(reqAppend, l.Log, !o.NoSync)
	defer r.release()
	r.exact = true
	r.Entries = append(r.Entries, entries...)
	if o.CommitIndex != 0 {
		r.control = format.Control{Op: format.OpCommitIndex, Log: l.id, Number: o.CommitIndex}
	}
	if err := l.encode(r, o.Zstd); err != nil {
		return err
	}
	if err := l.s.submit(r); err != nil {
		return err
	}
	for i := 0; o.FrameIDs != nil && i < len(r.Items); i++ {
		if it := &r.Items[i]; it.Frame.PageNo != 0 {
			*o.FrameIDs = append(*o.FrameIDs, uint64(it.ID))
		}
	}
	return nil
}

func (l ownedLog) Read(index uint64) (e format.Entry, err error) {
	err = l.read(index, &e)
	return e, err
}

func (l ownedLog) DeleteRange(first, last uint64) error { return l.deleteRange(first, last, true) }
func (l ownedLog) Discard(first, last uint64) error     { return l.deleteRange(first, last, false) }
func (l ownedLog) Set(key, value []byte) error          { return l.set(format.OpSet, key, value) }

func (l ownedLog) Bounds() (first, last uint64, ok bool, err error) {
	l.s.cat.RLock()
	defer l.s.cat.RUnlock()
	if err = l.usable(); err == nil {
		first, last, ok = l.state.Extents.Bounds()
	}
	return first, last, ok, err
}

func (l ownedLog) Seek(index uint64) (uint64, bool) {
	l.s.cat.RLock()
	defer l.s.cat.RUnlock()
	return l.state.Extents.Ceiling(index)
}

func (l ownedLog) CommitIndex() (uint64, error) {
	l.s.cat.RLock()
	defer l.s.cat.RUnlock()
	return l.state.CommitIndex, l.usable()
}

var scratchBuffers = sync.Pool{New: func() any { return new([]byte) }}

func (l ownedLog) FrameIDs(index uint64) ([]uint64, error) {
	scratch := scratchBuffers.Get().(*[]byte)
	defer scratchBuffers.Put(scratch)
	for attempt := 0; ; attempt++ {
		r := reader{scratch: scratch}
		if err := l.find(index, &r); err != nil {
			return nil, err
		}
		var ids []uint64
		start := r.At
		err := r.load()
		if err == nil {
			err = r.eachFrame(func() error {
				ids = append(ids, uint64(r.At.ID(r.header.Size())))
				return nil
			})
		}
		if err == nil {
			return ids, nil
		}
		if again, err := l.explain(err, index, start, attempt); !again {
			return nil, err
		}
	}
}

func (l ownedLog) ReadPage(index, id uint64, dst []byte) error {
	scratch := scratchBuffers.Get().(*[]byte)
	defer scratchBuffers.Put(scratch)
	r := reader{s: l.s, log: l.id, scratch: scratch, Location: catalog.Location{
		At: format.ID(id).Address(), Index: index, Mode: format.ModeLibsql, Hint: format.FrameHeaderSize + len(dst),
	}}
	err := r.loadAt()
	if err == nil {
		err = r.page(dst)
	}
	if damage, ok := errors.AsType[*format.Damage](err); ok {
		damage.Log, damage.First, damage.Last = l.name, index, index
	}
	return err
}
