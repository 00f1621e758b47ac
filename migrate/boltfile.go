package migrate

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"go.etcd.io/bbolt"

	"github.com/walstore/walstore"
)

// viewBolt opens and checks a bolt file, and returns two of its buckets. It adds the keys
// of the second to s.keys. Until s is closed, the file's shared lock keeps its node from
// starting.
func (s *source) viewBolt(path, first, stable string) (_, _ *bbolt.Bucket, err error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, nil, err
	}
	db, err := bbolt.Open(path, 0, &bbolt.Options{ReadOnly: true, Timeout: 200 * time.Millisecond})
	switch {
	case errors.Is(err, bbolt.ErrTimeout):
		return nil, nil, errInUse
	case errors.Is(err, fs.ErrPermission):
		return nil, nil, err
	case err != nil:
		return nil, nil, damaged(fmt.Errorf("%s is not a whole bolt file: %w", path, err))
	}
	s.closers = append(s.closers, db.Close)
	tx, err := db.Begin(false)
	if err != nil {
		return nil, nil, err
	}
	s.closers = append(s.closers, tx.Rollback)
	if tx.Size() > info.Size() {
		return nil, nil, damaged(fmt.Errorf("%s has %d bytes and should have %d", path, info.Size(), tx.Size()))
	}
	// The file stays open as long as bolt's: where locks are POSIX locks,
	// closing any descriptor of a file releases them.
	f, err := os.Open(path)
	if err != nil {
		return nil, nil, err
	}
	s.closers = append(s.closers, f.Close)
	if err := checkBolt(f, tx); err != nil {
		return nil, nil, err
	}
	a, b := tx.Bucket([]byte(first)), tx.Bucket([]byte(stable))
	if a == nil || b == nil {
		return nil, nil, fmt.Errorf("%w: %s is a bolt file, but not one of %s", walstore.ErrInvalid, path, s.library)
	}
	return a, b, b.ForEach(func(key, _ []byte) error {
		s.keys = append(s.keys, string(key))
		return nil
	})
}

// stableBucket reads the stable keys of raft-boltdb or raft-wal, which differ only in the
// byte order of numbers.
type stableBucket struct {
	bucket *bbolt.Bucket
	order  binary.ByteOrder
}

func (s stableBucket) Get(key []byte) ([]byte, error) {
	value := s.bucket.Get(key)
	if value == nil {
		return nil, walstore.ErrNotFound
	}
	return bytes.Clone(value), nil
}

func (s stableBucket) GetUint64(key []byte) (uint64, error) {
	value, err := s.Get(key)
	if err != nil {
		return 0, err
	}
	if len(value) != 8 {
		return 0, fmt.Errorf("%w: it holds %d bytes, not a number", walstore.ErrInvalid, len(value))
	}
	return s.order.Uint64(value), nil
}
