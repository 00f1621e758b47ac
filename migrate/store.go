package migrate

import (
	"errors"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/frames"
	"github.com/walstore/walstore/internal/raftlog"
)

// groupStore is a raft group whose Close also closes its store.
type groupStore struct{ *raftlog.Group }

func (s groupStore) Close() error { return s.Underlying().Close() }

func openGroup(dir, name string, opts ...walstore.Option) (groupStore, error) {
	store, err := walstore.Open(dir, opts...)
	if err != nil {
		return groupStore{}, err
	}
	group, err := newGroup(store, name)
	if err != nil {
		return groupStore{}, errors.Join(err, store.Close())
	}
	return groupStore{group}, nil
}

func newGroup(store *walstore.Store, name string) (*raftlog.Group, error) {
	return raftlog.New(store, name, raftlog.Options{Layer: func(log engine.Owned) engine.Owned { return frameMarker{log} }})
}

// frameMarker stores the commands of a replicated database as frames, as the database
// itself does. It could not read their pages otherwise. A bolt file does not keep that mark.
type frameMarker struct{ engine.Owned }

func (l frameMarker) Append(entries []format.Entry, o engine.AppendOptions) error {
	for i := range entries {
		if e := &entries[i]; raft.LogType(e.Type) == raft.LogCommand {
			_, err := frames.Parse(e.Value)
			e.Frames = err == nil
		}
	}
	return l.Owned.Append(entries, o)
}

// snapshotReader returns the group's snapshots, without the guard that keeps raft from
// opening an older one. Reading them removes none.
func (s groupStore) snapshotReader() (snapshotReader, error) {
	snapshots, err := s.SnapshotStore(1)
	if guarded, ok := snapshots.(interface{ Unwrap() raft.SnapshotStore }); ok {
		return guarded.Unwrap(), nil
	}
	return snapshots, err
}

// hasSnapshots reports whether a log has snapshots, or may have.
func hasSnapshots(store *walstore.Store, name string) bool {
	log, err := store.Log(name)
	if err != nil {
		return true
	}
	list, err := log.Snapshots()
	return err != nil || len(list) > 0
}
