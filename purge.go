package walstore

import (
	"context"
	"fmt"
)

// Purge erases from the store's files all that was deleted or overwritten before the call:
// entries, logs, keys and values of the state, snapshots, and the remains of failed writes.
// Without it those bytes stay on disk for as long as it suits the store.
//
// It reads every segment, and rewrites those that hold such data, one at a time. The
// entries in them get new record ids. Appends and reads go on meanwhile. It also deletes the
// quarantine that repairs have left, and does not wait for an archiver. It cannot reach
// archives, other nodes, a SQL database's file, or the copies that a file system or a device keeps.
//
// After an error, a cancellation or a crash nothing live is lost, and Purge can be called
// again. It fails with [ErrNoSpace] if the disk has no room for the live entries of one
// segment, and with [ErrCorrupt] if an entry that it must move is damaged.
func (s *Store) Purge(ctx context.Context) error {
	if err := s.engine.Purge(ctx); err != nil {
		return fmt.Errorf("purge: %w", err)
	}
	return nil
}
