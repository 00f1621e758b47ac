package engine

import (
	"errors"
	"time"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/disk"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/load"
)

// smallCheckpoint is the size up to which a checkpoint is written whenever it is of use.
const smallCheckpoint = 64 << 10

// checkpoint is the catalog between two commits.
type checkpoint struct {
	load.Checkpoint
	body []byte
	// sealed is the segments before the active one whose index is not on disk.
	sealed []*catalog.Segment
	active *catalog.Segment
	// activeSnapshot is the active segment as the checkpoint describes it, if its
	// index is to be written too. That is so once it has taken moved entries: they
	// lie hundreds to a chunk, and without an index one bad page would hide the
	// terms of them all. Each later checkpoint must then renew the file.
	activeSnapshot *catalog.Segment
}

// newCheckpoint is called with the catalog's lock held.
func newCheckpoint(cat *catalog.Catalog) *checkpoint {
	cp := &checkpoint{body: cat.EncodeCheckpoint(), active: cat.Active()}
	cp.Checkpoint = load.Checkpoint{
		Sequence: cat.Sequence, Start: cp.active.Seq, Page: cp.active.EndPage(),
		Size: len(cp.body), StateSize: cat.StateSize, Digest: cat.Digest, Live: cat.Usage(),
	}
	for _, seg := range cat.Segments {
		if seg.Parts != nil && seg != cp.active {
			cp.sealed = append(cp.sealed, seg)
		}
	}
	if cp.active.UnindexedMoves > 0 || cp.active.Indexed {
		cp.activeSnapshot = cp.active.Snapshot()
	}
	return cp
}

// published is the checkpoint in the manifest. Recovery replays from its Start, so
// only earlier segments may be freed. Its Page is the one after its own copy.
type published struct {
	load.Checkpoint
	at time.Time
	// settled says that it left the next Open nothing to scan.
	settled bool
}

// checkpointSize estimates the next checkpoint. The caller holds the catalog's lock.
func (j *janitor) checkpointSize() int64 {
	return int64(max(j.published.Size+j.cat.StateSize-j.published.StateSize, 0))
}

// paidFor reports whether so much was written since the last checkpoint that
// another adds little to it. The caller holds the catalog's lock.
func (j *janitor) paidFor() bool {
	return int64(j.cat.Active().EndPage()-j.published.Page)*format.PageSize >= 4*j.checkpointSize()
}

// affordable reports whether a checkpoint is in proportion to the work, given
// the room that it lets go. That keeps the cost of a change apart from the size
// of the catalog. The caller holds the catalog's lock.
func (j *janitor) affordable(frees int64) bool {
	size := j.checkpointSize()
	return size <= smallCheckpoint || j.paidFor() || frees >= 2*size
}

// checkpointIfDue follows a rotation or a move with a checkpoint. New logs and votes
// also get one after a while, which gives them a second copy.
func (j *janitor) checkpointIfDue() error {
	if !j.checkpointDue() {
		return nil
	}
	return j.checkpoint(false)
}

func (j *janitor) checkpointDue() bool {
	const stateInterval = 30 * time.Second
	j.cat.RLock()
	defer j.cat.RUnlock()
	since := time.Since(j.published.at)
	rotated := j.cat.Active().Seq > j.published.Start
	stateChanged := j.cat.Digest != j.published.Digest
	moved := j.cat.Active().UnindexedMoves > 0
	switch {
	case rotated && j.paidFor():
		return true
	case (rotated || moved) && since >= choreInterval && j.affordable(j.waitingForCheckpoint()):
		return true
	}
	return stateChanged && since >= stateInterval && j.affordable(0)
}

// waitingForCheckpoint returns the size of the dead segments that only a checkpoint
// lets go. The caller holds the catalog's lock.
func (j *janitor) waitingForCheckpoint() int64 {
	return sizeOf(j.dead(j.published.Start, j.cat.Active().Seq))
}

// checkpoint seals the full segments. The order is what makes it safe: the
// chunks that a checkpoint covers are synced, then the indexes and their names,
// then the manifest, and only then does anything rely on it. Its copy in the
// active segment is what a repair rebuilds a lost manifest from.
func (j *janitor) checkpoint(closing bool) (err error) {
	span := j.health.listener.startSpan(EventPublish)
	defer func() { span.end(Event{Segment: j.published.Start, Bytes: int64(j.published.Size), Err: err}) }()
	cp, err := j.writeCopy(closing)
	if err != nil {
		return err
	}
	if closing {
		// Nothing else writes now, so the active segment's index can be
		// saved too, and the checkpoint can cover its own copy.
		cp = newCheckpoint(j.cat)
		cp.activeSnapshot = cp.active.Snapshot()
	}
	indexed, err := j.publish(cp)
	if err != nil {
		return err
	}
	j.unpublished = nil
	j.marker.Update(func(m *disk.Mark) { m.Checkpoint = cp.Sequence })
	j.cat.Lock()
	j.published.Page = j.cat.Active().EndPage()
	for _, seg := range indexed {
		j.cat.Retire(seg)
	}
	if cp.activeSnapshot != nil {
		cp.active.UnindexedMoves -= cp.activeSnapshot.UnindexedMoves
		cp.active.Indexed = true
	}
	j.cat.Unlock()
	for _, seg := range cp.sealed {
		j.dir.Shorten(seg)
	}
	return nil
}

// writeCopy takes a checkpoint and puts its copy into the active segment. One that
// still waits for its manifest does as well, and uses up no more of a full disk.
func (j *janitor) writeCopy(closing bool) (*checkpoint, error) {
	j.cat.RLock()
	waits := j.unpublished != nil && j.unpublished.active == j.cat.Active()
	j.cat.RUnlock()
	if waits && !closing {
		return j.unpublished, nil
	}
	r := j.queue.ownRequest(reqCheckpoint)
	defer r.release()
	if err := j.queue.submit(r); err != nil {
		return nil, err
	}
	j.unpublished = r.checkpoint
	return r.checkpoint, nil
}

// publish returns the sealed segments whose index it wrote. An index can be rebuilt, so
// one that cannot be written does not stop a seal; the next one tries again.
func (j *janitor) publish(cp *checkpoint) (indexed []*catalog.Segment, err error) {
	j.sealing.Start()
	defer j.sealing.Stop()
	for _, seg := range cp.sealed {
		if j.writeIndex(seg) {
			indexed = append(indexed, seg)
		}
	}
	if cp.activeSnapshot != nil {
		j.writeIndex(cp.activeSnapshot)
	}
	if len(cp.sealed) > 0 || cp.activeSnapshot != nil {
		if err := j.dir.Sync(); err != nil {
			return nil, err
		}
	}
	if err := j.manifest.Publish(cp.body, j.config.SegmentSize); err != nil {
		return nil, err
	}
	j.published = published{Checkpoint: cp.Checkpoint, at: time.Now()}
	return indexed, nil
}

// writeIndex writes a segment's index file, and reports whether it could.
func (j *janitor) writeIndex(seg *catalog.Segment) bool {
	err := j.dir.WriteIndex(j.cat.StoreID, seg)
	if err != nil && !errors.Is(err, directio.ErrNoSpace) {
		j.health.note(err)
	}
	return err == nil
}
