package logstore

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/format"
)

// These are the keys of raft's term and vote.
const (
	CurrentTermKey   = "CurrentTerm"
	voteTermKey      = "LastVoteTerm"
	voteCandidateKey = "LastVoteCand"
)

// Set durably stores a value.
func (s *Store) Set(key, value []byte) error {
	if s.closed.Load() {
		return walstore.ErrClosed
	}
	if string(key) == voteCandidateKey {
		s.candidateCameFirst.Store(!s.awaitingCandidate.Swap(false))
	}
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
	if string(key) == voteTermKey {
		if err := s.beginVote(value); err != nil {
			return err
		}
	}
	if err := s.Set(key, binary.BigEndian.AppendUint64(nil, value)); err != nil {
		return err
	}
	// A migration from raft-wal marks the numbers that it copied in that library's byte order.
	if migrated, _ := s.log.Get(format.LittleEndianKey(key)); len(migrated) > 0 {
		return s.log.Set(format.LittleEndianKey(key), nil)
	}
	return nil
}

// beginVote precedes the write of a vote's term.
//
// Raft stores a vote in two writes, first the term and then the candidate. If only
// the first takes place, the previous vote's candidate seems to have the new term's
// vote, and raft grants it without comparing logs. So the previous candidate is cleared
// first, and raft takes a term without a candidate for no vote. That forgets nothing
// which matters: raft has already stored the new term as its current one, and refuses
// every request of an earlier term.
func (s *Store) beginVote(term uint64) error {
	// A program that copies a vote may store the candidate first.
	if s.candidateCameFirst.Swap(false) {
		return nil
	}
	s.awaitingCandidate.Store(true)
	previous, _ := s.GetUint64([]byte(voteTermKey))
	current, _ := s.GetUint64([]byte(CurrentTermKey))
	candidate, _ := s.Get([]byte(voteCandidateKey))
	previousIsOver := previous > 0 && previous < min(term, current)
	if candidate == nil || !previousIsOver {
		return nil
	}
	return s.log.Set([]byte(voteCandidateKey), nil)
}

// GetUint64 returns a number, or 0 and [walstore.ErrNotFound].
func (s *Store) GetUint64(key []byte) (uint64, error) {
	value, err := s.Get(key)
	if err != nil {
		return 0, err
	}
	if len(value) != 8 {
		return 0, fmt.Errorf("%w: key %q holds %d bytes, not a number: %.80q", walstore.ErrInvalid, key, len(value), value)
	}
	if migrated, _ := s.log.Get(format.LittleEndianKey(key)); bytes.Equal(migrated, value) {
		return binary.LittleEndian.Uint64(value), nil
	}
	return binary.BigEndian.Uint64(value), nil
}
