package crypt

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/walstore/walstore/internal/format"
)

// A message is
//
//	0             4      12      24
//	| data key id | salt | nonce | ciphertext ... | tag 16 |
const (
	// KeySize is the size of all keys.
	KeySize = 32
	// TagSize is the size of GCM's authentication tag.
	TagSize = 16
	// Overhead is how much longer a message is than its plaintext.
	Overhead = headSize + TagSize

	saltOffset  = 4
	nonceOffset = 12
	nonceSize   = 12
	headSize    = nonceOffset + nonceSize

	subkeyLabel = "walstore subkey"
	// A subkey encrypts up to subkeyLimit bytes, and each message counts for messageCost
	// more. That allows 2^28 messages, a sixteenth of NIST's limit for random nonces.
	subkeyLimit = 1 << 36
	messageCost = 256
)

var (
	le = binary.LittleEndian

	errNotAuthentic = errors.New("encrypted data fails its authentication")
)

// random returns n random bytes.
func random(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.Read(b) // documented never to fail
	return b
}

// hiddenGCM returns a cipher. It is a function so that the cipher's key cannot be printed.
type hiddenGCM func() cipher.AEAD

func newGCM(key []byte) (hiddenGCM, error) {
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}
	gcm, err := cipher.NewGCM(block)
	return func() cipher.AEAD { return gcm }, err
}

// dataKey is a data key with its subkeys. It is safe for concurrent use.
type dataKey struct {
	id     uint32
	secret func() []byte
	// writing is the subkey for new messages, and reading caches those of stored ones.
	writing atomic.Pointer[subkey]
	reading [64]atomic.Pointer[subkey]
}

type subkey struct {
	salt uint64
	gcm  hiddenGCM
	used atomic.Uint64
}

// newDataKey keeps secret. It fails only where the process forbids GCM, as GODEBUG=fips140=only does.
func newDataKey(id uint32, secret []byte) (*dataKey, error) {
	if _, err := newGCM(secret); err != nil {
		return nil, err
	}
	return &dataKey{id: id, secret: func() []byte { return secret }}, nil
}

func (k *dataKey) derive(salt uint64) *subkey {
	// Neither call fails for these sizes, once newDataKey has succeeded.
	secret, _ := hkdf.Expand(sha256.New, k.secret(), string(le.AppendUint64([]byte(subkeyLabel), salt)), KeySize)
	gcm, _ := newGCM(secret)
	return &subkey{salt: salt, gcm: gcm}
}

// subkeyToWrite returns a subkey that may encrypt size more bytes, and counts them.
func (k *dataKey) subkeyToWrite(size int) *subkey {
	for {
		s := k.writing.Load()
		if s != nil && s.used.Add(uint64(size)+messageCost) <= subkeyLimit {
			return s
		}
		k.writing.CompareAndSwap(s, k.derive(le.Uint64(random(8))))
	}
}

// subkeyOf returns the subkey that the head of a message names.
func (k *dataKey) subkeyOf(message []byte) *subkey {
	salt := le.Uint64(message[saltOffset:])
	slot := &k.reading[salt%uint64(len(k.reading))]
	s := slot.Load()
	if s == nil || s.salt != salt {
		s = k.derive(salt)
		slot.Store(s)
	}
	return s
}

// Nonces gives out the nonces of one batch of messages: a random one, and then those that
// follow it. Two such runs are no more likely to share a nonce than if all were random.
// The zero value is ready for use, by one goroutine at a time.
type Nonces struct {
	last  [nonceSize]byte
	drawn bool
}

func (n *Nonces) next(dst []byte) {
	if !n.drawn {
		_, _ = rand.Read(n.last[:]) // documented never to fail
		n.drawn = true
	}
	le.PutUint64(n.last[:], le.Uint64(n.last[:])+1)
	copy(dst, n.last[:])
}

func (k *dataKey) encryptInto(message []byte, plaintext *format.Payload, context Context, nonces *Nonces) {
	s := k.subkeyToWrite(len(message))
	le.PutUint32(message, k.id)
	le.PutUint64(message[saltOffset:], s.salt)
	nonces.next(message[nonceOffset:headSize])
	s.fill(message, plaintext, context)
}

// fill completes a message whose head is written. GCM needs the plaintext in one piece, so
// several are joined where the ciphertext will be.
func (s *subkey) fill(message []byte, plaintext *format.Payload, context Context) {
	body, joined := message[headSize:headSize:len(message)], plaintext[2]
	if len(joined) < plaintext.Size() {
		joined = append(append(append(body, plaintext[0]...), plaintext[1]...), plaintext[2]...)
	}
	s.gcm().Seal(body, message[nonceOffset:headSize], joined, context)
}

func (k *dataKey) encrypt(plaintext []byte, context Context) []byte {
	message := make([]byte, len(plaintext)+Overhead)
	k.encryptInto(message, &format.Payload{2: plaintext}, context, new(Nonces))
	return message
}

// decrypt overwrites the message, and returns the part of it that is then the plaintext.
func (k *dataKey) decrypt(message []byte, context Context) ([]byte, error) {
	if id, ok := keyIDOf(message); !ok || id != k.id {
		return nil, errNotAuthentic
	}
	body := message[headSize:]
	plaintext, err := k.subkeyOf(message).gcm().Open(body[:0], message[nonceOffset:headSize], body, context)
	if err != nil {
		return nil, errNotAuthentic
	}
	return plaintext, nil
}

func keyIDOf(message []byte) (id uint32, ok bool) {
	if len(message) < Overhead {
		return 0, false
	}
	return le.Uint32(message), true
}

// EncryptInto fills message, which is [Overhead] longer than the plaintext, using the
// current data key. It does not allocate.
func (r *Ring) EncryptInto(message []byte, plaintext *format.Payload, context Context, nonces *Nonces) {
	r.current.encryptInto(message, plaintext, context, nonces)
}

// Encrypt returns a message under the current data key.
func (r *Ring) Encrypt(plaintext []byte, context Context) []byte {
	return r.current.encrypt(plaintext, context)
}

// Decrypt overwrites a message, and returns the part of it that is then the plaintext.
// Any error means that the message is damaged.
func (r *Ring) Decrypt(message []byte, context Context) ([]byte, error) {
	key, err := r.keyOf(message)
	if err != nil {
		return nil, err
	}
	return key.decrypt(message, context)
}

// IsCurrent reports whether a message names the current data key.
func (r *Ring) IsCurrent(message []byte) bool {
	id, ok := keyIDOf(message)
	return ok && id == r.current.id
}

// Recreate returns what a damaged message would be if it had the given plaintext and its
// head were intact, or nil if that cannot be so. The result repeats a nonce, so it may only
// be compared, and never stored or sent.
func (r *Ring) Recreate(damaged []byte, plaintext *format.Payload, context Context) []byte {
	key, err := r.keyOf(damaged)
	if err != nil {
		return nil
	}
	message := make([]byte, plaintext.Size()+Overhead)
	copy(message, damaged[:headSize])
	key.subkeyOf(message).fill(message, plaintext, context)
	return message
}

func (r *Ring) keyOf(message []byte) (*dataKey, error) {
	id, ok := keyIDOf(message)
	switch {
	case !ok:
		return nil, errNotAuthentic
	case id == r.current.id:
		return r.current, nil
	case r.retired[id] == nil:
		return nil, fmt.Errorf("%w: it names no data key of this store", errNotAuthentic)
	}
	return r.retired[id], nil
}
