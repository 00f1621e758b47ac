package checkpoint

import (
	"errors"
	"time"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/engine/background"
	"github.com/walstore/walstore/internal/engine/commit"
	"github.com/walstore/walstore/internal/engine/health"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/load"
)

const (
	// smallSize is the size up to which a checkpoint is written whenever it is of use.
	smallSize = 64 << 10
	// stateInterval is the least time between checkpoints for changes of key-value state alone.
	stateInterval = 30 * time.Second
)

// Publisher writes a store's checkpoints. It belongs to one goroutine at a time.
type Publisher struct {
	Dir         disk.Dir
	Catalog     *catalog.Shared
	Queue       *commit.Queue
	Marker      *disk.Marker
	Status      *health.Status
	SegmentSize int64
	// Stopwatch times the writes of indexes and of the manifest. Any goroutine may read it.
	Stopwatch disk.Stopwatch

	manifest *disk.Manifest
	// last is the checkpoint in the manifest, which was written at lastTime. Its Page
	// is the one after its own copy in the segment.
	last     load.Checkpoint
	lastTime time.Time
	// clean says that the store was opened with nothing to replay, and has had no checkpoint since.
	clean bool
	// pending is a checkpoint whose copy is in the segment, but which has not reached the manifest.
	pending *snapshot
}

// snapshot is the catalog between two commits.
type snapshot struct {
	load.Checkpoint
	body []byte
	// sealed is the segments before the active one that have no index file.
	sealed []*catalog.Segment
	// active is a copy of the active segment if its index is to be written, and
	// otherwise nil. It needs one once it has taken moved entries: they lie hundreds to
	// a chunk, and without an index one bad page would hide the terms of them all. An
	// index is valid for one checkpoint only, so each later one must renew it.
	active *catalog.Segment
}

func takeSnapshot(cat *catalog.Catalog, indexActive bool) *snapshot {
	body, active := cat.EncodeCheckpoint(), cat.Active()
	s := &snapshot{Checkpoint: load.Describe(cat, len(body)), body: body}
	for _, seg := range cat.Segments {
		if seg.Parts != nil && seg != active {
			s.sealed = append(s.sealed, seg)
		}
	}
	if indexActive || active.UnindexedMoves > 0 || active.Indexed {
		s.active = active.Snapshot()
	}
	return s
}

// Resume takes over the manifest and the checkpoint that a load found.
func (p *Publisher) Resume(found *load.Result) {
	p.manifest, p.last, p.lastTime = found.Manifest, found.Checkpoint, time.Now()
	p.clean = found.Replayed == 0 && len(found.Spilled) == 0
}

// ReplayStart returns the segment in which recovery would start its replay. Only earlier ones may be freed.
func (p *Publisher) ReplayStart() uint64 { return p.last.Start }

// ListsAsLive reports whether the last checkpoint has live entries in a segment.
func (p *Publisher) ListsAsLive(seg *catalog.Segment) bool {
	_, live := p.last.Live[seg.Seq]
	return live
}

// ManifestSound reports whether the last write to the manifest succeeded.
func (p *Publisher) ManifestSound() bool { return p.manifest.End != 0 }

// NextSize estimates the size of the next checkpoint.
func (p *Publisher) NextSize() int64 {
	stateSize := catalog.Query(p.Catalog, func(c *catalog.Catalog) int { return c.StateSize })
	return int64(max(p.last.Size+stateSize-p.last.StateSize, 0))
}

// amortized reports whether so much was written since the last checkpoint that another adds little to it.
func (p *Publisher) amortized() bool {
	active := p.Catalog.Tip().Active
	return int64(active.EndPage()-p.last.Page)*format.PageSize >= 4*p.NextSize()
}

// Affordable reports whether a checkpoint is worth its cost, given the bytes that it
// allows to be freed. It is if it is small, or small beside those bytes or beside what
// was written since the last one.
func (p *Publisher) Affordable(frees int64) bool {
	size := p.NextSize()
	return size <= smallSize || p.amortized() || frees >= 2*size
}

// freeable returns the size of the dead segments that only a new checkpoint allows to be freed.
func (p *Publisher) freeable() int64 {
	return catalog.Query(p.Catalog, func(c *catalog.Catalog) int64 { return catalog.SizeOf(c.DeadSegments(p.last.Start, c.Active().Seq)) })
}

// PublishIfDue follows a rotation or a move with a checkpoint. New logs and votes also
// get one after a while, which gives them a second copy on disk.
func (p *Publisher) PublishIfDue() error {
	active, age := p.Catalog.Tip().Active, time.Since(p.lastTime)
	rotated, moved := active.Seq > p.last.Start, active.UnindexedMoves > 0
	stateChanged := catalog.Query(p.Catalog, func(c *catalog.Catalog) bool { return c.Digest != p.last.Digest })
	switch {
	case rotated && p.amortized(),
		(rotated || moved) && age >= background.Interval && p.Affordable(p.freeable()),
		stateChanged && age >= stateInterval && p.Affordable(0):
		return p.Publish()
	}
	return nil
}

