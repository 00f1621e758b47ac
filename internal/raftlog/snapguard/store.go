package snapguard

import (
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
)

// Options adjusts the guards of one snapshot store.
type Options struct {
	// WrapSinks is exact where the guards of order.go have to guess. A state machine then
	// cannot assert the type of its sinks.
	WrapSinks bool
	// CheckAtStart, if not nil, may refuse to let raft start from a list of snapshots.
	CheckAtStart func([]*raft.SnapshotMeta) error
}

// Wrap returns the snapshot store that raft is to use.
func (l *Log) Wrap(store raft.SnapshotStore, o Options) raft.SnapshotStore {
	if already, ok := store.(*guardedStore); ok && already.log == l {
		return store
	}
	l.store.Store(&store)
	l.running.Store(false)
	return &guardedStore{store, l, o}
}

type guardedStore struct {
	inner   raft.SnapshotStore
	log     *Log
	options Options
}

// Unwrap returns the store that was wrapped.
func (g *guardedStore) Unwrap() raft.SnapshotStore { return g.inner }

// List notes the newest snapshot at start-up, where raft may never open it. Later it
// notes none, since some stores list a snapshot that is still being written.
func (g *guardedStore) List() ([]*raft.SnapshotMeta, error) {
	list, err := g.inner.List()
	if err != nil || g.log.running.Load() {
		return list, err
	}
	if check := g.options.CheckAtStart; check != nil {
		if err := check(list); err != nil {
			return nil, err
		}
	}
	if len(list) > 0 {
		g.log.noteRead(idOf(list[0]))
		g.log.mu.Lock()
		g.log.newestServers = list[0].Configuration.Servers
		g.log.mu.Unlock()
	}
	return list, nil
}

// Open refuses a snapshot that raft must not restore.
func (g *guardedStore) Open(id string) (*raft.SnapshotMeta, io.ReadCloser, error) {
	l := g.log
	fallback := !l.running.Load() && l.openedAtStart.Swap(true)
	meta, data, err := g.inner.Open(id)
	if err != nil {
		return meta, data, err
	}
	var refusal error
	if k := l.current(); id == k.incomingID && idOf(meta) == k.incoming {
		// The log may have been compacted while the snapshot arrived.
		refusal = l.refuseOutdated(idOf(meta))
	} else if fallback {
		refusal = l.refuseFallback(meta)
	}
	if refusal != nil {
		return nil, nil, errors.Join(refusal, data.Close())
	}
	l.noteRead(idOf(meta))
	return meta, data, nil
}

// refuseFallback refuses an older snapshot in place of one that raft could not restore,
// unless the log goes on from it. Raft would panic over the entries between the two, or with an
// empty log start without them.
func (l *Log) refuseFallback(meta *raft.SnapshotMeta) error {
	id, k := idOf(meta), l.current()
	// RecoverCluster may store its snapshot at the same index as an earlier one.
	if id == k.newestRead && k.newestServers != nil && !slices.Equal(meta.Configuration.Servers, k.newestServers) {
		return fmt.Errorf("snapshot at index %d cannot stand in for a later one of that index, which has other servers", id.index)
	}
	first, _, nonEmpty, _ := l.Bounds()
	newest := k.newestRead
	if newest.after(id) && (!nonEmpty || first > id.index+1) {
		return fmt.Errorf("snapshot at index %d cannot stand in for the one at %d: the log no longer has the entries between", id.index, newest.index)
	}
	return nil
}

func (l *Log) noteRead(id entryID) {
	held := l.holds(id)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.lastRead = id
	if id.after(l.newestRead) {
		l.newestRead = id
	}
	if !held && id.after(l.base) {
		l.base = id
	}
}

