package commit

import (
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/engine/background"
	"github.com/walstore/walstore/internal/engine/health"
	"github.com/walstore/walstore/internal/format"
)

// committer turns groups of requests into commits. It belongs to the committing goroutine.
type committer struct {
	config   *Config
	counters *Counters
	writer   writer
	// These wake the tasks in background.go.
	wakePreallocator, wakeMarker background.Signal

	// truncations is the catalog's count of prefix truncations, which each chunk records.
	truncations uint64
	// spilled is the controls that only the tail mark holds.
	spilled []format.Control
	// abortedIn is the segment in which a failed commit has yet to be overwritten, or 0.
	// abortPending tells other goroutines whether there is one.
	abortedIn    uint64
	abortPending atomic.Bool
	// sincePreallocation is the bytes written since the preallocator was last woken.
	sincePreallocation int64
	// sizeSeen is the active file's size after the last commit.
	sizeSeen int64
	// refusedBytes is the size of the last commit of appends if that failed, or 0.
	refusedBytes int64
}

// commit makes one group durable and visible, and sets each request's err.
func (c *committer) commit(group []*request) {
	c.config.Stopwatch.Start()
	defer c.config.Stopwatch.Stop()
	switch r := group[0]; r.kind {
	case reqShrink:
		r.err = c.shrink()
		return
	case reqDiscardSpares:
		r.err = c.discardSpares()
		return
	case reqFreeBuffers:
		c.writer.freeBuffers()
		return
	}
	c.config.Catalog.View(func(cat *catalog.Catalog) { resolve(cat, group, c.config.Status.Reclaiming.Load()) })
	err := c.write(group)
	if c.madeRoom(err) {
		err = c.write(group)
	}
	c.noteAppends(group, err)
	if err == nil {
		if r := group[0]; r.kind == reqProbe {
			r.err = c.probe()
		}
		return
	}
	c.config.Status.Report(err)
	spilled := false
	if errors.Is(err, directio.ErrNoSpace) {
		wasFull := c.config.Status.Full.Swap(true)
		if !wasFull && !group[0].internal {
			c.config.Upkeep.Notify()
		}
		spilled = c.spill(group)
	}
	for _, r := range group {
		saved := spilled && r.spills()
		if r.err == nil && !saved {
			r.err = err
		}
	}
}

// madeRoom reports whether a commit failed only for lack of space, and some has been freed.
func (c *committer) madeRoom(err error) bool {
	if !errors.Is(err, directio.ErrNoSpace) || c.config.Evict == nil {
		return false
	}
	takenBack := !errors.Is(err, ErrUnknownOutcome) && !errors.Is(err, disk.ErrFailed)
	return c.config.Evict() && takenBack
}

// workload sums up what a group asks for.
type workload struct {
	// demand is the part of bytes that is not the store's own work.
	bytes, demand, entries int
	writes, sync           bool
}

func workloadOf(group []*request) (w workload) {
	for _, r := range group {
		w.sync = w.sync || r.sync && r.err == nil
		if !r.writes() {
			continue
		}
		size := r.Bytes + len(r.control.Key) + len(r.control.Value) + format.MaxHeaderSize
		w.writes = true
		w.entries += len(r.Entries)
		w.bytes += size
		if !r.internal {
			w.demand = max(w.demand, format.PageSize) + size
		}
	}
	return w
}

// write puts the group into the segments and publishes it, or else aborts it.
func (c *committer) write(group []*request) error {
	w := &c.writer
	work := workloadOf(group)
	c.counters.Demand.Add(uint64(work.demand))
	if err := c.readyToWrite(); err != nil {
		return err
	}
	needsSync := work.sync && w.durable < w.sequence
	if !work.writes && !needsSync {
		return nil
	}
	span := c.config.Status.Listener.StartSpan(health.EventCommit)
	w.begin(work.bytes, c.truncations)
	if work.writes {
		// This commit stores the spilled controls and removes them from the tail mark,
		// so it must be durable.
		work.sync = work.sync || len(c.spilled) > 0
		c.layOut(group)
	}
	err := w.finish(work.sync)
	if err != nil {
		err = c.abort(err)
	} else {
		err = c.publish(work)
	}
	span.End(health.Event{Segment: w.file.Seq, Entries: work.entries, Bytes: w.written(), Err: err})
	return err
}

// readyToWrite does what must precede any commit.
func (c *committer) readyToWrite() error {
	if err := c.config.Status.Failure(); err != nil {
		return err
	}
	if c.abortedIn != 0 {
		return c.overwriteAborted()
	}
	// The tail mark records the active segment and its size, so that a removed, zeroed
	// or shortened file cannot pass for the end of the log. It normally advances in the
	// background. If the last commit went beyond what it records, write it now, so that
	// it is never more than one commit behind.
	w := &c.writer
	marked := c.config.Marker.Written()
	used := int64(w.page-w.base) * format.PageSize
	pastMark := w.file.Seq > marked.Segment || used > marked.Size
	if pastMark && used > 0 && w.durable == w.sequence {
		return c.config.Marker.Flush()
	}
	return nil
}

