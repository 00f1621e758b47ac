package engine

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/crypt"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/engine/commit"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/load"
)

// A store is encrypted if its catalog has a keyring. The keyring is in both copies of the
// tail mark, in a control and in every later checkpoint, and a load takes the newest that
// it finds. So no one page is needed for it.
//
// Only an Open for writing makes a data key, and it does so before any user can write:
//
//   - To turn encryption on, one atomic batch stores the first keyring and replaces every
//     value of the logs' state with its encrypted form. The tail marks and a checkpoint
//     follow. A crash before the end of the batch leaves the store clear, and after it the
//     next Open does the rest.
//   - To rotate, the new keyring goes to both tail marks, which works on a full disk, and
//     then into a control. A crash leaves the old keyring or the new one. Each has all the
//     keys that stored data needs, since the new data key is not used before Open returns.

// CheckKey fails unless a store with this keyring, which may be nil, can be opened with c.
func (c *Config) CheckKey(keyring *format.Keyring) error {
	if c.Keys == nil && (c.ReadOnly || c.KeyOptional) {
		return nil
	}
	_, err := c.Keys.Open(keyring)
	return err
}

// CheckEncryption fails unless c may open a store that was loaded. It comes before any write,
// so that a refusal changes nothing.
func (c *Config) CheckEncryption(found *load.Result) error {
	if err := c.CheckKey(found.Keyring()); err != nil {
		return err
	}
	if err := c.checkNoClearData(found); err != nil {
		return err
	}
	turnsOn := c.Keys != nil && !c.ReadOnly && found.Catalog != nil && found.Keyring() == nil
	if !turnsOn {
		return nil
	}
	for _, l := range found.Catalog.SortedLogs() {
		if l.BelongsToDatabase() {
			return fmt.Errorf("%w: log %q belongs to a SQL database, whose file would stay in the clear, so the store cannot be encrypted",
				format.ErrInvalid, l.Name)
		}
	}
	return nil
}

// checkNoClearData enforces RequireEncryption. A store without a catalog fails for its damage instead.
func (c *Config) checkNoClearData(found *load.Result) error {
	if !c.RequireEncryption || found.Catalog == nil {
		return nil
	}
	ring, err := c.Keys.Open(found.Keyring())
	// A new store is clear until Open gives it its keyring, and a crash can leave it so.
	isNew := !c.ReadOnly && found.Catalog.LogCount() == 0
	switch {
	case err != nil:
		return err
	case ring == nil && !isNew:
		return fmt.Errorf("%w: encryption is required, and the store is not encrypted", format.ErrInvalid)
	case ring != nil && ring.AllowsClear():
		return fmt.Errorf("%w: encryption is required, and the store accepts clear data from before it was encrypted, until it is purged", format.ErrInvalid)
	}
	return nil
}

// ring opens the store's keyring. It returns nil for a clear store.
func (s *Store) ring() (*crypt.Ring, error) { return s.config.Keys.Open(s.keyring()) }

func (s *Store) keyring() *format.Keyring {
	return catalog.Query(s.cat, func(c *catalog.Catalog) *format.Keyring { return c.Keyring })
}

// resumeEncryption gives the commit queue the keyring, if the store is encrypted.
func (s *Store) resumeEncryption() error {
	if s.keyring() == nil {
		return nil
	}
	ring, err := s.ring()
	if err != nil && s.config.Keys != nil {
		return err
	}
	s.queue.EnableEncryption(ring)
	return nil
}

// adoptKey turns encryption on or rotates the key, as the user's keys call for. It also completes
// either change if a crash cut it short. The store must be activated.
func (s *Store) adoptKey(found *load.Result) error {
	keys := s.config.Keys
	if keys == nil {
		return nil
	}
	ring, err := s.ring()
	switch {
	case err != nil:
	case ring == nil:
		err = s.turnEncryptionOn(found.Catalog)
	case keys.NeedsRotation(ring):
		if ring, err = keys.Rotate(ring); err == nil {
			err = s.storeKeyring(ring.Stored())
		}
	case found.KeyringOnlyInMark:
		// The tail marks have it, so a full disk need not keep the store from opening.
		if err = s.storeKeyring(ring.Stored()); errors.Is(err, directio.ErrNoSpace) {
			err = nil
		}
	}
	if err == nil {
		err = s.resumeEncryption()
	}
	if err != nil || found.Checkpoint.Encrypted {
		return err
	}
	// This gives the encrypted values a second copy, and makes older releases refuse the
	// manifest too. On a full disk it is left to the next checkpoint.
	if err := s.checkpoints.Publish(); !errors.Is(err, directio.ErrNoSpace) {
		return err
	}
	return nil
}

// turnEncryptionOn gives a store its first keyring. No other goroutine uses the catalog yet.
func (s *Store) turnEncryptionOn(cat *catalog.Catalog) error {
	ring, err := s.config.Keys.First(allowanceFor(cat))
	if err != nil {
		return err
	}
	var values []commit.Rewrite
	for v := range cat.UserValues() {
		context := crypt.Log{ID: v.Log, Name: v.LogName}.ValueContext(v.Key)
		values = append(values, commit.Rewrite{Log: v.Log, Key: v.Key, Old: v.Value, New: ring.Encrypt(v.Value, context)})
	}
	if err := s.queue.RewriteValues(ring.Stored(), values); err != nil {
		return fmt.Errorf("turn encryption on: %w", err)
	}
	if cat.LogCount() > 0 {
		s.dir.Logger.Warn("turned encryption on for a store that was in the clear; what it held stays on disk until a purge", "dir", s.dir.Path)
	}
	return s.marker.WriteBoth(func(m *disk.Mark) { m.Keyring = ring.Stored() })
}

// allowanceFor lists the entries and snapshots of a clear store.
func allowanceFor(cat *catalog.Catalog) crypt.Allowance {
	allowed := crypt.Allowance{LastIndex: make(map[uint32]uint64), Snapshots: make(map[crypt.SnapshotID]bool)}
	for _, l := range cat.SortedLogs() {
		if _, last, some := l.Extents.Bounds(); some {
			allowed.Before, allowed.LastIndex[l.ID] = cat.Active().EndPage(), last
		}
		for _, record := range l.Snapshots() {
			allowed.Snapshots[crypt.IDOf(l.ID, record)] = true
		}
	}
	return allowed
}

// storeKeyring durably replaces the keyring of an encrypted store.
func (s *Store) storeKeyring(keyring *format.Keyring) error {
	if err := s.marker.WriteBoth(func(m *disk.Mark) { m.Keyring = keyring }); err != nil {
		return err
	}
	return s.queue.Control(nil, keyring.Control())
}

func (l *Log) identity() crypt.Log { return crypt.Log{ID: l.writes.ID, Name: l.writes.Name} }

// encryptValue returns the form in which a value of the log's state is stored, in new memory.
func (l *Log) encryptValue(key, value []byte) ([]byte, error) {
	ring, err := l.store.ring()
	if ring == nil {
		return bytes.Clone(value), err
	}
	return ring.Encrypt(value, l.identity().ValueContext(key)), nil
}

// decryptValue returns a copy of a value, given the keyring that the catalog had beside it.
func (s *Store) decryptValue(keyring *format.Keyring, v catalog.Value) ([]byte, error) {
	if keyring == nil || format.IsSnapshotKey(string(v.Key)) {
		return append([]byte{}, v.Value...), nil
	}
	ring, err := s.config.Keys.Open(keyring)
	if err != nil {
		return nil, err
	}
	return load.DecryptValue(s.dir, ring, v)
}
