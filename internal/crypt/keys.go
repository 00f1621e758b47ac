package crypt

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/walstore/walstore/internal/format"
)

// Wrapper has the methods of walstore.KeyWrapper.
type Wrapper interface {
	WrapKey(key []byte) ([]byte, error)
	UnwrapKey(wrapped []byte) ([]byte, error)
}

const wrapLabel = "walstore data key"

var errOtherKey = errors.New("the store was encrypted with another key")

// userKey is a Wrapper. A wrapped key is a random nonce, the ciphertext and the tag.
type userKey struct{ gcm hiddenGCM }

// NewWrapper returns a Wrapper that uses a key of [KeySize] bytes, which it does not keep.
func NewWrapper(key []byte) (Wrapper, error) {
	if len(key) != KeySize {
		return nil, fmt.Errorf("%w: encryption key of %d bytes, and it must have %d", format.ErrInvalid, len(key), KeySize)
	}
	gcm, err := newGCM(key)
	if err != nil {
		return nil, err
	}
	return userKey{gcm}, nil
}

// NewWrappers is NewWrapper for a key and those that follow it.
func NewWrappers(key []byte, others [][]byte) (wrappers []Wrapper, err error) {
	wrappers = make([]Wrapper, 1+len(others))
	for i, key := range slices.Concat([][]byte{key}, others) {
		if wrappers[i], err = NewWrapper(key); err != nil {
			return nil, err
		}
	}
	return wrappers, nil
}

func (u userKey) WrapKey(key []byte) ([]byte, error) {
	nonce := random(nonceSize)
	return u.gcm().Seal(nonce, nonce, key, []byte(wrapLabel)), nil
}

func (u userKey) UnwrapKey(wrapped []byte) ([]byte, error) {
	if len(wrapped) < nonceSize {
		return nil, errOtherKey
	}
	key, err := u.gcm().Open(nil, wrapped[:nonceSize], wrapped[nonceSize:], []byte(wrapLabel))
	if err != nil {
		return nil, errOtherKey
	}
	return key, nil
}

// Keys opens the keyrings of one store with what its user has given. A nil *Keys stands for
// no key. It is safe for concurrent use.
type Keys struct {
	// wrappers returns the user's key, and then the previous ones.
	wrappers func() []Wrapper
	// latest is the keyring that was last opened or made.
	latest atomic.Pointer[Ring]

	// mu guards known, and is held while a wrapper is asked.
	mu sync.Mutex
	// known has the data keys that were unwrapped, by their wrapped form.
	known map[string]unwrapped
}

type unwrapped struct {
	key *dataKey
	// byPrevious says that it took one of the previous keys.
	byPrevious bool
}

// NewKeys takes the user's key, followed by any previous ones.
func NewKeys(wrappers []Wrapper) (*Keys, error) {
	if slices.Contains(wrappers, nil) {
		return nil, fmt.Errorf("%w: nil key wrapper", format.ErrInvalid)
	}
	return &Keys{wrappers: func() []Wrapper { return wrappers }, known: make(map[string]unwrapped)}, nil
}

// Open opens a keyring. For nil, which is the keyring of a clear store, it returns nil.
// It asks a wrapper only about a data key that it has not seen.
func (k *Keys) Open(stored *format.Keyring) (*Ring, error) {
	switch {
	case stored == nil:
		return nil, nil
	case k == nil:
		return nil, fmt.Errorf("%w: the store is encrypted, and no key was given", format.ErrEncryptionKey)
	}
	if ring := k.latest.Load(); ring != nil && ring.stored == stored {
		return ring, nil
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	ring, err := k.open(stored)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", format.ErrEncryptionKey, err)
	}
	k.latest.Store(ring)
	return ring, nil
}

// open takes a keyring that fails its authentication for a wrong key too, since a KMS may
// answer with other bytes rather than fail. The caller holds mu.
func (k *Keys) open(stored *format.Keyring) (_ *Ring, failures error) {
	if known, ok := k.known[string(stored.Wrapped)]; ok {
		return openRing(stored, known.key)
	}
	for i, wrapper := range k.wrappers() {
		key, err := unwrap(wrapper, stored.KeyID, stored.Wrapped)
		var ring *Ring
		if err == nil {
			ring, err = openRing(stored, key)
		}
		if err == nil {
			k.known[string(stored.Wrapped)] = unwrapped{key, i > 0}
			return ring, nil
		}
		if !errors.Is(failures, err) {
			failures = errors.Join(failures, err)
		}
	}
	return nil, failures
}

func unwrap(wrapper Wrapper, id uint32, wrapped []byte) (*dataKey, error) {
	secret, err := wrapper.UnwrapKey(bytes.Clone(wrapped))
	if err != nil {
		return nil, err
	}
	if len(secret) != KeySize {
		return nil, fmt.Errorf("the key wrapper returned %d bytes, and a data key has %d", len(secret), KeySize)
	}
	return newDataKey(id, bytes.Clone(secret))
}

// NeedsRotation reports whether it took one of the previous keys to open a keyring.
func (k *Keys) NeedsRotation(r *Ring) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.known[string(r.stored.Wrapped)].byPrevious
}

// First returns the first keyring of a store.
func (k *Keys) First(allowed Allowance) (*Ring, error) {
	return k.withNewKey(&Ring{clear: allowed}, 1, 1)
}

// Rotate returns the keyring that follows r. It has a new data key under the user's key,
// and the data keys of r as retired ones.
func (k *Keys) Rotate(r *Ring) (*Ring, error) {
	if r.current.id == math.MaxUint32 {
		return nil, fmt.Errorf("%w: the store has used its last data key", format.ErrTooLarge)
	}
	next := &Ring{retired: map[uint32]*dataKey{r.current.id: r.current}, clear: r.clear}
	maps.Copy(next.retired, r.retired)
	return k.withNewKey(next, r.current.id+1, r.stored.Serial+1)
}

// withNewKey completes a keyring with a new current data key.
func (k *Keys) withNewKey(r *Ring, id uint32, serial uint64) (*Ring, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	wrapper, secret := k.wrappers()[0], random(KeySize)
	wrapped, err := wrapper.WrapKey(bytes.Clone(secret))
	switch {
	case err != nil:
		return nil, fmt.Errorf("wrap a data key: %w", err)
	case len(wrapped) > format.MaxWrappedKeySize:
		return nil, fmt.Errorf("%w: wrapped key of %d bytes, and the limit is %d", format.ErrTooLarge, len(wrapped), format.MaxWrappedKeySize)
	case bytes.Contains(wrapped, secret):
		return nil, fmt.Errorf("%w: the key wrapper leaves the key in the clear", format.ErrInvalid)
	}
	wrapped = bytes.Clone(wrapped)
	// A key that cannot be unwrapped would lose all that is written with it.
	if r.current, err = unwrap(wrapper, id, wrapped); err != nil {
		return nil, fmt.Errorf("unwrap a new data key: %w", err)
	}
	if !bytes.Equal(r.current.secret(), secret) {
		return nil, fmt.Errorf("%w: the key wrapper does not give back the key that it wrapped", format.ErrInvalid)
	}
	k.known[string(wrapped)] = unwrapped{key: r.current}
	return r, r.encode(serial, wrapped)
}
