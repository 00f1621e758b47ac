package engine

import (
	"context"
	"errors"

	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/engine/commit"
	"github.com/walstore/walstore/internal/engine/purge"
)

// Purge removes from the store's files all that was deleted or overwritten before the call.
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
	err := s.purge(ctx)
	if errors.Is(err, disk.ErrFailed) {
		s.status.Report(err)
	}
	return err
}

func (s *Store) purge(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if err := s.snapshots.DeleteRemoved(); err != nil {
		return err
	}
	purger := purge.Purger{Upkeep: s.upkeep, Marker: s.marker, Damaged: s.damage.Report}
	return purger.Run(ctx)
}
