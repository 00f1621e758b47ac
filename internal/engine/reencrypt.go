package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/crypt"
	"github.com/walstore/walstore/internal/engine/commit"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/load"
	"github.com/walstore/walstore/internal/read"
)

// Data in an encrypted store is stale if it is in the clear or under a retired data key.
// This file finds it, encrypts it again, and then takes away the store's means to read such
// data. Entries need no step of their own, since each move encrypts with the current key.
//
// An open store writes nothing stale, so what was once found current stays so.

var errStale = errors.New("the store still holds data that is in the clear or under a retired key")

// staleSegments reads all live entries, and returns the segments in which stale ones start.
func (s *Store) staleSegments(ctx context.Context) ([]uint64, error) {
	if s.keyring() == nil {
		return nil, nil
	}
	stale := make(map[uint64]bool)
	for _, l := range catalog.Query(s.cat, (*catalog.Catalog).SortedLogs) {
		if err := s.findStale(ctx, l, stale); err != nil {
			return nil, err
		}
	}
	return slices.Sorted(maps.Keys(stale)), nil
}

// findStale reads the entries that a log has now, and adds the segments of the stale ones to found.
func (s *Store) findStale(ctx context.Context, l *catalog.Log, found map[uint64]bool) error {
	var last uint64
	s.cat.View(func(*catalog.Catalog) { _, last, _ = l.Extents.Bounds() })
	for index := uint64(0); ctx.Err() == nil; index++ {
		var ok bool
		s.cat.View(func(*catalog.Catalog) { index, ok = l.Extents.Ceiling(index) })
		if !ok || index > last {
			return nil
		}
		var e format.Entry
		if err := s.reader.Entry(l, index, &e); err != nil && !errors.Is(err, read.ErrNotFound) {
			return err
		}
		if e.Stale {
			s.cat.View(func(c *catalog.Catalog) {
				if seg := c.SegmentAt(format.ID(e.ID).Page()); seg != nil {
					found[seg.Seq] = true
				}
			})
		}
		if index == math.MaxUint64 {
			return nil
		}
	}
	return ctx.Err()
}

// staleValues returns the values of the logs' state that are under a retired key.
func (s *Store) staleValues(ring *crypt.Ring) (stale []catalog.Value) {
	s.cat.View(func(c *catalog.Catalog) {
		for v := range c.UserValues() {
			if !ring.IsCurrent(v.Value) {
				stale = append(stale, v)
			}
		}
	})
	return stale
}

// reencryptState encrypts the stale values again. One that is set meanwhile keeps its new value.
func (s *Store) reencryptState() error {
	ring, err := s.ring()
	if ring == nil {
		return err
	}
	var values []commit.Rewrite
	for _, v := range s.staleValues(ring) {
		plaintext, err := load.DecryptValue(s.dir, ring, v)
		if err != nil {
			return err
		}
		encrypted := ring.Encrypt(plaintext, crypt.Log{ID: v.Log, Name: v.LogName}.ValueContext(v.Key))
		values = append(values, commit.Rewrite{Log: v.Log, Key: v.Key, Old: v.Value, New: encrypted})
	}
	if len(values) == 0 {
		return nil
	}
	return s.queue.RewriteValues(nil, values)
}

// reencryptSnapshots replaces each stale snapshot with a copy, which has a new id. One that
// is damaged does not stop the others.
func (s *Store) reencryptSnapshots(ctx context.Context) (damage error) {
	ring, err := s.ring()
	if ring == nil {
		return err
	}
	for _, set := range s.snapshotSets() {
		records, err := set.Records()
		if ignoreNotFound(err) != nil {
			return err
		}
		for _, record := range records {
			if ring.IsCurrent([]byte(record.Secrets)) {
				continue
			}
			if err := set.Rewrite(ctx, record); errors.Is(err, format.ErrCorrupt) {
				damage = cmp.Or(damage, err)
			} else if ignoreNotFound(err) != nil {
				return err
			}
		}
	}
	return damage
}

// ignoreNotFound drops the error for something that was deleted meanwhile.
func ignoreNotFound(err error) error {
	if errors.Is(err, read.ErrNotFound) {
		return nil
	}
	return err
}

func (s *Store) countStaleSnapshots(ring *crypt.Ring) (stale int) {
	s.cat.View(func(c *catalog.Catalog) {
		for l := range c.Logs() {
			for _, record := range l.Snapshots() {
				if !ring.IsCurrent([]byte(record.Secrets)) {
					stale++
				}
			}
		}
	})
	return stale
}

// dropRetiredKeys stores a keyring without the retired keys and without the allowance for
// clear data. A mistake here would lose data for good, so it first checks for itself that
// nothing needs them, and otherwise fails with errStale.
func (s *Store) dropRetiredKeys(ctx context.Context) error {
	ring, err := s.ring()
	if ring == nil || !ring.AllowsStale() {
		return err
	}
	segments, err := s.staleSegments(ctx)
	if err != nil {
		return err
	}
	values, snapshots := len(s.staleValues(ring)), s.countStaleSnapshots(ring)
	if len(segments)+values+snapshots > 0 {
		return fmt.Errorf("%w: in %d segments, %d values and %d snapshots", errStale, len(segments), values, snapshots)
	}
	// Otherwise a power cut could undo a deletion, and bring back what needs the keys.
	if err := s.queue.Sync(); err != nil {
		return err
	}
	next, err := ring.WithoutStale()
	if err != nil {
		return err
	}
	return s.storeKeyring(next.Stored())
}
