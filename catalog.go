package walstore

import (
	"cmp"
	"errors"
	"fmt"
	"hash/fnv"
	"maps"
	"slices"
	"sort"

	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/wire"
)

// catalog is all that a store knows in memory. It changes only by applying
// chunks, in the same way whether the writer just built them or recovery found
// them, so a reopened store cannot differ from the one that was running.
type catalog struct {
	store   uint64
	logs    map[uint32]*logState
	byName  map[string]*logState
	nextLog uint32
	// segments is in ascending order and never empty. The last is active.
	segments []*segment
	// sequence, generation and checksum are those of the last chunk.
	sequence, generation uint64
	checksum             uint32
	truncations          uint64
	// digest sums a hash of every log's name, keys and values, and stateSize
	// their sizes.
	digest    uint64
	stateSize int

	// shrank and droppedLogs tell the store what was deleted; it resets them.
	shrank      bool
	droppedLogs []uint32

	// pending is the batch whose last record has not been seen yet.
	pending []change
	// completed is the last chunk in which a batch ended.
	completed uint64
	// gaps is not nil once a replay has skipped damage.
	gaps *gaps

	ledger ledger
	// retentionDue has the logs with a retention that have changed since the
	// janitor took them, and countingSegments is how many keep a number of segments.
	retentionDue     map[uint32]struct{}
	countingSegments int
}

// logState is one log's entries and state.
type logState struct {
	id      uint32
	name    string
	kind    format.LogKind
	extents extents
	// next is the index of an entry that is appended without one.
	next uint64
	// dropped is the last index that the latest prefix truncation deleted.
	dropped     uint64
	commitIndex uint64
	retention   format.Retention
	state       map[string][]byte
	// cuts counts the truncations that let indexes be used again.
	cuts uint64
	// cutFrom holds the first index of the latest few. It is not stored.
	cutFrom []uint64
	account account
}

// cutsRemembered bounds logState.cutFrom.
const cutsRemembered = 64

// change is one step of a batch: a control, or else entries.
type change struct {
	control *format.Control
	log     uint32
	moved   bool
	entries extent
}

func newCatalog(store uint64) *catalog {
	return &catalog{
		store: store, logs: make(map[uint32]*logState), byName: make(map[string]*logState),
		nextLog: 1, segments: []*segment{newSegment(1, 1)},
		ledger: ledger{segments: make(map[uint64]*tenancy)}, retentionDue: make(map[uint32]struct{}),
	}
}

func (c *catalog) active() *segment { return c.segments[len(c.segments)-1] }

func (c *catalog) segment(seq uint64) *segment {
	i, ok := slices.BinarySearchFunc(c.segments, seq, func(s *segment, seq uint64) int { return cmp.Compare(s.seq, seq) })
	if !ok {
		return nil
	}
	return c.segments[i]
}

func (c *catalog) segmentAt(page uint64) *segment {
	i := sort.Search(len(c.segments), func(i int) bool { return c.segments[i].endPage() > page })
	if i == len(c.segments) || !c.segments[i].holds(page) {
		return nil
	}
	return c.segments[i]
}

// sortedLogs returns the logs in the order of their creation.
func (c *catalog) sortedLogs() []*logState {
	return slices.SortedFunc(maps.Values(c.logs), func(a, b *logState) int { return cmp.Compare(a.id, b.id) })
}

