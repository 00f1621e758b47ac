package engine

import (
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/format"
)

// committer turns groups of requests into commits. It belongs to the queue's leader.
type committer struct {
	cat      *catalog.Catalog
	space    *disk.Space
	marker   *disk.Marker
	health   *health
	counters *counters
	bells    bells
	writer   writer

	// spilled is the controls that only the tail mark holds.
	spilled []format.Control
	// fenceIn is the segment in which a failed commit has yet to be overwritten, or 0.
	fenceIn uint64
	// sincePrepare is what was written since the preparer was last woken.
	sincePrepare int64
	// sizeSeen is the active file's size after the last commit.
	sizeSeen int64
	// refusedBytes is the size of the last commit of appends if that failed, or 0.
	refusedBytes int64

	// Other goroutines read these two. unfenced is fenceIn != 0.
	unfenced   atomic.Bool
	committing disk.Stopwatch
}

// commit makes one group durable and visible, and sets each request's err.
func (c *committer) commit(group []*request) {
	c.committing.Start()
	defer c.committing.Stop()
	switch r := group[0]; r.kind {
	case reqShrink:
		r.err = c.shrink()
		return
	case reqShed:
		c.writer.shed()
		return
	}
	resolve(c.cat, group, c.health.reclaiming.Load())
	err := c.write(group)
	c.noteAppends(group, err)
	if err == nil {
		if r := group[0]; r.kind == reqProbe {
			r.err = c.probe()
		}
		return
	}
	c.health.note(err)
	spilled := false
	if errors.Is(err, directio.ErrNoSpace) {
		wasFull := c.health.full.Swap(true)
		if !wasFull && !group[0].internal {
			c.bells.janitor.ring()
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

// workload sums up what a group asks for.
type workload struct {
	// demand is the part of bytes that callers, not the background, ask for.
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

// write is one attempt to put the group into the segments.
func (c *committer) write(group []*request) error {
	w := &c.writer
	work := workloadOf(group)
	c.counters.demand.Add(uint64(work.demand))
	if err := c.readyToWrite(); err != nil {
		return err
	}
	needsSync := work.sync && w.durable < w.sequence
	if !work.writes && !needsSync {
		return nil
	}
	span := c.health.listener.startSpan(EventCommit)
	w.begin(work.bytes, c.cat.Truncations)
	if work.writes {
		// The mark lets go of the spilled controls only once they are durable.
		work.sync = work.sync || len(c.spilled) > 0
		c.lay(group)
	}
	err := w.finish(work.sync)
	if err != nil {
		err = c.abort(err)
	} else {
		err = c.publish(work)
	}
	span.end(Event{Segment: w.file.Seq, Entries: work.entries, Bytes: w.written(), Err: err})
	return err
}

// readyToWrite settles what must precede a commit.
func (c *committer) readyToWrite() error {
	if err := c.health.refusal(); err != nil {
		return err
	}
	if c.fenceIn != 0 {
		return c.fence()
	}
	// Once the tail mark names a segment and a size, removing, zeroing or
	// cutting that file cannot pass for the end of the log. The mark follows
	// in the background, and this keeps it at most one commit behind.
	w := &c.writer
	marked := c.marker.Written()
	used := int64(w.page-w.base) * format.PageSize
	pastMark := w.file.Seq > marked.Segment || used > marked.Size
	if pastMark && used > 0 && w.durable == w.sequence {
		return c.marker.Flush()
	}
	return nil
}

// lay places the group's records.
func (c *committer) lay(group []*request) {
	w := &c.writer
	// A checkpoint is alone in its group, and stays in the segment that it
	// names as active.
	w.stay = group[0].kind == reqCheckpoint
	if group[0].kind == reqRoll {
		w.rotate()
		w.startChunk(format.ModeRecord, 1, nil)
	}
	spilled := c.spilled
	for i := range spilled {
		w.putControl(&spilled[i], i < len(spilled)-1)
	}
	// A repair relies on a deletion never sharing a chunk with what replaces its entries.
	if len(spilled) > 0 {
		w.endChunk()
	}
	for _, r := range group {
		if !r.writes() {
			continue
		}
		for i := range r.Items {
			it := &r.Items[i]
			it.Log, it.Index = r.log.id, r.Entries[it.Entry].Index
			p := format.Payload{it.Head[:it.HeadSize], it.Key, it.Value}
			it.ID = w.put(&it.Header, &p, it, i < len(r.Items)-1 || r.control.Op != 0)
		}
		if r.control.Op != 0 {
			w.putControl(&r.control, false)
		}
		if r.kind == reqCheckpoint {
			c.cat.RLock()
			r.checkpoint = newCheckpoint(c.cat)
			c.cat.RUnlock()
			w.put(&format.Header{Kind: format.KindControl, Type: uint8(format.OpCheckpoint)}, &format.Payload{r.checkpoint.body}, nil, false)
		}
	}
}

// publish applies the written chunks to the catalog, where readers see them. The
// tail mark learns of them afterwards, so it never claims more than the catalog has.
func (c *committer) publish(work workload) error {
	w := &c.writer
	var err error
	shrank := false
	c.cat.Lock()
	for i := range w.chunks {
		chunk := &w.chunks[i]
		chunk.Records = w.records[chunk.firstRecord:][:chunk.Count]
		deleted, failed := c.cat.Apply(chunk.segment, chunk.base, &chunk.Chunk)
		shrank = shrank || deleted
		err = errors.Join(err, failed)
	}
	c.cat.Unlock()
	if work.writes {
		c.spilled = nil
	}
	c.marker.Update(func(m *disk.Mark) {
		m.Spilled = c.spilled
		if w.durable == w.sequence {
			m.Sequence, m.Segment, m.Size = w.sequence, w.file.Seq, w.fileSize
			m.Generation, m.Digest = w.generation, c.cat.Digest
		}
	})
	if err != nil {
		return c.health.fail(fmt.Errorf("commit contradicts the catalog: %w", err))
	}
	c.counters.addCommit(work.entries, w.written())
	c.wakeBackground(shrank)
	return nil
}

// wakeBackground follows each commit.
func (c *committer) wakeBackground(shrank bool) {
	w := &c.writer
	if bytes := w.written(); bytes > 0 {
		c.space.NoteCommit(bytes)
		c.health.full.Store(false)
		c.sincePrepare += bytes
	}
	rotations := w.file.Seq - w.home.file.Seq
	c.counters.rotations.Add(rotations)
	if rotations > 0 || c.sincePrepare >= min(w.fileSize/8, c.space.PrepareEvery()) {
		c.sincePrepare = 0
		c.bells.preparer.ring()
	}
	grew := rotations > 0 || w.fileSize > c.marker.Written().Size
	if grew && w.durable == w.sequence {
		c.bells.marker.ring()
	}
	if rotations > 0 || shrank || w.fileSize > c.sizeSeen {
		c.bells.janitor.ring()
	}
	c.sizeSeen = w.fileSize
}

// shrink deletes the spares and cuts the active file back.
func (c *committer) shrink() error {
	if err := c.readyToWrite(); err != nil {
		return err
	}
	w := &c.writer
	c.space.Rest()
	size, excess := w.file.RestingSize()
	if !excess || w.durable != w.sequence {
		return nil
	}
	// Either copy of the mark would take a shorter file for damage, so both
	// give up their claim first.
	if err := c.marker.Commit(func(m *disk.Mark) { m.Size = min(m.Size, size) }); err != nil {
		return err
	}
	w.fileSize = min(w.fileSize, size)
	w.file.SyncedSize = 0
	return w.file.Cut(size)
}
