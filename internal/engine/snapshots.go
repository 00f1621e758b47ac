package engine

import (
	"errors"
	"time"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/crypt"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/engine/commit"
	"github.com/walstore/walstore/internal/engine/health"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/read"
	"github.com/walstore/walstore/internal/snapshot"
)

// This file connects package snapshot to the store.

// Snapshots returns the log's snapshots.
func (l *Log) Snapshots() *snapshot.Set { return l.store.snapshotsOf(l.writes.State, l.identity()) }

// snapshotsOf returns the snapshots of a log. It may be called inside a view of the catalog.
func (s *Store) snapshotsOf(state *catalog.Log, id crypt.Log) *snapshot.Set {
	return s.snapshots.Set(snapshot.Log{
		ID: id.ID, Name: id.Name,
		View: func(fn func(*catalog.Log)) error { return s.viewLog(state, fn) },
		Control: func(op format.Op, key, value []byte) error {
			writes := s.queue.Log(state)
			if writes == nil {
				return read.Dropped(state)
			}
			return s.queue.Control(writes, format.Control{Op: op, Log: writes.ID, Key: key, Value: value})
		},
		ReplaceKey: func(old, key, value []byte) error {
			writes := s.queue.Log(state)
			if writes == nil {
				return read.Dropped(state)
			}
			return writes.ReplaceKey(old, key, value)
		},
	})
}

func (s *Store) newSnapshotManager() *snapshot.Manager {
	return snapshot.NewManager(snapshot.Config{
		Dir: s.dir, Ring: s.ring, Refresh: s.Refresh, Failed: s.status.Report, Count: s.snapshotCount, MarkInUse: s.markSnapshotsInUse,
		Writable: func() error {
			if s.config.ReadOnly {
				return commit.ErrReadOnly
			}
			return s.status.Failure()
		},
		Damaged: func(found *format.Damage) {
			s.dir.Logger.Error("found a snapshot that is beyond repair", "damage", found)
			s.config.Listener.Emit(health.Event{Kind: health.EventDamage, Start: time.Now(), Err: found})
		},
		Mended: func(bytes int64) {
			s.config.Listener.Emit(health.Event{Kind: health.EventHealed, Start: time.Now(), Bytes: bytes})
		},
	})
}

func (s *Store) snapshotCount() int {
	return catalog.Query(s.cat, func(c *catalog.Catalog) int { return c.SnapshotCount })
}

// markSnapshotsInUse writes both copies of the tail mark, since an older release refuses
// the store if either has the feature, and must do so even if one is damaged.
func (s *Store) markSnapshotsInUse(inUse bool) error {
	if s.marker.Current().Snapshots == inUse {
		return nil
	}
	err := s.marker.WriteBoth(func(m *disk.Mark) { m.Snapshots = inUse })
	if err != nil {
		// The copies may differ now. This makes the next snapshot write both again.
		s.marker.Update(func(m *disk.Mark) { m.Snapshots = false })
	}
	return err
}

// snapshotSets returns the sets that are not empty.
func (s *Store) snapshotSets() (sets []*snapshot.Set) {
	s.cat.View(func(c *catalog.Catalog) {
		if c.SnapshotCount == 0 {
			return
		}
		for _, l := range c.SortedLogs() {
			if len(l.Snapshots()) > 0 {
				sets = append(sets, s.snapshotsOf(l, crypt.Log{ID: l.ID, Name: l.Name}))
			}
		}
	})
	return sets
}

// resumeSnapshots deletes the files that a crash left without a record, and reads the
// headers of the others. A failure is only logged, since the log does not depend on it.
func (s *Store) resumeSnapshots(found disk.Listing) {
	recorded := catalog.Query(s.cat, (*catalog.Catalog).SnapshotFiles)
	for _, name := range found.Snapshots {
		if recorded[name] {
			continue
		}
		if err := s.snapshots.RemoveLeftover(name); err != nil {
			s.dir.Logger.Warn("cannot delete a leftover file", "error", err)
		}
	}
	for _, set := range s.snapshotSets() {
		if _, err := set.List(); err != nil {
			s.dir.Logger.Warn("cannot read a snapshot", "error", err)
		}
	}
}

// verifySnapshots carries out the option VerifyAll. A lost snapshot does not keep the
// store from opening, since its log may be able to do without it.
func (s *Store) verifySnapshots() {
	if !s.config.VerifyAll {
		return
	}
	if err := s.scrubSnapshots(func(int) error { return nil }); err != nil {
		s.dir.Logger.Warn("cannot read a snapshot", "error", err)
	}
}

// scrubSnapshots is the part of a scrub that follows the segments.
func (s *Store) scrubSnapshots(pace func(bytes int) error) (err error) {
	for _, set := range s.snapshotSets() {
		if s.workers.Stopping() {
			break
		}
		err = errors.Join(err, set.Scrub(pace))
	}
	return err
}
