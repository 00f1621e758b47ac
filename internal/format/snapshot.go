package format

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/walstore/walstore/internal/wire"
)

const (
	// MaxSnapshotMetadata bounds the metadata of a snapshot.
	MaxSnapshotMetadata = 1 << 20
	// MaxSnapshotHeader bounds the header of a snapshot's file, which holds the metadata.
	MaxSnapshotHeader = MaxSnapshotMetadata + 64
	maxSnapshotSize   = 1 << 60

	snapshotKeyPrefix = OwnKeyPrefix + "snapshot/"
	snapshotIDFormat  = "%d-%d-%016x"
	snapshotSuffix    = ".snap"
)

// Snapshot is the record that a log has a snapshot. It is stored in the log's key-value
// state, and has all that is needed to find and verify the snapshot's file.
type Snapshot struct {
	Term, Index uint64
	// Nonce is random. It makes the id unique, and seeds the file's checksums.
	Nonce uint64
	// Serial gives the order in which the log's snapshots were begun.
	Serial uint64
	// HeaderSize and Size are the lengths of the file's header and of the user's bytes.
	HeaderSize, Size int64
	// Checksum is the CRC32C of the metadata and then the user's bytes. Unlike the
	// checksums in the file, it is the same in every copy of the snapshot.
	Checksum uint32
	// Secrets is empty for a clear snapshot. Otherwise it holds the file's key and the
	// checksum, encrypted, and Checksum is 0.
	Secrets string
}

// Encrypted reports whether the snapshot's file is encrypted.
func (s Snapshot) Encrypted() bool { return s.Secrets != "" }

// SameContent reports whether two clear records, of any stores, describe copies of one snapshot.
func (s Snapshot) SameContent(other Snapshot) bool {
	other.Nonce, other.Serial = s.Nonce, s.Serial
	return s == other
}

// ID returns the name by which users know the snapshot.
func (s Snapshot) ID() string { return fmt.Sprintf(snapshotIDFormat, s.Term, s.Index, s.Nonce) }

// FileName returns the name of the snapshot's file in the store's directory.
func (s Snapshot) FileName() string { return s.ID() + snapshotSuffix }

// Key returns the key under which the record is stored.
func (s Snapshot) Key() []byte { return []byte(snapshotKeyPrefix + s.ID()) }

// Value returns the stored form of the record.
func (s Snapshot) Value() []byte {
	var w wire.Writer
	w.Uint(s.Term, s.Index, s.Nonce, s.Serial, uint64(s.HeaderSize), uint64(s.Size), uint64(s.Checksum))
	if s.Encrypted() {
		w.Bytes([]byte(s.Secrets))
	}
	return w
}

// IsSnapshotKey reports whether a key of a log's state is reserved for a [Snapshot].
func IsSnapshotKey(key string) bool { return strings.HasPrefix(key, snapshotKeyPrefix) }

// DecodeSnapshot returns the record in a key and its value, and whether they hold one.
func DecodeSnapshot(key string, value []byte) (Snapshot, bool) {
	if !IsSnapshotKey(key) {
		return Snapshot{}, false
	}
	r := wire.NewReader(value)
	s := Snapshot{
		Term: r.Uint(), Index: r.Uint(), Nonce: r.Uint(), Serial: r.Max(MaxCounter),
		HeaderSize: int64(r.Max(MaxSnapshotHeader)), Size: int64(r.Max(maxSnapshotSize)), Checksum: r.Uint32(),
	}
	if r.More() {
		s.Secrets = string(r.Bytes())
		r.Require(s.Encrypted())
	}
	r.Require(s.HeaderSize >= wire.HeaderSize && string(s.Key()) == key)
	return s, r.Done() == nil
}

// IsSnapshotFile reports whether [Snapshot.FileName] could have returned a name.
func IsSnapshotFile(name string) bool {
	id, ok := strings.CutSuffix(name, snapshotSuffix)
	if !ok {
		return false
	}
	var s Snapshot
	_, err := fmt.Sscanf(id, snapshotIDFormat, &s.Term, &s.Index, &s.Nonce)
	return err == nil && s.ID() == id
}

// NewestFirst orders snapshots by falling term, then index, then serial.
func NewestFirst(a, b Snapshot) int {
	return cmp.Or(cmp.Compare(b.Term, a.Term), cmp.Compare(b.Index, a.Index), cmp.Compare(b.Serial, a.Serial), cmp.Compare(b.Nonce, a.Nonce))
}
