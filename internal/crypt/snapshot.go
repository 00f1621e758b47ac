package crypt

import (
	"errors"

	"github.com/walstore/walstore/internal/format"
)

// ErrClear is the damage of clear data that the [Allowance] does not list.
var ErrClear = errors.New("clear data stands where the store has encrypted data")

// FileKey encrypts the pages of one snapshot's file. It is random and serves no other
// file, and each page is encrypted once, so a page's number can be its nonce.
type FileKey struct {
	secret func() []byte
	gcm    hiddenGCM
}

// NewFileKey returns a random key.
func NewFileKey() (*FileKey, error) { return fileKeyOf(random(KeySize)) }

func fileKeyOf(secret []byte) (*FileKey, error) {
	gcm, err := newGCM(secret)
	if err != nil {
		return nil, err
	}
	return &FileKey{func() []byte { return secret }, gcm}, nil
}

// EncryptPages encrypts payloads in place, and puts each one's tag into its last [TagSize]
// bytes. They belong to count pages, whose numbers run from first.
func (k *FileKey) EncryptPages(first uint64, count int, payload func(i int) []byte) {
	nonce := make([]byte, nonceSize)
	for i := range count {
		le.PutUint64(nonce, first+uint64(i))
		p := payload(i)
		k.gcm().Seal(p[:0], nonce, p[:len(p)-TagSize], nil)
	}
}

// DecryptPages undoes EncryptPages. With an error it returns which payload is damaged.
func (k *FileKey) DecryptPages(first uint64, count int, payload func(i int) []byte) (bad int, err error) {
	nonce := make([]byte, nonceSize)
	for i := range count {
		le.PutUint64(nonce, first+uint64(i))
		p := payload(i)
		if _, err := k.gcm().Open(p[:0], nonce, p, nil); err != nil {
			return i, errNotAuthentic
		}
	}
	return 0, nil
}

// EncryptRecord returns the record to store for a snapshot whose file has the given key.
// The checksum is encrypted with that key, since it would confirm a guess at the contents.
func (r *Ring) EncryptRecord(log Log, record format.Snapshot, key *FileKey) format.Snapshot {
	secrets := append(le.AppendUint32(nil, record.Checksum), key.secret()...)
	record.Checksum = 0
	record.Secrets = string(r.Encrypt(secrets, log.snapshotContext(record)))
	return record
}

// DecryptRecord returns the key of a snapshot's file and the checksum of its contents. The
// key is nil for a snapshot that may be clear, as all may if r is nil. Any error means that
// the record is damaged.
func (r *Ring) DecryptRecord(log Log, record format.Snapshot) (key *FileKey, checksum uint32, err error) {
	switch {
	case r == nil && record.Encrypted():
		return nil, 0, errNotAuthentic
	case r == nil || !record.Encrypted() && r.clear.Snapshots[IDOf(log.ID, record)]:
		return nil, record.Checksum, nil
	case !record.Encrypted():
		return nil, 0, ErrClear
	}
	secrets, err := r.Decrypt([]byte(record.Secrets), log.snapshotContext(record))
	if err != nil {
		return nil, 0, err
	}
	if len(secrets) != 4+KeySize {
		return nil, 0, errNotAuthentic
	}
	key, err = fileKeyOf(secrets[4:])
	return key, le.Uint32(secrets), err
}
