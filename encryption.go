package walstore

import "github.com/walstore/walstore/internal/crypt"

// WithEncryptionKey encrypts the store with AES-256-GCM: the keys, values and times of
// entries, the values of each log's state, and snapshots. A key is 32 random bytes, and
// the option keeps no reference to it. Names of logs, keys of the state, indexes, terms,
// types and sizes stay visible. Data that was altered, or put under another log, index or
// term, reads as [ErrCorrupt].
//
// Open fails with [ErrEncryptionKey] and changes nothing if an encrypted store gets a
// wrong key or none. A [ReadOnly] store opens without a key, but reads none of the above.
//
// If it takes one of the previous keys to open the store, Open puts the store under the
// new key, in a time that does not depend on the amount of data. If that Open fails or is
// interrupted, repeat it with both keys. A store that is in the clear becomes encrypted.
// In both cases what was written before stays on disk as it was, until it is purged. Clear
// data cannot be authenticated; see [RequireEncryption].
// ReadOnly changes nothing, and accepts each of the keys for as long as it is open.
//
// Releases without this option refuse an encrypted store.
func WithEncryptionKey(key []byte, previous ...[]byte) Option {
	wrappers, err := crypt.NewWrappers(key, previous)
	return func(o *options) { o.wrappers, o.keyErr, o.KeyGiven = wrappers, err, true }
}

// RequireEncryption makes Open fail with [ErrInvalid], and change nothing, if the store could
// return data that its key has not authenticated. That is a clear store, or one that had entries
// or snapshots when it was encrypted and has had no [Store.Purge] since. A new store is
// created as usual. The option needs a key.
//
// Without it, Open cannot tell a store that is to be encrypted for the first time from a
// clear one that someone has put in place of the encrypted store.
func RequireEncryption() Option { return func(o *options) { o.config.RequireEncryption = true } }

// KeyWrapper encrypts and decrypts a store's data key, for example with a KMS. Open calls
// it, and so does the first read of a [ReadOnly] store after its writer has changed keys.
// Each method must return in bounded time.
type KeyWrapper interface {
	// WrapKey encrypts a key of 32 bytes. The result is stored, and may take up to 16 KiB.
	WrapKey(key []byte) ([]byte, error)
	// UnwrapKey returns the key that WrapKey was given. It must fail for what another key
	// has wrapped, because that is how Open tells that the key has changed.
	UnwrapKey(wrapped []byte) ([]byte, error)
}

// WithKeyWrapper is [WithEncryptionKey] for keys that the program does not hold itself. If
// no wrapper can unwrap the store's key, Open fails with [ErrEncryptionKey] and their errors.
// The last of these two options counts.
func WithKeyWrapper(wrapper KeyWrapper, previous ...KeyWrapper) Option {
	wrappers := []crypt.Wrapper{wrapper}
	for _, w := range previous {
		wrappers = append(wrappers, w)
	}
	return func(o *options) { o.wrappers, o.keyErr, o.KeyGiven = wrappers, nil, true }
}

// NewKeyWrapper returns the wrapper that [WithEncryptionKey] uses for a key. With it,
// [WithKeyWrapper] can move a store from that key to a KMS, or back.
func NewKeyWrapper(key []byte) (KeyWrapper, error) { return crypt.NewWrapper(key) }
