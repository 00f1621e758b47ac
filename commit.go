package walstore

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/files"
	"github.com/walstore/walstore/internal/format"
)

// errOvertaken ends background work on entries that have changed since it began.
var errOvertaken = errors.New("entries changed meanwhile")

// commit makes one group durable and visible, and sets each request's err.
func (s *Store) commit(group []*request) {
	s.committing.start()
	defer s.committing.stop()
	switch r := group[0]; r.kind {
	case reqShrink:
		r.err = s.shrink()
		return
	case reqShed:
		s.shed()
		return
	}

	s.cat.RLock()
	// One verdict for the whole group: a log must not lose one append and
	// keep the next.
	growth := 0
	reclaiming := s.reclaiming.Load()
	for _, r := range group {
		r.err = s.resolve(r, &growth)
		if r.kind == reqAppend && reclaiming {
			r.err = fmt.Errorf("%w: the reserve is in use to free a segment", ErrNoSpace)
		}
	}
	s.cat.RUnlock()

	err := s.write(group)
	if err == nil {
		return
	}
	s.noteError(err)
	spilled := false
	if errors.Is(err, ErrNoSpace) {
		if !s.full.Swap(true) && !group[0].internal {
			s.wakeJanitor.ring()
		}
		spilled = s.spill(group)
	}
	for _, r := range group {
		if r.err == nil && (!spilled || !r.spills()) {
			r.err = err
		}
	}
}

// resolve checks a request against the catalog and settles its control.
func (s *Store) resolve(r *request, growth *int) error {
	if r.log != nil && r.log.state.Gone {
		return r.log.errDropped()
	}
	switch r.kind {
	case reqMove:
		first, l := r.Entries[0].Index, r.log.state
		if i := l.Extents.Find(first); l.Cuts != r.cuts || i == len(l.Extents) || l.Extents[i].First != first {
			return errOvertaken
		}
	case reqExpire:
		if l := r.log.state; l.Cuts != r.cuts || l.Retention != r.retention {
			return errOvertaken
		}
		return r.resolveDelete()
	case reqDelete:
		return r.resolveDelete()
	case reqControl:
		c := &r.control
		more := catalog.StateOverhead + len(c.Key) + len(c.Value)
		if c.Op == format.OpCreate {
			c.Log = s.cat.NextLog
		} else if c.Op != format.OpSet {
			return nil
		} else if old, ok := r.log.state.State[string(c.Key)]; ok {
			more = len(c.Value) - len(old)
		}
		if s.cat.StateSize+*growth+more > format.MaxStateSize || c.Log == math.MaxUint32 {
			return fmt.Errorf("%w: the names, keys and values of a store may take %d bytes in all", ErrTooLarge, format.MaxStateSize)
		}
		*growth += more
	}
	return nil
}

// resolveDelete turns a range into a truncation, or into nothing. The bound is
// put right beside the entry that stays, which lets a replay follow it without
// the index of a segment that has since been freed.
func (r *request) resolveDelete() error {
	x := r.log.state.Extents
	if index, ok := x.Ceiling(r.first); !ok || index > r.last {
		return nil
	}
	first, last, _ := x.Bounds()
	c := format.Control{Op: format.OpDropThrough, Log: r.log.id, Number: last}
	switch {
	case r.first <= first && r.last >= last:
	case r.first <= first:
		stays, _ := x.Ceiling(r.last + 1)
		c.Number = stays - 1
	case r.last >= last:
		stays, _ := x.Floor(r.first - 1)
		c.Op, c.Number = format.OpDropFrom, stays+1
	default:
		return fmt.Errorf("%w: cannot delete %d to %d from the middle of log %q, which has %d to %d",
			ErrInvalid, r.first, r.last, r.log.name, first, last)
	}
	r.control = c
	return nil
}

// writes reports whether the request puts anything into a segment.
func (r *request) writes() bool {
	return r.err == nil && (len(r.Items) > 0 || r.control.Op != 0 || r.kind == reqRoll || r.kind == reqCheckpoint)
}

// spills reports whether the request can do without room in a segment.
func (r *request) spills() bool {
	return r.kind == reqControl || r.kind == reqDelete || r.kind == reqExpire || r.kind == reqSync
}

