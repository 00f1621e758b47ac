package catalog

import (
	"iter"
	"slices"

	"github.com/walstore/walstore/internal/format"
)

// AdoptKeyring takes a keyring, which may be nil, if it is newer than the catalog's. It
// reports whether it did.
func (c *Catalog) AdoptKeyring(keyring *format.Keyring) bool {
	newer := keyring.Supersedes(c.Keyring)
	if newer {
		c.Keyring = keyring
	}
	return newer
}

// LostKeyring reports whether the catalog has no keyring although it has applied records
// of an encrypted store.
func (c *Catalog) LostKeyring() bool {
	return c.Keyring == nil && c.flagsSeen&format.FlagEncrypted != 0
}

// Value is a value of a log's state, as it is stored. Its bytes never change.
type Value struct {
	Log        uint32
	LogName    string
	Key, Value []byte
}

// UserValues yields the values that an encrypted store encrypts. Those are all but the
// records of snapshots, which a check or an archive must read without the key.
func (c *Catalog) UserValues() iter.Seq[Value] {
	return func(yield func(Value) bool) {
		for _, l := range c.SortedLogs() {
			for _, key := range l.Keys() {
				if !format.IsSnapshotKey(key) && !yield(Value{l.ID, l.Name, []byte(key), l.values[key]}) {
					return
				}
			}
		}
	}
}

// BelongsToDatabase reports whether the log is the WAL of a SQL database, local or replicated.
func (l *Log) BelongsToDatabase() bool {
	_, hasFile := l.values[format.DatabaseFileKey]
	hasPages := slices.ContainsFunc(l.Extents, func(e Extent) bool { return e.forcedChunks() > 0 })
	return l.Kind == format.Database || l.Kind == format.Raft && hasFile || hasPages
}
