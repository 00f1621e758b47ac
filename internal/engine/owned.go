package engine

import (
	"fmt"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/engine/commit"
	"github.com/walstore/walstore/internal/engine/damage"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/snapshot"
)

// These are the types that the owner of a log needs.
type (
	// AppendOptions adjusts one append.
	AppendOptions = commit.AppendOptions
	// Healer fetches copies of damaged entries.
	Healer = damage.Healer
	// HealRequest is what a Healer is asked for.
	HealRequest = damage.Request
	// Scrub verifies a file that the owner of a log keeps.
	Scrub = damage.Scrub
	// Wanted names a damaged entry.
	Wanted = damage.Wanted
)

// MaxWanted bounds the entries in one [HealRequest].
const MaxWanted = damage.MaxWanted

// Owned is the access that a raft adapter or a database has to its log. Its writes are
// synced whatever the store's durability option says, unless a call asks otherwise.
type Owned interface {
	// Append stores entries atomically under the indexes that they carry. It
	// does not keep the slice.
	Append(entries []format.Entry, o AppendOptions) error
	// Read returns an entry, or a bare [read.ErrNotFound].
	Read(index uint64) (format.Entry, error)
	// Bounds returns the first and last index, and whether there are any.
	Bounds() (first, last uint64, ok bool, err error)
	// Info describes the log as it is on disk.
	Info() (catalog.Info, error)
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
	// SetHealer has damaged entries replaced with the healer's copies, when Read or
	// FrameIDs meets them and in the background. It also turns on scrubbing. nil ends
	// healing.
	SetHealer(h Healer)
	// ReadWithoutHealing is Read, but reports damage instead of fetching a copy.
	ReadWithoutHealing(index uint64) (format.Entry, error)
	// Snapshots returns the log's snapshots.
	Snapshots() *snapshot.Set
	// BytesAfter estimates the disk space that the live entries after an index take.
	BytesAfter(index uint64) uint64
	// Location returns the store's directory and the log's name, for a file that the owner keeps there.
	Location() (dir disk.Dir, name string)
	// SetScrub adds to each pass of the store's scrubber, if that runs. nil takes it out again.
	SetScrub(s Scrub)
	// ReportDamage tells the store's logger, listener and counters of damage to a file of the owner's.
	ReportDamage(found *format.Damage)
	// Release ends the ownership that [Own] took.
	Release()
}

// Own opens or creates a log of the given kind in a *walstore.Store, and takes
// ownership of it. It is generic only so that it can tell a nil store.
func Own[T any, P interface {
	*T
	Provider
}](store P, name string, kind format.LogKind) (Owned, error) {
	if store == nil {
		return nil, fmt.Errorf("%w: nil store", format.ErrInvalid)
	}
	l, err := store.engineStore().OpenLog(name, kind)
	switch {
	case err != nil:
		return nil, err
	case l.writes.Kind != kind:
		return nil, fmt.Errorf("%w: %q is a %v log, not a %v log", format.ErrInvalid, name, l.writes.Kind, kind)
	case !l.owned.CompareAndSwap(false, true):
		return nil, fmt.Errorf("log %q: %w", name, directio.ErrLocked)
	}
	return ownedLog{l}, nil
}

type ownedLog struct{ *Log }

func (l ownedLog) Release() {
	l.SetHealer(nil)
	l.SetScrub(nil)
	l.owned.Store(false)
}

func (l ownedLog) SetHealer(h Healer) {
	if l.store.config.ReadOnly {
		return
	}
	l.store.damage.SetHealer(l.writes, h)
	if h != nil {
		l.store.scrubber.NoteHealer()
	}
}

func (l ownedLog) Location() (disk.Dir, string) { return l.store.dir, l.Name() }

func (l ownedLog) SetScrub(s Scrub) {
	if !l.store.config.ReadOnly {
		l.store.scrubber.SetExtra(l.Name(), s)
	}
}

func (l ownedLog) ReportDamage(found *format.Damage) { l.store.damage.Announce(found, 0) }

func (l ownedLog) Append(entries []format.Entry, o AppendOptions) error {
	return l.writes.AppendExact(entries, o)
}

func (l ownedLog) Seek(from uint64) (index uint64, ok bool) {
	l.store.cat.View(func(*catalog.Catalog) { index, ok = l.writes.State.Extents.Ceiling(from) })
	return index, ok
}

func (l ownedLog) BytesAfter(index uint64) uint64 {
	return catalog.Query(l.store.cat, func(*catalog.Catalog) uint64 { return l.writes.State.BytesAfter(index) })
}

func (l ownedLog) Read(index uint64) (e format.Entry, err error) {
	for attempt := 0; ; attempt++ {
		err = l.Log.Read(index, &e)
		if err == nil || !l.store.damage.HealForRead(l.writes, index, err, attempt) {
			return e, err
		}
	}
}

func (l ownedLog) ReadWithoutHealing(index uint64) (e format.Entry, err error) {
	err = l.Log.Read(index, &e)
	return e, err
}

func (l ownedLog) Discard(first, last uint64) error { return l.writes.DeleteRange(first, last, false) }

func (l ownedLog) Bounds() (first, last uint64, ok bool, err error) {
	err = l.view(func(state *catalog.Log) { first, last, ok = state.Extents.Bounds() })
	return first, last, ok, err
}

func (l ownedLog) CommitIndex() (index uint64, err error) {
	err = l.view(func(state *catalog.Log) { index = state.CommitIndex })
	return index, err
}

func (l ownedLog) FrameIDs(index uint64) ([]uint64, error) {
	for attempt := 0; ; attempt++ {
		ids, err := l.store.reader.FrameIDs(l.writes.State, index)
		if err == nil || !l.store.damage.HealForRead(l.writes, index, err, attempt) {
			return ids, err
		}
	}
}

func (l ownedLog) ReadPage(index, id uint64, dst []byte) error {
	err := l.store.reader.Page(l.writes.ID, index, format.ID(id), dst)
	if found, ok := format.AsDamage(err); ok {
		found.Log, found.First, found.Last = l.Name(), index, index
	}
	return err
}
