package migrate

// Raft takes its log and its stable store, which holds the current term and the
// vote, as two arguments, and some programs give each a file of its own. A node
// that starts without its term and vote can vote twice in one term.

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
)

// requireCurrentTerm refuses a source whose current term is lower than the term
// of its last entry. Raft stores a term before any entry of that term, so such a
// source lacks the node's real stable state. advice says where to get that.
func (c *copier) requireCurrentTerm(advice string) error {
	index, err := c.from.logs.LastIndex()
	if err != nil || index == 0 || c.allowMissingTerm {
		return err
	}
	var last raft.Log
	if err := c.from.logs.GetLog(index, &last); err != nil {
		return damaged(fmt.Errorf("entry %d: %w", index, err))
	}
	term, err := c.currentTerm()
	if err != nil {
		return err
	}
	if term >= last.Term {
		return nil
	}
	found := "no current term"
	if term > 0 {
		found = fmt.Sprintf("a current term of only %d", term)
	}
	return fmt.Errorf("%w: entry %d has term %d, but the source has %s, so the node could vote twice; %s, or copy it as it is with --allow-missing-term (migrate.AllowMissingTerm)",
		walstore.ErrInvalid, index, last.Term, found, advice)
}

// currentTerm returns the source's current term, or 0 if it has none.
func (c *copier) currentTerm() (uint64, error) {
	values, err := c.stableValues()
	at := slices.IndexFunc(values, func(p stableValue) bool { return string(p.key) == termKey })
	if at < 0 {
		return 0, err
	}
	return binary.BigEndian.Uint64(values[at].value), nil
}

// withStableFile returns a location that also has the stable keys of a second one.
func (s location) withStableFile(stable location) location {
	openLogs := s.open
	s.open = func(path string, o *options) (*source, error) {
		from, err := openLogs(path, o)
		if err != nil {
			return nil, err
		}
		if err := from.mergeStable(stable, o); err != nil {
			from.close()
			return nil, fmt.Errorf("--stable %s: %w", stable.path, err)
		}
		return from, nil
	}
	return s
}

// mergeStable opens a separate stable store and adds its keys to those of s. It
// stays open, and so locked, until s is closed.
func (s *source) mergeStable(at location, o *options) error {
	second, err := at.open(at.path, o)
	if err != nil {
		return err
	}
	s.closers = append(s.closers, second.closers...)
	last, err := second.logs.LastIndex()
	if err != nil {
		return err
	}
	if last != 0 {
		return fmt.Errorf("%w: it has entries up to index %d, so it is the log of this node or another, not a separate stable store", walstore.ErrInvalid, last)
	}
	for _, key := range second.keys {
		if !slices.Contains(s.keys, key) {
			s.keys = append(s.keys, key)
		} else if !sameValue(s.stable, second.stable, []byte(key)) {
			return fmt.Errorf("%w: the log's own file has another value for key %q; check that both are this node's", walstore.ErrInvalid, key)
		}
	}
	s.stable = mergedStable{first: s.stable, second: second.stable, secondKeys: second.keys}
	return nil
}

// sameValue reports whether two stores agree on a key, as bytes or as a number.
// The libraries differ in the byte order of numbers.
func sameValue(a, b stableReader, key []byte) bool {
	bytesA, errA := a.Get(key)
	bytesB, errB := b.Get(key)
	if errA == nil && errB == nil && bytes.Equal(bytesA, bytesB) {
		return true
	}
	numberA, errA := a.GetUint64(key)
	numberB, errB := b.GetUint64(key)
	return errA == nil && errB == nil && numberA == numberB
}

// mergedStable reads secondKeys from the second store, and other keys from the first.
type mergedStable struct {
	first, second stableReader
	secondKeys    []string
}

func (m mergedStable) storeOf(key []byte) stableReader {
	if slices.Contains(m.secondKeys, string(key)) {
		return m.second
	}
	return m.first
}

func (m mergedStable) Get(key []byte) ([]byte, error)       { return m.storeOf(key).Get(key) }
func (m mergedStable) GetUint64(key []byte) (uint64, error) { return m.storeOf(key).GetUint64(key) }

// splitTarget puts entries into the embedded target, and stable keys into another.
type splitTarget struct {
	target
	stable target
}

func (t splitTarget) Set(key, value []byte) error    { return t.stable.Set(key, value) }
func (t splitTarget) Get(key []byte) ([]byte, error) { return t.stable.Get(key) }
func (t splitTarget) Close() error                   { return errors.Join(t.target.Close(), t.stable.Close()) }

// createSplitBolt opens one bolt file for the entries, and another for the stable keys.
func createSplitBolt(logsPath, stablePath string, o *options) (target, error) {
	logs, err := createBolt(logsPath, o)
	if err != nil {
		return nil, err
	}
	stable, err := createBolt(stablePath, o)
	if err != nil {
		return nil, errors.Join(err, logs.Close())
	}
	return splitTarget{logs, stable}, nil
}