// apply takes in the next chunk, which lies in segment seq with first page base.
func (c *catalog) apply(seq, base uint64, ch *format.Chunk) error {
	if seq != c.active().seq {
		c.segments = append(c.segments, newSegment(seq, base))
	}
	if ch.Generation != c.generation || ch.Sequence != c.sequence+1 {
		// Whoever began the pending batch died or gave up.
		c.pending = c.pending[:0]
	}
	seg := c.active()
	seg.pages = ch.EndPage() - seg.base
	seg.checksum = ch.Checksum
	seg.modified = ch.Time
	c.sequence, c.generation, c.checksum = ch.Sequence, ch.Generation, ch.Checksum

	var failed error
	for i := range ch.Records {
		r := &ch.Records[i]
		seg.stored += uint64(r.Size())
		if r.Kind == format.KindEntry {
			c.stageEntry(seg, r, ch.Time)
		} else {
			failed = cmp.Or(failed, c.stageControl(r))
		}
		if r.Flags&format.FlagProvisional == 0 {
			failed = cmp.Or(failed, c.completeBatch())
		}
	}
	return failed
}

func (c *catalog) stageEntry(seg *segment, r *format.Record, now int64) {
	if seg.created == 0 {
		seg.created = now
	}
	size := uint64(r.Size())
	var open *change
	if n := len(c.pending); n > 0 && c.pending[n-1].control == nil && c.pending[n-1].log == r.Log {
		open = &c.pending[n-1]
	}
	n := r.Entries()
	if n == 0 {
		if open != nil {
			open.entries.through = seg.seq
			open.entries.part.bytes += size
			if open.entries.seg != seg {
				seg.carried += size
			}
		}
		return
	}
	p := seg.index(r)
	last := r.Index + uint64(n-1)
	moved := r.Flags&format.FlagMoved != 0
	if open != nil && open.entries.part == p && !moved && r.Index > open.entries.last {
		open.entries.to = p.count()
		open.entries.last = last
		return
	}
	c.pending = append(c.pending, change{log: r.Log, moved: moved, entries: extent{
		seg: seg, part: p, from: p.count() - uint32(n), to: p.count(), first: r.Index, last: last, through: seg.seq, time: now,
	}})
}

func (c *catalog) stageControl(r *format.Record) error {
	if format.Op(r.Type) == format.OpCheckpoint || r.Damaged {
		return nil
	}
	ctl, err := format.DecodeControl(&r.Header, r.Payload)
	if err != nil {
		return fmt.Errorf("control record: %w", err)
	}
	c.pending = append(c.pending, change{control: &ctl})
	return nil
}

func (c *catalog) completeBatch() (failed error) {
	for i := range c.pending {
		if ch := &c.pending[i]; ch.control != nil {
			c.applyControl(ch.control)
		} else {
			failed = cmp.Or(failed, c.applyEntries(ch))
		}
	}
	clear(c.pending)
	c.pending, c.completed = c.pending[:0], c.sequence
	return failed
}

func (c *catalog) applyEntries(ch *change) error {
	l, e := c.logs[ch.log], &ch.entries
	if l != nil {
		c.touch(l)
	}
	afterGap := c.gaps != nil
	switch {
	case afterGap && !ch.moved && !c.gaps.admit(ch.log, l, e):
	case l == nil:
		return fmt.Errorf("entries of unknown log %d", ch.log)
	case ch.moved:
		if afterGap {
			// The gap may hide the deletion or move of the entries before these.
			l.extents.split(e.first)
		}
		if !l.extents.move(e, !afterGap, l.ageStep()) && !afterGap {
			return errors.New("move of entries that the log does not have")
		}
	default:
		if _, last, ok := l.extents.bounds(); ok && e.first <= last {
			return fmt.Errorf("index %d follows %d", e.first, last)
		}
		if e.first <= l.dropped {
			l.dropped = 0
			l.noteCut(0)
		}
		l.extents.insert(len(l.extents), e, l.ageStep())
		l.next = e.last + 1
	}
	return nil
}