// Create refuses a snapshot that raft must not store.
func (g *guardedStore) Create(version raft.SnapshotVersion, index, term uint64,
	configuration raft.Configuration, configurationIndex uint64, transport raft.Transport,
) (raft.SnapshotSink, error) {
	l, id := g.log, entryID{index, term}
	l.running.Store(true)
	create := func() (raft.SnapshotSink, error) {
		l.flush()
		if err := l.refuseOutdated(id); err != nil {
			return nil, err
		}
		return g.inner.Create(version, index, term, configuration, configurationIndex, transport)
	}
	installing := l.isInstalling(id)
	routine := !installing && l.holds(id)
	if installing && l.HasLaterConfiguration(index, term) {
		return nil, fmt.Errorf("snapshot at index %d is out of date: the log has a later configuration", index)
	}
	if err := l.refuseStale(id); routine && err != nil {
		return nil, err
	}
	switch {
	case g.options.WrapSinks:
		return l.createGuarded(id, routine, create)
	case routine:
		return l.createRoutine(id, create)
	}
	return l.createIncoming(id, create)
}

// refuseOutdated refuses a snapshot from before the log's start, from which raft could
// never get back to where it is. A stale log counts as starting after its snapshot.
func (l *Log) refuseOutdated(id entryID) error {
	start, _, _, _ := l.Bounds()
	if base := l.current().base; base.after(id) && !l.holds(base) {
		start = max(start, base.index+1)
	}
	if id.index+1 < start {
		return fmt.Errorf("snapshot at index %d is out of date: the log starts at %d", id.index, start)
	}
	return nil
}

// refuseStale refuses a snapshot of stale entries. RecoverCluster makes one if the node
// has installed a snapshot and not yet heard from the leader again. It would have commands
// that were never committed, and raft would then start from the other snapshot, of the later term.
func (l *Log) refuseStale(id entryID) error {
	if base := l.current().base; id.index > base.index && id.term < base.term {
		return fmt.Errorf("entries %d to %d were never committed, since the snapshot before them has a later term; "+
			"recover from another node, or delete them first with DeleteRange", base.index+1, id.index)
	}
	return nil
}

// Continues reports whether the log has a snapshot's last entry, or starts right after it.
func (l *Log) Continues(index, term uint64) bool {
	if l.store.Load() == nil {
		return false
	}
	return l.holds(entryID{index, term}) || l.OnlyInSnapshot(index, term) && l.termAt(index+1) >= term
}

// HasLaterConfiguration reports whether the node has a snapshot's last entry, and a change of
// membership after it. If raft installed that snapshot, it would go back to the snapshot's
// configuration, and count the wrong quorum.
func (l *Log) HasLaterConfiguration(index, term uint64) bool {
	if !l.Continues(index, term) {
		return false
	}
	_, last, _, _ := l.Bounds()
	for ; last > index; last-- {
		if e, err := l.ReadWithoutHealing(last); err == nil && raft.LogType(e.Type) == raft.LogConfiguration {
			return true
		}
	}
	return false
}

// list returns the node's snapshots, the newest first.
func (l *Log) list() []*raft.SnapshotMeta {
	store := l.store.Load()
	if store == nil {
		return nil
	}
	// A store that cannot list them counts as having none.
	list, _ := (*store).List()
	return list
}

// Newest returns the node's newest snapshot, or nil.
func (l *Log) Newest() *raft.SnapshotMeta {
	if list := l.list(); len(list) > 0 {
		return list[0]
	}
	return nil
}

// Covers reports whether an index is in the snapshot that raft would start from, which is
// the first in the list that can be opened.
func (l *Log) Covers(index uint64) bool {
	list := l.list()
	// Opening one may read all of it.
	if !slices.ContainsFunc(list, func(meta *raft.SnapshotMeta) bool { return index <= meta.Index }) {
		return false
	}
	for _, meta := range list {
		if _, data, err := (*l.store.Load()).Open(meta.ID); err == nil {
			return data.Close() == nil && index <= meta.Index && l.termAt(index) <= meta.Term
		}
	}
	return false
}

// DropThrough compacts the log up to an entry that a snapshot covers, and reports whether that is gone.
func (l *Log) DropThrough(index uint64) bool {
	if l.DeleteRange(0, index) != nil {
		return false
	}
	_, err := l.ReadWithoutHealing(index)
	return errors.Is(err, walstore.ErrNotFound)
}
