package migrate

// A raft-boltdb file, v1 or v2, is a bolt file with two buckets:
//
//	logs   index, 8 bytes big-endian -> raft.Log as a msgpack map of its fields
//	conf   stable key                -> its bytes; a number is big-endian
//
// The field AppendedAt is a msgpack string in one of two formats, which their
// lengths tell apart. The old one is what time.Time.MarshalBinary returns. The
// new one is the body of a msgpack timestamp, or nil for the zero time.

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/hashicorp/go-msgpack/v2/codec"
	"github.com/hashicorp/raft"
	"go.etcd.io/bbolt"

	"github.com/walstore/walstore/internal/foreign"
)

const boltLogsBucket, boltStableBucket = "logs", "conf"

func boltKey(index uint64) []byte { return binary.BigEndian.AppendUint64(nil, index) }

func openBolt(path string, _ *options) (*source, error) {
	s := &source{library: foreign.Bolt}
	return s.openWith(func() error {
		bucket, stable, err := s.viewBolt(path, boltLogsBucket, boltStableBucket)
		if err != nil {
			return err
		}
		logs := boltLogs{bucket, new(codec.MsgpackHandle)}
		s.logs, s.seek, s.stable = logs, logs.seek, stableBucket{stable, binary.BigEndian}
		return nil
	})
}

// boltLogs reads the bucket of entries, in either time format.
type boltLogs struct {
	bucket  *bbolt.Bucket
	msgpack *codec.MsgpackHandle
}

func (b boltLogs) FirstIndex() (uint64, error) { return boltIndex(b.bucket.Cursor().First()) }
func (b boltLogs) LastIndex() (uint64, error)  { return boltIndex(b.bucket.Cursor().Last()) }

// boltIndex returns the index at a cursor, or 0 past the end.
func boltIndex(key, _ []byte) (uint64, error) {
	if key == nil {
		return 0, nil
	}
	if len(key) != 8 {
		return 0, damaged(fmt.Errorf("an entry has a key of %d bytes", len(key)))
	}
	return binary.BigEndian.Uint64(key), nil
}

func (b boltLogs) seek(index uint64) (uint64, bool) {
	key, _ := b.bucket.Cursor().Seek(boltKey(index))
	if len(key) != 8 {
		return 0, false
	}
	return binary.BigEndian.Uint64(key), true
}

func (b boltLogs) GetLog(index uint64, log *raft.Log) error {
	value := b.bucket.Get(boltKey(index))
	if value == nil {
		return raft.ErrLogNotFound
	}
	*log = raft.Log{}
	return codec.NewDecoderBytes(value, b.msgpack).Decode(log)
}

// boltTarget is a raft-boltdb file that is being filled or verified. Each write
// is a synced transaction.
type boltTarget struct {
	db      *bbolt.DB
	msgpack *codec.MsgpackHandle
}

func createBolt(path string, o *options) (target, error) {
	db, err := bbolt.Open(path, 0o600, nil)
	if err != nil {
		return nil, err
	}
	err = db.Update(func(tx *bbolt.Tx) error {
		_, err1 := tx.CreateBucketIfNotExists([]byte(boltLogsBucket))
		_, err2 := tx.CreateBucketIfNotExists([]byte(boltStableBucket))
		return errors.Join(err1, err2)
	})
	if err != nil {
		return nil, errors.Join(err, db.Close())
	}
	msgpack := new(codec.MsgpackHandle)
	msgpack.TimeNotBuiltin = !o.newTimeFormat
	return boltTarget{db, msgpack}, nil
}

func (t boltTarget) StoreLogs(logs []*raft.Log) error {
	return t.db.Update(func(tx *bbolt.Tx) error {
		bucket := tx.Bucket([]byte(boltLogsBucket))
		for _, log := range logs {
			var value []byte
			err := codec.NewEncoderBytes(&value, t.msgpack).Encode(log)
			if err == nil {
				err = bucket.Put(boltKey(log.Index), value)
			}
			if err != nil {
				return fmt.Errorf("entry %d: %w", log.Index, err)
			}
		}
		return nil
	})
}

func (t boltTarget) GetLog(index uint64, log *raft.Log) error {
	return t.db.View(func(tx *bbolt.Tx) error {
		return boltLogs{tx.Bucket([]byte(boltLogsBucket)), t.msgpack}.GetLog(index, log)
	})
}

func (t boltTarget) Set(key, value []byte) error {
	return t.db.Update(func(tx *bbolt.Tx) error { return tx.Bucket([]byte(boltStableBucket)).Put(key, value) })
}

func (t boltTarget) Get(key []byte) (value []byte, err error) {
	err = t.db.View(func(tx *bbolt.Tx) error {
		value, err = stableBucket{bucket: tx.Bucket([]byte(boltStableBucket))}.Get(key)
		return err
	})
	return value, err
}

func (t boltTarget) Close() error { return t.db.Close() }
