package format

import (
	"bytes"
	"errors"

	"github.com/walstore/walstore/internal/wire"
)

const (
	// MaxWrappedKeySize bounds a data key as the user's key or a KMS has wrapped it.
	MaxWrappedKeySize = 16 << 10
	// MaxKeyringSize lets a keyring fit one record.
	MaxKeyringSize = 1000 << 10
)

// ErrEncryptionKey is documented in the root package.
var ErrEncryptionKey = errors.New("missing or wrong encryption key")

// Keyring is the data keys of an encrypted store, as they are stored. It never changes
// once it is made. Package crypt makes and opens it.
type Keyring struct {
	// Serial grows with each new keyring of a store. The highest one counts.
	Serial uint64
	// KeyID numbers the current data key, and Wrapped is that key under the user's.
	KeyID   uint32
	Wrapped []byte
	// ClearBefore is the page from which on all entries are encrypted.
	ClearBefore uint64
	// Secrets is encrypted with the current data key, which also authenticates the other fields.
	Secrets []byte
}

// WriteClearFields encodes all fields but Secrets.
func (k *Keyring) WriteClearFields(w *wire.Writer) {
	w.Uint(k.Serial, uint64(k.KeyID))
	w.Bytes(k.Wrapped)
	w.Uint(k.ClearBefore)
}

// Write encodes k.
func (k *Keyring) Write(w *wire.Writer) {
	k.WriteClearFields(w)
	w.Bytes(k.Secrets)
}

// ReadKeyring decodes what [Keyring.Write] wrote. The result does not alias the input.
func ReadKeyring(r *wire.Reader) *Keyring {
	k := &Keyring{
		Serial: r.Max(MaxCounter), KeyID: r.Uint32(), Wrapped: bytes.Clone(r.Bytes()), ClearBefore: r.Max(MaxPage), Secrets: bytes.Clone(r.Bytes()),
	}
	r.Require(k.Serial > 0 && len(k.Wrapped) <= MaxWrappedKeySize && len(k.Secrets) <= MaxKeyringSize)
	return k
}

// Control returns the control that stores k.
func (k *Keyring) Control() Control {
	var w wire.Writer
	k.Write(&w)
	return Control{Op: OpKeyring, Value: w}
}

// Supersedes reports whether k counts in place of other. Either may be nil.
func (k *Keyring) Supersedes(other *Keyring) bool {
	return k != nil && (other == nil || k.Serial > other.Serial)
}