// write is one attempt to put the group into the segments.
func (s *Store) write(group []*request) error {
	bytes, demand, entries, sync, writes := 0, 0, 0, false, false
	for _, r := range group {
		sync = sync || r.sync && r.err == nil
		if r.writes() {
			writes = true
			entries += len(r.Entries)
			size := r.Bytes + len(r.control.Key) + len(r.control.Value) + format.FrameHeaderSize
			bytes += size
			if !r.internal {
				demand = max(demand, format.PageSize) + size
			}
		}
	}
	s.counters.demand.Add(uint64(demand))
	w := &s.writer
	if err := s.readyToWrite(); err != nil || !writes && (!sync || w.durable == w.sequence) {
		return err
	}
	span := s.startSpan(EventCommit)
	w.begin(time.Now(), bytes)
	if writes {
		// The mark lets go of the spilled controls only once they are durable.
		sync = sync || len(s.durable.spilled) > 0
		s.lay(group)
	}
	err := w.finish(sync)
	if err != nil {
		err = s.abort(err)
	} else {
		err = s.publish(writes, entries)
	}
	span.end(Event{Segment: w.file.seq, Entries: entries, Bytes: int64(w.page-w.home.page) * format.PageSize, Err: err})
	return err
}

// readyToWrite settles what must precede a commit.
func (s *Store) readyToWrite() error {
	if err := s.failed.Load(); err != nil {
		return *err
	}
	if s.fenceIn != 0 {
		return s.fence()
	}
	// Once the tail mark names a segment and a size, removing, zeroing or
	// cutting that file cannot pass for the end of the log. The mark follows
	// in the background, and this keeps it at most one commit behind.
	w := &s.writer
	reach := s.marker.reach.Load()
	if w.page > w.base && w.durable == w.sequence && (w.file.seq > reach.segment || int64(w.page-w.base)*format.PageSize > reach.size) {
		return s.markTail()
	}
	return nil
}

// lay places the group's records.
func (s *Store) lay(group []*request) {
	w := &s.writer
	// A checkpoint is alone in its group, and stays in the segment that it
	// names as active.
	w.stay = group[0].kind == reqCheckpoint
	if group[0].kind == reqRoll {
		w.rotate()
		w.startChunk(format.ModeRecord, 1, nil)
	}
	spilled := s.durable.spilled
	for i := range spilled {
		w.putControl(&spilled[i], i < len(spilled)-1)
	}
	for _, r := range group {
		if !r.writes() {
			continue
		}
		for i := range r.Items {
			it := &r.Items[i]
			it.Log, it.Index = r.log.id, r.Entries[it.Entry].Index
			p := format.Payload{it.Head[:it.HeadSize], it.Key, it.Value}
			it.ID = w.put(&it.Header, &p, &it.DB, i < len(r.Items)-1 || r.control.Op != 0)
		}
		if r.control.Op != 0 {
			w.putControl(&r.control, false)
		}
		if r.kind == reqCheckpoint {
			s.cat.RLock()
			r.checkpoint = newCheckpoint(s.cat)
			s.cat.RUnlock()
			w.put(&format.Header{Kind: format.KindControl, Type: uint8(format.OpCheckpoint)}, &format.Payload{r.checkpoint.body}, nil, false)
		}
	}
}

// publish applies the written chunks to the catalog, where readers see them.
func (s *Store) publish(flushedSpill bool, entries int) error {
	w := &s.writer
	s.cat.Lock()
	var err error
	shrank := false
	for i := range w.chunks {
		c := &w.chunks[i]
		c.Records = w.records[c.firstRecord:][:c.Count]
		deleted, failed := s.cat.Apply(c.segment, c.base, &c.Chunk)
		shrank = shrank || deleted
		err = errors.Join(err, failed)
	}
	if flushedSpill {
		s.durable.spilled = nil
	}
	if w.durable == w.sequence {
		d := &s.durable
		d.sequence, d.segment, d.size = w.sequence, w.file.seq, w.fileSize
		d.generation, d.digest = w.generation, s.cat.Digest
	}
	s.cat.Unlock()
	if err != nil {
		return s.fail(fmt.Errorf("commit contradicts the catalog: %w", err))
	}
	bytes := int64(w.page-w.home.page) * format.PageSize
	s.counters.addCommit(entries, bytes)
	s.wakeBackground(bytes, shrank)
	return nil
}

