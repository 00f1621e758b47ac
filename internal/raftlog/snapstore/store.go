// Package snapstore presents a log's snapshot files as hashicorp/raft's SnapshotStore.
//
// Its invariants:
//
//   - Raft is told only of snapshots that are not known to be damaged.
//   - A node does not start unless such a snapshot and the log together have every entry.
//   - A snapshot is removed only while a newer, usable one is durable.
//   - Compaction keeps what a follower needs after an install, up to a bound. See [Retainer].
package snapstore

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"sync/atomic"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/raftlog/logstore"
	"github.com/walstore/walstore/internal/snapshot"
	"github.com/walstore/walstore/internal/wire"
)

// Store is one raft group's snapshots.
type Store struct {
	log      engine.Owned
	files    *snapshot.Set
	retainer *Retainer
	volume   engine.Monitor
	retain   int
	// started says that the snapshots were found to be enough for the log.
	started atomic.Bool
}

// New returns the store of a log's snapshots, which keeps the newest few. The retainer is that of the same log.
func New(log engine.Owned, retainer *Retainer, volume engine.Monitor, retain int) (*Store, error) {
	if retain < 1 {
		return nil, fmt.Errorf("%w: a snapshot store must retain at least one snapshot, not %d", walstore.ErrInvalid, retain)
	}
	s := &Store{log: log, files: log.Snapshots(), retainer: retainer, volume: volume, retain: retain}
	retainer.files.Store(s.files)
	return s, nil
}

// A snapshot's metadata is raft's version of it, and its configuration with that one's index.
func encodeMetadata(version raft.SnapshotVersion, configuration raft.Configuration, configurationIndex uint64) []byte {
	var w wire.Writer
	w.Uint(uint64(version), configurationIndex)
	w.Bytes(raft.EncodeConfiguration(configuration))
	return w
}

func metaOf(info snapshot.Info) (*raft.SnapshotMeta, error) {
	if info.LacksKey {
		return nil, fmt.Errorf("snapshot %s: %w", info.ID, walstore.ErrEncryptionKey)
	}
	r := wire.NewReader(info.Metadata)
	meta := &raft.SnapshotMeta{ID: info.ID, Index: info.Index, Term: info.Term, Size: info.Size}
	meta.Version = raft.SnapshotVersion(r.Uint())
	meta.ConfigurationIndex = r.Uint()
	meta.Configuration = logstore.DecodeConfiguration(r.Bytes())
	if err := r.Done(); err != nil {
		return nil, fmt.Errorf("%w: snapshot %s is not one of raft's: %w", walstore.ErrUnsupported, info.ID, err)
	}
	return meta, nil
}

// Create begins a snapshot. It takes only the version that raft's own stores take.
func (s *Store) Create(version raft.SnapshotVersion, index, term uint64,
	configuration raft.Configuration, configurationIndex uint64, _ raft.Transport,
) (raft.SnapshotSink, error) {
	if version != 1 {
		return nil, fmt.Errorf("%w: snapshot version %d", walstore.ErrUnsupported, version)
	}
	s.makeRoom()
	w, err := s.files.Create(index, term, encodeMetadata(version, configuration, configurationIndex))
	if err != nil {
		return nil, err
	}
	return &sink{Writer: w, store: s}, nil
}

// makeRoom removes all snapshots but the newest usable one, if the volume may not take
// another beside them. Without the next snapshot the log could never be compacted.
func (s *Store) makeRoom() {
	list, _ := s.files.List()
	list = slices.DeleteFunc(list, isDamaged)
	if len(list) < 2 {
		return
	}
	free, known := s.volume.FreeSpace()
	if known && free < 2*RoomFor(list[0].Size) || !known && s.volume.Tight() {
		for _, info := range list[1:] {
			// If this fails, so may the snapshot, with the reason.
			_ = s.files.Remove(info.ID)
		}
	}
}

// RoomFor returns the free space that a snapshot of some size needs: its file, and what it must leave for the log.
func RoomFor(size int64) int64 { return size + size/16 + min(size, 16<<20) }

type sink struct {
	*snapshot.Writer
	store *Store
}

// Close makes the snapshot durable. Raft calls it again after the state machine has.
func (k *sink) Close() error {
	if err := k.Commit(); err != nil {
		return err
	}
	k.store.removeOld(k.ID())
	return nil
}

// removeOld keeps the newest usable snapshots, and the one that raft may be about to restore. A
// damaged one goes once a newer one is usable. What cannot be removed now goes after the next snapshot.
func (s *Store) removeOld(justStored string) {
	list, _ := s.files.List()
	usable := 0
	for _, info := range list {
		superseded := info.Damage != nil && usable > 0
		if info.ID != justStored && (superseded || usable >= s.retain) {
			_ = s.files.Remove(info.ID)
		} else if info.Damage == nil {
			usable++
		}
	}
}

// List returns the usable snapshots, the newest first. Its first call is part of raft's
// start-up, and fails if the node would start without some of its entries.
func (s *Store) List() (metas []*raft.SnapshotMeta, err error) {
	if !s.started.Load() {
		if err := s.checkStart(); err != nil {
			return nil, err
		}
		s.started.Store(true)
	}
	list, err := s.files.List()
	for _, info := range slices.DeleteFunc(list, isDamaged) {
		meta, err := metaOf(info)
		if err != nil {
			return nil, err
		}
		metas = append(metas, meta)
	}
	return metas, err
}

func isDamaged(info snapshot.Info) bool { return info.Damage != nil }

// Open returns a reader that verifies each byte before it returns it.
func (s *Store) Open(id string) (*raft.SnapshotMeta, io.ReadCloser, error) {
	info, data, err := s.files.Open(id)
	if err != nil {
		return nil, nil, err
	}
	meta, err := metaOf(info)
	if err != nil {
		return nil, nil, errors.Join(err, data.Close())
	}
	return meta, &reader{data, s.retainer.keepAfter(info.Index)}, nil
}

// reader tells the retainer when it is closed.
type reader struct {
	io.ReadCloser
	closed func()
}

func (r *reader) Close() error {
	r.closed()
	return r.ReadCloser.Close()
}

// NewestIsDamaged reports whether the node has lost the snapshot that it would send or start from.
func (s *Store) NewestIsDamaged() bool {
	list, _ := s.files.List()
	return len(list) > 0 && isDamaged(list[0])
}
