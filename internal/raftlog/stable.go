package raftlog

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/format"
)

// Set durably stores a value.
func (s *Store) Set(key, value []byte) error {
	if s.closed.Load() {
		return walstore.ErrClosed
	}
	// A vote concerns no entry, so it goes on if they cannot be written.
	_ = s.behind.drain()
	return s.log.Set(key, value)
}

// Get returns a copy of a value, which is nil if it is empty.
func (s *Store) Get(key []byte) ([]byte, error) {
	if s.closed.Load() {
		return nil, walstore.ErrClosed
	}
	value, err := s.log.Get(key)
	return nilIfEmpty(value), err
}

func nilIfEmpty(b []byte) []byte {
	if len(b) == 0 {
		return nil
	}
	return b
}

// Keys returns all keys that were set, sorted.
func (s *Store) Keys() ([][]byte, error) {
	if s.closed.Load() {
		return nil, walstore.ErrClosed
	}
	keys, err := s.log.Keys()
	return slices.DeleteFunc(keys, func(key []byte) bool { return bytes.HasPrefix(key, []byte(format.OwnKeyPrefix)) }), err
}

// SetUint64 stores a number as 8 big-endian bytes, as raft-boltdb does.
func (s *Store) SetUint64(key []byte, value uint64) error {
	if err := s.Set(key, binary.BigEndian.AppendUint64(nil, value)); err != nil {
		return err
	}
	if migrated, _ := s.log.Get(format.LittleEndianKey(key)); len(migrated) > 0 {
		return s.log.Set(format.LittleEndianKey(key), nil)
	}
	return nil
}

// GetUint64 returns a number, or 0 and [walstore.ErrNotFound].
func (s *Store) GetUint64(key []byte) (uint64, error) {
	value, err := s.Get(key)
	if err != nil {
		return 0, err
	}
	if len(value) != 8 {
		return 0, fmt.Errorf("%w: key %q holds %d bytes, not a number", walstore.ErrInvalid, key, len(value))
	}
	if migrated, _ := s.log.Get(format.LittleEndianKey(key)); bytes.Equal(migrated, value) {
		return binary.LittleEndian.Uint64(value), nil
	}
	return binary.BigEndian.Uint64(value), nil
}