// layOut gives the writer the spilled controls, and then the group's records.
func (c *committer) layOut(group []*request) {
	w := &c.writer
	// A checkpoint is alone in its group. Its copy must lie in the segment that it
	// names as active, which is how a repair tells it from a stale one in a reused
	// file.
	w.noRotate = group[0].kind == reqCheckpoint
	if group[0].kind == reqRotate {
		w.rotate()
		w.startChunk(format.ModeRecord, 1, nil)
	}
	spilled := c.spilled
	for i := range spilled {
		w.putControl(&spilled[i], i < len(spilled)-1)
	}
	// A spilled truncation must not share a chunk with the appends that reuse its
	// indexes. Recovery relies on one lost chunk never hiding both.
	if len(spilled) > 0 {
		w.endChunk()
	}
	for _, r := range group {
		if !r.writes() {
			continue
		}
		for i := range r.Items {
			it := &r.Items[i]
			it.Log, it.Index = r.log.ID, r.Entries[it.Entry].Index
			more := i < len(r.Items)-1 || r.control.Op != 0
			if it.NeedsEncryption {
				it.ID = w.putEncrypted(&r.Batch, it, more)
				continue
			}
			p := format.Payload{it.Head[:it.HeadSize], it.Key, it.Value}
			it.ID = w.put(&it.Header, &p, it, more)
		}
		w.putRewrites(r)
		if r.control.Op != 0 {
			w.putControl(&r.control, false)
		}
		if r.kind == reqCheckpoint {
			body := catalog.Query(c.config.Catalog, r.encodeCheckpoint)
			w.put(&format.Header{Kind: format.KindControl, Type: uint8(format.OpCheckpoint), Flags: w.controlFlags}, &format.Payload{body}, nil, false)
		}
	}
}

// publish applies the written chunks to the catalog, where readers see them. The
// tail mark learns of them afterwards, so it never claims more than the catalog has.
func (c *committer) publish(work workload) error {
	w := &c.writer
	records := w.records
	for i := range w.chunks {
		chunk := &w.chunks[i]
		chunk.Records, records = records[:chunk.Count], records[chunk.Count:]
	}
	applied, err := c.config.Catalog.Apply(w.chunks...)
	c.truncations = applied.Truncations
	if work.writes {
		c.spilled = nil
	}
	c.config.Marker.Update(func(m *disk.Mark) {
		m.Spilled = c.spilled
		if w.durable == w.sequence {
			m.Sequence, m.Segment, m.Size = w.sequence, w.file.Seq, w.fileSize
			m.Generation, m.Digest = w.generation, applied.Digest
		}
	})
	if err != nil {
		return c.config.Status.Fail(fmt.Errorf("commit contradicts the catalog: %w", err))
	}
	c.counters.addCommit(work.entries, w.written())
	c.wakeBackground(applied.Shrank)
	return nil
}

// wakeBackground notifies the tasks for which the last commit has made work.
func (c *committer) wakeBackground(shrank bool) {
	w := &c.writer
	if bytes := w.written(); bytes > 0 {
		c.config.Space.NoteCommit(bytes)
		c.config.Status.Full.Store(false)
		c.sincePreallocation += bytes
	}
	rotations := w.file.Seq - w.start.file.Seq
	c.counters.Rotations.Add(rotations)
	if rotations > 0 || c.sincePreallocation >= min(w.fileSize/8, c.config.Space.PrepareEvery()) {
		c.sincePreallocation = 0
		c.wakePreallocator.Notify()
	}
	grew := rotations > 0 || w.fileSize > c.config.Marker.Written().Size
	if grew && w.durable == w.sequence {
		c.wakeMarker.Notify()
	}
	if rotations > 0 || shrank || w.fileSize > c.sizeSeen {
		c.config.Upkeep.Notify()
	}
	c.sizeSeen = w.fileSize
}

// discardSpares deletes the spare segments, once no failed commit has yet to be overwritten in one.
func (c *committer) discardSpares() error {
	if err := c.readyToWrite(); err != nil {
		return err
	}
	return c.config.Space.DiscardSpares()
}

// shrink deletes the spare segments, and truncates the active file to a little more
// than its chunks.
func (c *committer) shrink() error {
	if err := c.readyToWrite(); err != nil {
		return err
	}
	w := &c.writer
	c.config.Space.EnterIdle()
	size, excess := w.file.IdleSize()
	if !excess || w.durable != w.sequence {
		return nil
	}
	// Recovery takes a file that is shorter than the tail mark says for damage, so both
	// copies get the smaller size first.
	if err := c.config.Marker.WriteBoth(func(m *disk.Mark) { m.Size = min(m.Size, size) }); err != nil {
		return err
	}
	w.fileSize = min(w.fileSize, size)
	w.file.SyncedSize = 0
	return w.file.Shrink(size)
}
