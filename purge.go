package walstore

import (
	"context"
	"fmt"
)

// Purge erases from the store's files all that was deleted or overwritten before the call:
// entries, logs, keys and values of the state, snapshots, and the remains of failed writes.
// Without it those bytes stay on disk for as long as it suits the store.
//
// In an encrypted store it also encrypts again, under the current key, all that is in the clear
// or was written before a change of keys. Such snapshots get new ids. The store then forgets its
// earlier keys, and accepts nothing in the clear any more. That purge rewrites the entries twice.
//
// It reads every segment, and rewrites those that hold such data, one at a time. The
// entries in them get new record ids. Appends and reads go on meanwhile. It also deletes the
// quarantine that repairs have left, and does not wait for an archiver. It cannot reach
// archives, other nodes, a SQL database's file, or the copies that a file system or a device keeps.
//
// After an error, a cancellation or a crash nothing live is lost, and Purge can be called
// again. It fails with [ErrNoSpace] if the disk has no room for the live entries of one
// segment or for the copy of one snapshot, and with [ErrCorrupt] if what it must copy is damaged.
func (s *Store) Purge(ctx context.Context) error {
	if err := s.engine.Purge(ctx); err != nil {
		return fmt.Errorf("purge: %w", err)
	}
	return nil
}
