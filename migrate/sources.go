package migrate

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	"go.etcd.io/bbolt"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/foreign"
)

var (
	readOnlyBolt = &bbolt.Options{ReadOnly: true, Timeout: 200 * time.Millisecond}
	errInUse     = fmt.Errorf("the source is in use; stop its node first: %w", walstore.ErrLocked)
)

// open runs fn, and releases what it opened unless it returns nil.
func (s *source) open(fn func() error) (*source, error) {
	if err := survive(fn); err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

// viewBolt opens a bolt file, whose shared lock keeps a node from starting, and
// returns two buckets of it. The keys of the second are the stable keys.
func (s *source) viewBolt(path, first, stable string) (_, _ *bbolt.Bucket, err error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, nil, err
	}
	db, err := bbolt.Open(path, 0, readOnlyBolt)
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
	if s.closers = append(s.closers, tx.Rollback); tx.Size() > info.Size() {
		return nil, nil, damaged(fmt.Errorf("%s has %d bytes and should have %d", path, info.Size(), tx.Size()))
	}
	a, b := tx.Bucket([]byte(first)), tx.Bucket([]byte(stable))
	if a == nil || b == nil {
		return nil, nil, fmt.Errorf("%w: %s is a bolt file, but not one of %s", walstore.ErrInvalid, path, s.library)
	}
	if err := checkBolt(tx); err != nil {
		return nil, nil, err
	}
	return a, b, b.ForEach(func(key, _ []byte) error {
		s.keys = append(s.keys, string(key))
		return nil
	})
}

func openBolt(path string) (*source, error) {
	s := &source{library: foreign.Bolt}
	return s.open(func() error {
		logs, _, err := s.viewBolt(path, "logs", "conf")
		if err != nil {
			return err
		}
		cursor := logs.Cursor()
		s.seek = func(index uint64) (uint64, bool) {
			key, _ := cursor.Seek(binary.BigEndian.AppendUint64(nil, index))
			if len(key) != 8 {
				return 0, false
			}
			return binary.BigEndian.Uint64(key), true
		}
		store, err := raftboltdb.New(raftboltdb.Options{Path: path, BoltOptions: readOnlyBolt})
		if err == nil {
			s.logs, s.stable, s.closers = store, store, append(s.closers, store.Close)
		}
		return err
	})
}

func openWalstore(dir string, o *options) (*source, error) {
	s := &source{library: "walstore"}
	return s.open(func() error {
		if _, err := os.Stat(dir); err != nil {
			return err
		}
		lock, err := directio.Default().Lock(dir)
		if errors.Is(err, walstore.ErrLocked) {
			return errInUse
		} else if err != nil {
			return err
		}
		s.closers = append(s.closers, lock.Close)
		store, err := openGroup(dir, o.group, walstore.ReadOnly())
		if err != nil {
			return err
		}
		s.logs, s.stable, s.closers = store, store, append(s.closers, store.Close)
		log, err1 := store.Store.Store().Log(o.group)
		keys, err2 := store.Keys()
		for _, key := range keys {
			s.keys = append(s.keys, string(key))
		}
		s.seek = func(index uint64) (uint64, bool) {
			for e, err := range log.Entries(index) {
				if damage, ok := errors.AsType[*walstore.CorruptError](err); ok {
					return damage.First, true // GetLog will report it
				}
				return e.Index, err == nil
			}
			return 0, false
		}
		return errors.Join(err1, err2)
	})
}
