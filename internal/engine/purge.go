package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/engine/commit"
	"github.com/walstore/walstore/internal/engine/purge"
	"github.com/walstore/walstore/internal/format"
)

// Purge removes from the store's files all that was deleted or overwritten before the call,
// and all that is in the clear or under a retired key in an encrypted store.
func (s *Store) Purge(ctx context.Context) error {
	if s.config.ReadOnly {
		return commit.ErrReadOnly
	}
	select {
	case s.purging <- struct{}{}:
		defer func() { <-s.purging }()
	case <-s.workers.Done():
		return disk.ErrClosed
	case <-ctx.Done():
		return ctx.Err()
	}
	// Close waits for the purge, so it must end it too.
	running, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		select {
		case <-s.workers.Done():
			cancel()
		case <-running.Done():
		}
	}()
	switch err := s.purge(running); {
	case errors.Is(err, context.Canceled) && ctx.Err() == nil:
		return disk.ErrClosed
	case errors.Is(err, disk.ErrFailed):
		s.status.Report(err)
		return err
	case errors.Is(err, format.ErrCorrupt):
		return fmt.Errorf("damaged data must first be healed, repaired or deleted: %w", err)
	default:
		return err
	}
}

// purge erases the files once, and a second time if that has freed the store from its
// retired keys or its allowance for clear data. Those can go only after all data is
// rewritten, and by then the new segments have copies of the keyring that holds them.
//
// The quarantine goes last, since it may help with any damage that is found before.
func (s *Store) purge(ctx context.Context) error {
	if err := s.erase(ctx); err != nil {
		return err
	}
	before := s.keyring()
	if err := s.dropRetiredKeys(ctx); err != nil {
		return err
	}
	if s.keyring().Supersedes(before) {
		if err := s.erase(ctx); err != nil {
			return err
		}
	}
	if err := s.dir.RemoveQuarantine(); err != nil {
		return err
	}
	return s.dir.Sync()
}

// erase rewrites what is stale, and then deletes what is obsolete. Damage that one step
// meets does not keep the others from doing what they can.
func (s *Store) erase(ctx context.Context) (damage error) {
	ring, err := s.ring()
	if err != nil {
		return err
	}
	purger := purge.Purger{Upkeep: s.upkeep, Marker: s.marker, Ring: ring, Damaged: s.damage.Report}
	for _, step := range []func() error{
		ctx.Err,
		s.reencryptState,
		func() error { return s.reencryptSnapshots(ctx) },
		s.snapshots.DeleteRemoved,
		func() error { return purger.Run(ctx) },
	} {
		if err := step(); errors.Is(err, format.ErrCorrupt) {
			damage = cmp.Or(damage, err)
		} else if err != nil {
			return err
		}
	}
	return damage
}