func (c *catalog) applyControl(ctl *format.Control) {
	l := c.logs[ctl.Log]
	if ctl.Op == format.OpCreate && ctl.Log >= c.nextLog && c.byName[string(ctl.Key)] == nil {
		c.addLog(&logState{id: ctl.Log, name: string(ctl.Key), kind: format.LogKind(ctl.Number), next: 1})
	}
	if l == nil {
		return
	}
	switch ctl.Op {
	case format.OpDrop:
		for key := range l.state {
			c.unset(l, key)
		}
		c.account(l.id, l.name, nil, -1)
		c.setRetention(l, format.Retention{})
		l.extents = nil
		delete(c.logs, l.id)
		delete(c.byName, l.name)
		c.droppedLogs = append(c.droppedLogs, l.id)
	case format.OpSet:
		c.set(l, string(ctl.Key), ctl.Value)
	case format.OpUnset:
		c.unset(l, string(ctl.Key))
	case format.OpDropThrough:
		if last, ok := l.extents.floor(ctl.Number); ok {
			l.dropped = last
		}
		l.extents.dropThrough(ctl.Number)
		c.truncations++
	case format.OpDropFrom:
		l.dropFrom(ctl.Number)
	case format.OpCommitIndex:
		l.commitIndex = ctl.Number
	case format.OpRetention:
		c.setRetention(l, format.ReadRetention(wire.NewReader(ctl.Value)))
	}
	c.shrank = c.shrank || ctl.Op == format.OpDrop || ctl.Op == format.OpDropThrough || ctl.Op == format.OpDropFrom
	l.clampCommitIndex()
	c.touch(l)
}

func (c *catalog) setRetention(l *logState, r format.Retention) {
	c.countingSegments += min(r.Segments, 1) - min(l.retention.Segments, 1)
	l.retention = r
}

// digestChange returns what applying ctl would add to the digest.
func (c *catalog) digestChange(ctl *format.Control) uint64 {
	trial := newCatalog(c.store)
	if l := c.logs[ctl.Log]; l != nil {
		// Only a drop concerns other keys than its own.
		state := make(map[string][]byte)
		if ctl.Op == format.OpDrop {
			state = maps.Clone(l.state)
		} else if value, ok := l.state[string(ctl.Key)]; ok {
			state[string(ctl.Key)] = value
		}
		trial.logs[l.id] = &logState{id: l.id, name: l.name, state: state}
	}
	trial.applyControl(ctl)
	return trial.digest
}

func (l *logState) dropFrom(index uint64) {
	l.extents.dropFrom(index)
	l.next = max(1, min(l.next-1, index-1)+1)
	l.noteCut(index)
	l.clampCommitIndex()
}

func (l *logState) noteCut(from uint64) {
	l.cuts++
	l.cutFrom = append(l.cutFrom[max(0, len(l.cutFrom)+1-cutsRemembered):], from)
}

func (l *logState) clampCommitIndex() {
	_, last, _ := l.extents.bounds()
	l.commitIndex = min(l.commitIndex, last)
}

func (c *catalog) addLog(l *logState) {
	l.state = make(map[string][]byte)
	c.logs[l.id], c.byName[l.name] = l, l
	c.nextLog = max(c.nextLog, l.id+1)
	c.account(l.id, l.name, nil, 1)
	c.countingSegments += min(l.retention.Segments, 1)
	c.touch(l)
}

func (c *catalog) set(l *logState, key string, value []byte) {
	c.unset(l, key)
	l.state[key] = value
	c.account(l.id, key, value, 1)
}

func (c *catalog) unset(l *logState, key string) {
	if value, ok := l.state[key]; ok {
		delete(l.state, key)
		c.account(l.id, key, value, -1)
	}
}

// stateOverhead is charged for each name and key, so that empty ones count too.
const stateOverhead = 32

// account adds a name or pair to the digest and size, or with sign -1 takes it out.
func (c *catalog) account(log uint32, key string, value []byte, sign int) {
	var w wire.Writer
	w.Uint(uint64(log))
	w.Bytes([]byte(key))
	w.Bytes(value)
	h := fnv.New64a()
	_, _ = h.Write(w)
	c.digest += uint64(sign) * h.Sum64()
	c.stateSize += sign * (stateOverhead + len(key) + len(value))
}
