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
	// contiguous says that the library allows no gaps, so a missing index is damage.
	contiguous bool
	// missingTail is for [Result.MissingTail].
	missingTail string
	// snapshots is nil if the source has none. snapshotDir is for [Result.SnapshotDir].
	snapshots   snapshotReader
	snapshotDir string
	closers     []func() error
}

func (s *source) close() {
	for _, closer := range slices.Backward(s.closers) {
		_ = closer() // nothing was written
	}
}

// recoverFaults runs fn, and returns a panic or a memory fault as damage to the source.
// bolt maps its file into memory, and reacts to damage in those ways.
func recoverFaults(fn func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if p := recover(); p != nil {
			err = damaged(fmt.Errorf("%v", p))
		}
	}()
	return fn()
}

func damaged(err error) error { return fmt.Errorf("the source %w: %w", walstore.ErrCorrupt, err) }

// copier carries out one migration.
type copier struct {
	*options
	ctx      context.Context
	location location
	// from is nil until openSource has opened the location.
	from *source
	// snapshots is nil if none are copied.
	snapshots *snapshotSelection
	result    Result
}

// openSource opens the source and checks that it has its term and its snapshots.
func (c *copier) openSource() error {
	return recoverFaults(func() (err error) {
		if c.from, err = c.location.open(c.location.path, c.options); err != nil {
			return err
		}
		if err := c.requireCurrentTerm(c.location.termAdvice); err != nil {
			return err
		}
		if err := c.selectSnapshots(); err != nil {
			return err
		}
		first, err := c.from.logs.FirstIndex()
		if err != nil {
			return err
		}
		return c.checkCoverage(first)
	})
}

// copyAndVerify opens the target twice: to fill it, and to read back what was stored.
func (c *copier) copyAndVerify(open func() (target, error)) error {
	for _, pass := range []func(target) error{c.copy, c.verify} {
		to, err := open()
		if err != nil {
			return err
		}
		if err := errors.Join(recoverFaults(func() error { return pass(to) }), to.Close()); err != nil {
			return err
		}
	}
	return nil
}

// eachEntry visits the source's entries in order, and reports progress. pass is 0 for
// copying and 1 for verifying.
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
		mayBeGap := c.from.seek == nil && !c.from.contiguous && index != first && index != last
		switch missing := errors.Is(err, raft.ErrLogNotFound); {
		case missing && (last == 0 || mayBeGap):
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
		// Indexes are divided by 4, so that two passes over any range fit into an int64.
		span := int64((last-first)>>2 + 1)
		if c.progress != nil && (index%1024 == 0 || index == last) {
			c.progress(pass*span+int64((index-first)>>2+1), 2*span)
		}
	}
	return nil
}

// stableValue is a stable key and its value. A number is given as big-endian bytes.
type stableValue struct {
	key, value []byte
	isNumber   bool
	// littleEndian says that the value is 8 bytes, which the source's GetUint64 reads as
	// little-endian.
	littleEndian bool
}

// stableValues reads the keys that the source lists, and those named by options that it
// has, sorted by key.
func (c *copier) stableValues() (values []stableValue, err error) {
	keys := slices.Concat(c.from.keys, c.keys, c.numbers)
	slices.Sort(keys)
	for _, name := range slices.Compact(keys) {
		p := stableValue{key: []byte(name), isNumber: slices.Contains(c.numbers, name)}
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
		// Stores report a missing key as a zero value, or by an error of their own. Raft
		// compares its text too.
		notFound := err != nil && strings.HasSuffix(err.Error(), "not found")
		zero := err == nil && number == 0 && (p.isNumber || len(p.value) == 0)
		if (notFound || zero) && !slices.Contains(c.from.keys, name) {
			continue
		} else if err != nil {
			return nil, fmt.Errorf("key %q: %w", name, err)
		}
		values = append(values, p)
	}
	return values, nil
}

// snapshotTarget is a target that also keeps snapshots: a group in a store.
type snapshotTarget interface {
	raft.LogStore
	ImportSnapshots(from raft.SnapshotStore) error
	snapshotReader() (snapshotReader, error)
}

func (c *copier) copy(to target) error {
	if err := c.copyEntries(to); err != nil {
		return err
	}
	if err := c.copyKeys(to); err != nil {
		return err
	}
	if group, ok := to.(snapshotTarget); ok {
		return c.importSnapshots(group)
	}
	return nil
}

func (c *copier) copyEntries(to target) error {
	r := &c.result
	var afterGap uint64
	var batch []*raft.Log
	size := 0
	err := c.eachEntry(0, func(log *raft.Log) error {
		r.Entries++
		if r.Entries == 1 {
			r.First = log.Index
		} else if log.Index != r.Last+1 {
			r.Gaps++
			afterGap = log.Index
		}
		r.Last = log.Index
		batch = append(batch, log)
		size += len(log.Data) + len(log.Extensions)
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
	if err != nil || r.Gaps == 0 {
		return err
	}
	return c.checkCoverage(afterGap)
}

func (c *copier) copyKeys(to target) error {
	r := &c.result
	values, err := c.stableValues()
	r.From, r.Keys, r.MissingTail = c.from.library, len(values), c.from.missingTail
	for _, p := range values {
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
	case groupStore, *pendingGroup:
		return true
	}
	return false
}

var errDiffers = errors.New("the copy differs from the source")

// verify reads the source a second time, and compares it with the reopened copy.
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
	values, err := c.stableValues()
	if err == nil && (entries != c.result.Entries || len(values) != c.result.Keys) {
		return fmt.Errorf("%w, which changed meanwhile", errDiffers)
	}
	for _, p := range values {
		if got, err := to.Get(p.key); err != nil || !bytes.Equal(got, p.value) {
			return errors.Join(fmt.Errorf("%w at key %q", errDiffers, p.key), err)
		}
	}
	group, keepsSnapshots := to.(snapshotTarget)
	if err != nil || !keepsSnapshots || c.snapshots == nil {
		return err
	}
	copies, err := group.snapshotReader()
	if err != nil {
		return err
	}
	return c.verifySnapshots(copies)
}
