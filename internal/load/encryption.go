package load

import (
	"fmt"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/crypt"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/read"
)

// Recovery needs no key. With one, a verification also authenticates the entries and the
// state, which finds changes whose checksums were corrected.

// adoptKeyring follows the replay. It takes the tail mark's keyring if that is the newer one.
func (l *loader) adoptKeyring() error {
	l.KeyringOnlyInMark = l.Catalog.AdoptKeyring(l.Mark.Keyring)
	if l.Catalog.LostKeyring() {
		l.record(contradiction, l.dir.Corrupt(disk.ManifestName(l.Manifest.Number), 0, "the store is encrypted, and no copy of its keyring is left"))
	}
	return nil
}

// Keyring returns the store's keyring, or nil. Without a checkpoint it takes a tail mark's.
func (r *Result) Keyring() (newest *format.Keyring) {
	if r.Catalog != nil {
		return r.Catalog.Keyring
	}
	for _, c := range r.Marks {
		if c.Mark != nil && c.Mark.Keyring.Supersedes(newest) {
			newest = c.Mark.Keyring
		}
	}
	return newest
}

// Ring opens the store's keyring. It returns nil if the store is clear or r has no keys.
func (r *Result) Ring() (*crypt.Ring, error) {
	if r.Keys == nil {
		return nil, nil
	}
	return r.Keys.Open(r.Keyring())
}

// NewReader returns a reader for reading each entry once, in order. It decrypts if r has keys.
func (r *Result) NewReader(dir disk.Dir) *read.Reader {
	const cacheSize = 16 << 20
	reader := read.New(dir, catalog.Share(r.Catalog), cacheSize, nil)
	if r.Keys != nil {
		reader.EnableDecryption(r.Keys)
	}
	return reader
}

// DecryptValue returns the plaintext of a value, or a [*format.Damage].
func DecryptValue(dir disk.Dir, ring *crypt.Ring, v catalog.Value) ([]byte, error) {
	context := crypt.Log{ID: v.Log, Name: v.LogName}.ValueContext(v.Key)
	plaintext, err := ring.Decrypt(append([]byte{}, v.Value...), context)
	if err != nil {
		// The catalog does not know which file the value came from.
		return nil, dir.Corrupt("", 0, fmt.Sprintf("value of key %.80q in log %q: %v", v.Key, v.LogName, err))
	}
	return plaintext, nil
}

// authenticateState records the values that fail their authentication.
func (r *Result) authenticateState(dir disk.Dir) error {
	ring, err := r.Ring()
	if ring == nil {
		return err
	}
	for v := range r.Catalog.UserValues() {
		_, err := DecryptValue(dir, ring, v)
		if damage, ok := format.AsDamage(err); ok {
			r.record(contradiction, damage)
			r.BadValues, r.StateKnown = append(r.BadValues, v), false
		}
	}
	return nil
}
