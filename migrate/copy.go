package migrate

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"strings"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/format"
)

const (
	batchBytes   = 4 << 20
	batchEntries = 8192
)

// logReader is the reading half of a [raft.LogStore].
type logReader interface {
	FirstIndex() (uint64, error)
	LastIndex() (uint64, error)
	GetLog(index uint64, log *raft.Log) error
}

// stableReader is the reading half of a [raft.StableStore].
type stableReader interface {
	Get(key []byte) ([]byte, error)
	GetUint64(key []byte) (uint64, error)
}

// source is a store to copy from.
type source struct {
	library string
	logs    logReader
	stable  stableReader
	// keys lists the stable keys, if the store can.
	keys []string
	// seek, if set, returns the lowest index at or after the given one.
	seek func(index uint64) (uint64, bool)
	// dense says that a missing index is damage rather than a gap.
	dense bool
	// missingTail is for [Result.MissingTail].
	missingTail string
	closers     []func() error
}

func (s *source) close() {
	for _, closer := range slices.Backward(s.closers) {
		_ = closer() // nothing was written
	}
}

// survive turns the panics and faults with which bolt meets a damaged file into
// an error.
func survive(fn func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if p := recover(); p != nil {
			err = damaged(fmt.Errorf("%v", p))
		}
	}()
	return fn()
}

func damaged(err error) error { return fmt.Errorf("the source %w: %w", walstore.ErrCorrupt, err) }

type copier struct {
	*options
	ctx    context.Context
	origin origin
	// from is nil until openSource has opened the origin.
	from   *source
	result Result
}

// openSource opens the source and checks that it has its term.
func (c *copier) openSource() error {
	return survive(func() (err error) {
		if c.from, err = c.origin.open(c.origin.path, c.options); err != nil {
			return err
		}
		return c.requireCurrentTerm(c.origin.termAdvice)
	})
}

// copyAndVerify opens the source, and then the target twice: to fill it, and to
// read back what was stored.
func (c *copier) copyAndVerify(open func() (target, error)) error {
	if err := c.openSource(); err != nil {
		return err
	}
	for _, pass := range []func(target) error{c.copy, c.verify} {
		to, err := open()
		if err != nil {
			return err
		}
		if err := errors.Join(survive(func() error { return pass(to) }), to.Close()); err != nil {
			return err
		}
	}
	return nil
}

// eachEntry visits the source's entries in order. pass is 0 or 1, for progress.
func (c *copier) eachEntry(pass int64, visit func(*raft.Log) error) error {
	first, err1 := c.from.logs.FirstIndex()
	last, err2 := c.from.logs.LastIndex()
	if err := errors.Join(err1, err2); err != nil {
		return err
	}
	for index, more := first, true; more; index, more = index+1, index < last {
		if seek := c.from.seek; seek != nil {
			next, ok := seek(index)
			if !ok && last == 0 {
				return nil
			} else if !ok || next < index || next > last {
				return damaged(fmt.Errorf("its indexes are out of order after %d", index))
			}
			index = next
		}
		log := new(raft.Log)
		err := c.from.logs.GetLog(index, log)
		switch missing := errors.Is(err, raft.ErrLogNotFound); {
		case missing && (last == 0 || c.from.seek == nil && !c.from.dense && index != first && index != last):
			err = nil
		case err != nil:
			return damaged(fmt.Errorf("entry %d: %w", index, err))
		case log.Index != index:
			return damaged(fmt.Errorf("entry %d says that it is %d", index, log.Index))
		default:
			err = visit(log)
		}
		if err = errors.Join(err, c.ctx.Err()); err != nil {
			return err
		}
		span := int64((last-first)>>2 + 1)
		if c.progress != nil && (index%1024 == 0 || index == last) {
			c.progress(pass*span+int64((index-first)>>2+1), 2*span)
		}
	}
	return nil
}

// pair is a stable key, as bytes or as a number.
type pair struct {
	key, value []byte
	isNumber   bool
	// littleEndian says that the source would read the bytes as such a number.
	littleEndian bool
}