// abort deals with a failed commit. Its pages were never acknowledged, so they
// may be written again. It is never synced a second time: after a failed sync
// the kernel may have dropped the data and will report success.
func (s *Store) abort(err error) error {
	w := &s.writer
	touched, lostAcknowledged := w.touched, w.syncFailed && w.durable < w.home.sequence
	w.rollBack()
	hopeless := lostAcknowledged || errors.Is(err, ErrFailed)
	if hopeless {
		err = s.fail(err)
	}
	if touched == 0 {
		return err
	}
	if !hopeless {
		s.setFence(touched)
		fenceErr := s.fence()
		if fenceErr == nil {
			return err
		}
		if errors.Is(fenceErr, ErrFailed) {
			err = errors.Join(err, fenceErr)
		}
	}
	return fmt.Errorf("%w; %w", err, ErrUnknownOutcome)
}

func (s *Store) setFence(segment uint64) {
	s.fenceIn = segment
	s.unfenced.Store(segment != 0)
}

// fence overwrites the start of a failed commit, which may be whole on disk,
// with an empty chunk of a new generation. The rest of that commit then chains
// to nothing. Until this succeeds nothing else is written.
func (s *Store) fence() error {
	w := &s.writer
	w.generation++
	w.begin(time.Now(), 0)
	w.stay = true
	if s.fenceIn != w.file.seq {
		w.rotate()
	}
	w.startChunk(format.ModeRecord, 1, nil)
	err := w.finish(true)
	if err == nil {
		s.setFence(0)
		// Readers in other processes learn from the mark that the commit is void.
		defer s.wakeMarker.ring()
		return s.publish(false, 0)
	}
	lostAcknowledged := w.syncFailed && w.durable < w.home.sequence
	w.rollBack()
	passing := errors.Is(err, ErrNoSpace) || files.Shortage(err)
	if lostAcknowledged || !passing {
		return s.fail(err)
	}
	return err
}

// fail makes the store refuse writes.
func (s *Store) fail(err error) error {
	if !errors.Is(err, ErrFailed) {
		err = fmt.Errorf("%w: %w", ErrFailed, err)
	}
	if s.failed.CompareAndSwap(nil, &err) {
		s.logger.Error("store refuses writes until it is reopened", "dir", s.dir, "error", err)
	}
	return err
}

// spill stores the group's controls in the tail mark, whose files are already
// allocated, and reports whether it could. Later values replace earlier ones
// there, so a node on a full disk can vote and truncate without limit.
func (s *Store) spill(group []*request) bool {
	// The mark must cover all that the controls follow, and no failed commit
	// may be able to come back after them.
	if !slices.ContainsFunc(group, (*request).spills) || s.write([]*request{{kind: reqSync, sync: true}}) != nil {
		return false
	}
	s.marker.mu.Lock()
	defer s.marker.mu.Unlock()
	s.cat.RLock()
	mark := s.durable
	mark.spilled = slices.Clone(mark.spilled)
	var added []*format.Control
	for _, r := range group {
		c := &r.control
		if r.spills() && r.writes() {
			mark.spilled = append(slices.DeleteFunc(mark.spilled, func(old format.Control) bool { return c.Replaces(&old) }), *c)
			mark.digest += s.cat.DigestChange(c)
			added = append(added, c)
		}
	}
	s.cat.RUnlock()
	if len(added) == 0 {
		return true
	}
	// Nothing else holds these controls, so both copies get them.
	if err := s.marker.write(mark, 2); err != nil {
		s.noteError(err)
		// One copy may have them, until the mark is next written.
		for _, r := range group {
			if r.spills() && r.writes() {
				r.err = fmt.Errorf("%w; %w", err, ErrUnknownOutcome)
			}
		}
		return false
	}
	s.cat.Lock()
	defer s.cat.Unlock()
	for _, c := range added {
		s.cat.ApplyControl(c)
	}
	s.durable = mark
	if slices.ContainsFunc(added, (*format.Control).Deletes) {
		s.wakeJanitor.ring()
	}
	return true
}