// Publish writes a checkpoint.
func (p *Publisher) Publish() error { return p.publish(false) }

// PublishInNewManifest writes a checkpoint into a manifest that has no earlier one, and
// returns the number of that file.
func (p *Publisher) PublishInNewManifest() (uint64, error) {
	p.manifest.StartNew, p.pending = true, nil
	err := p.Publish()
	return p.manifest.Number, err
}

// PublishFinal writes a checkpoint that leaves the next Open nothing to scan, unless
// that is so already or it is not affordable. Nothing else may be writing.
func (p *Publisher) PublishFinal() error {
	active := p.Catalog.Tip().Active
	changed := active.EndPage() != p.last.Page || !p.clean || len(p.Marker.Current().Spilled) > 0
	if !changed || !p.Affordable(p.freeable()) {
		return nil
	}
	return p.publish(true)
}

// ForceFinal makes PublishFinal write a checkpoint, however little has been written since the last.
func (p *Publisher) ForceFinal() { p.clean, p.last.Page = false, 0 }

// PublishRepaired writes the catalog that a repair has cut into a new manifest, before
// the queue can write. It updates found to what a load from that manifest would return.
func (p *Publisher) PublishRepaired(found *load.Result) error {
	p.manifest = disk.NewManifest(p.Dir, found.Catalog.StoreID)
	if _, err := p.writeFiles(takeSnapshot(found.Catalog, false)); err != nil {
		return err
	}
	found.Manifest, found.Checkpoint = p.manifest, p.last
	found.Spilled, found.Tail = nil, disk.ByteRange{}
	return nil
}

func (p *Publisher) publish(final bool) (err error) {
	span := p.Status.Listener.StartSpan(health.EventPublish)
	defer func() { span.End(health.Event{Segment: p.last.Start, Bytes: int64(p.last.Size), Err: err}) }()
	if err := p.writeCopy(final); err != nil {
		return err
	}
	s := p.pending
	if final {
		// Nothing else writes now, so this checkpoint can cover its own copy.
		p.Catalog.View(func(c *catalog.Catalog) { s = takeSnapshot(c, true) })
	}
	indexed, err := p.writeFiles(s)
	if err != nil {
		return err
	}
	p.pending = nil
	p.Marker.Update(func(m *disk.Mark) { m.Checkpoint = s.Sequence })
	p.Catalog.View(func(c *catalog.Catalog) { p.last.Page = c.Active().EndPage() })
	p.Catalog.NoteIndexed(indexed, s.active)
	for _, seg := range s.sealed {
		p.Dir.TruncateSealed(seg)
	}
	return nil
}

// writeCopy appends a checkpoint to the active segment, which is step 1 of the package
// comment, and sets p.pending. It keeps a pending checkpoint of the same active segment, so
// that retries do not use up a nearly full disk.
func (p *Publisher) writeCopy(final bool) error {
	if !final && p.pending != nil && p.pending.Start == p.Catalog.Tip().Active.Seq {
		return nil
	}
	var s *snapshot
	err := p.Queue.WriteCheckpoint(func(c *catalog.Catalog) []byte {
		s = takeSnapshot(c, false)
		return s.body
	})
	if err == nil {
		p.pending = s
	}
	return err
}

// writeFiles writes the missing indexes and then the manifest, which are steps 2 and 3. It
// returns the sealed segments whose index it wrote. The next checkpoint tries the others again.
func (p *Publisher) writeFiles(s *snapshot) (indexed []*catalog.Segment, err error) {
	p.Stopwatch.Start()
	defer p.Stopwatch.Stop()
	for _, seg := range s.sealed {
		if p.writeIndex(seg) {
			indexed = append(indexed, seg)
		}
	}
	if s.active != nil {
		p.writeIndex(s.active)
	}
	if len(s.sealed) > 0 || s.active != nil {
		if err := p.Dir.Sync(); err != nil {
			return nil, err
		}
	}
	p.manifest.Encrypted = s.Encrypted
	if err := p.manifest.Publish(s.body, p.SegmentSize); err != nil {
		return nil, err
	}
	p.last, p.lastTime, p.clean = s.Checkpoint, time.Now(), false
	return indexed, nil
}

// writeIndex writes a segment's index file, and reports whether it could.
func (p *Publisher) writeIndex(seg *catalog.Segment) bool {
	err := p.Dir.WriteIndex(p.Catalog.StoreID(), seg)
	if err != nil && !errors.Is(err, directio.ErrNoSpace) {
		p.Status.Report(err)
	}
	return err == nil
}