func (c *copier) pairs() (pairs []pair, err error) {
	keys := slices.Concat(c.from.keys, c.keys, c.numbers)
	slices.Sort(keys)
	for _, name := range slices.Compact(keys) {
		p := pair{key: []byte(name), isNumber: slices.Contains(c.numbers, name)}
		var number uint64
		if p.isNumber {
			if raw, _ := c.from.stable.Get(p.key); name == voteKey || slices.Contains(c.from.keys, name) && len(raw) != 8 {
				return nil, fmt.Errorf("%w: key %q does not hold a number", walstore.ErrInvalid, name)
			}
			number, err = c.from.stable.GetUint64(p.key)
			p.value = binary.BigEndian.AppendUint64(nil, number)
		} else if p.value, err = c.from.stable.Get(p.key); len(p.value) == 8 && name != voteKey {
			number, _ = c.from.stable.GetUint64(p.key)
			p.littleEndian = number != binary.BigEndian.Uint64(p.value) && number == binary.LittleEndian.Uint64(p.value)
		}
		// Stores report a missing key in many ways, so raft compares the text.
		absent := err != nil && strings.HasSuffix(err.Error(), "not found") || err == nil && number == 0 && (p.isNumber || len(p.value) == 0)
		if absent && !slices.Contains(c.from.keys, name) {
			continue
		} else if err != nil {
			return nil, fmt.Errorf("key %q: %w", name, err)
		}
		pairs = append(pairs, p)
	}
	return pairs, nil
}

func (c *copier) copy(to target) error {
	r := &c.result
	var batch []*raft.Log
	size := 0
	err := c.eachEntry(0, func(log *raft.Log) error {
		r.Entries++
		if r.Entries == 1 {
			r.First = log.Index
		} else if log.Index != r.Last+1 {
			r.Gaps++
		}
		r.Last = log.Index
		batch = append(batch, log)
		size = size + len(log.Data) + len(log.Extensions)
		if size < batchBytes && len(batch) < batchEntries {
			return nil
		}
		full := batch
		batch, size = nil, 0
		return to.StoreLogs(full)
	})
	if err == nil {
		err = to.StoreLogs(batch)
	}
	if err != nil {
		return err
	}
	pairs, err := c.pairs()
	r.From, r.Keys, r.MissingTail = c.from.library, len(pairs), c.from.missingTail
	for _, p := range pairs {
		// Both targets keep numbers as big-endian bytes.
		if err := to.Set(p.key, p.value); err != nil {
			return fmt.Errorf("key %q: %w", p.key, err)
		}
		if p.littleEndian && isWalstore(to) {
			err = errors.Join(err, to.Set(format.LittleEndianKey(p.key), p.value))
		} else if p.littleEndian {
			r.Ambiguous = append(r.Ambiguous, string(p.key))
		}
	}
	return err
}

func isWalstore(t target) bool {
	switch t.(type) {
	case ownStore, *pendingGroup:
		return true
	}
	return false
}

var errDiffers = errors.New("the copy differs from the source")

// verify reads the source a second time, beside the reopened copy.
func (c *copier) verify(to target) error {
	var entries uint64
	err := c.eachEntry(1, func(want *raft.Log) error {
		var got raft.Log
		err := to.GetLog(want.Index, &got)
		entries++
		if err != nil || got.Term != want.Term || got.Type != want.Type || !bytes.Equal(got.Data, want.Data) ||
			!bytes.Equal(got.Extensions, want.Extensions) || !got.AppendedAt.Equal(want.AppendedAt) {
			return errors.Join(fmt.Errorf("%w at index %d", errDiffers, want.Index), err)
		}
		return nil
	})
	if err != nil {
		return err
	}
	pairs, err := c.pairs()
	if err == nil && (entries != c.result.Entries || len(pairs) != c.result.Keys) {
		return fmt.Errorf("%w, which changed meanwhile", errDiffers)
	}
	for _, p := range pairs {
		if got, err := to.Get(p.key); err != nil || !bytes.Equal(got, p.value) {
			return errors.Join(fmt.Errorf("%w at key %q", errDiffers, p.key), err)
		}
	}
	return err
}
