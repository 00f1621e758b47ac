package walstore

import (
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/files"
	"github.com/walstore/walstore/internal/format"
)

const (
	// smallCheckpoint is the size up to which a checkpoint is written whenever it is of use.
	smallCheckpoint = 64 << 10
	// removeRetry is the pause before a file that would not go is tried again.
	removeRetry = 5 * time.Second
)

// checkpoint is the catalog between two commits.
type checkpoint struct {
	body     []byte
	sequence uint64
	// sealed is the segments before the active one whose index is not on disk.
	sealed []*catalog.Segment
	active *catalog.Segment
	digest uint64
	// StateSize and live are the catalog's.
	stateSize int
	live      map[uint64]catalog.Use
}

func newCheckpoint(c *catalog.Catalog) *checkpoint {
	cp := &checkpoint{body: c.EncodeCheckpoint(), sequence: c.Sequence, active: c.Active(), digest: c.Digest,
		stateSize: c.StateSize, live: c.Usage()}
	for _, seg := range c.Segments {
		if seg.Parts != nil && seg != cp.active {
			cp.sealed = append(cp.sealed, seg)
		}
	}
	return cp
}

// janitor seals segments, publishes checkpoints and frees what is dead.
type janitor struct {
	s *Store
	// mu is held for a whole round of chores.
	mu       sync.Mutex
	manifest manifest
	// start is the active segment of the published checkpoint. Recovery
	// replays from there, so only earlier segments may be freed.
	start uint64
	// published describes that checkpoint, and the store just after it.
	published struct {
		size, stateSize int
		// live has the segments that it needs.
		live         map[uint64]catalog.Use
		page, digest uint64
		at           time.Time
		// settled says that it left the next Open nothing to scan.
		settled bool
	}
	reserved int64
	// noReuse deletes segments rather than reuse them.
	noReuse bool
	// damaged has the segments whose entries could not be read, and stuck those
	// that could not be removed, each with the time for another attempt.
	damaged, stuck map[uint64]time.Time
	conditions
	expiry expirySchedule
}

func (j *janitor) init(s *Store, l *loader) {
	j.s = s
	j.manifest = l.manifest
	j.start = l.start
	j.reserved = s.findReserve()
	j.damaged, j.stuck = make(map[uint64]time.Time), make(map[uint64]time.Time)
	p := &j.published
	p.at = time.Now()
	p.page = l.published.page
	p.live = l.published.live
	p.size, p.stateSize, p.digest = l.published.size, l.published.stateSize, l.published.digest
	p.settled = l.replayed == 0 && len(l.spilled) == 0
	j.observe()
}

func (j *janitor) request(kind requestKind) *request {
	r := j.s.newRequest(kind, nil, true)
	r.internal = true
	return r
}

// chores does all that is due. One that fails does not stop the others.
func (j *janitor) chores() error {
	j.mu.Lock()
	defer j.mu.Unlock()
	s := j.s
	j.observe()
	// Freeing comes first, since the rest needs room.
	todo := []func() error{j.applyRetention, j.free, j.keepReserve, j.rollByAge, j.checkpointIfDue, j.free, j.compact, j.rest}
	if s.full.Load() {
		todo = []func() error{j.applyRetention, j.free, j.reclaim, j.rest}
	}
	var err error
	for _, chore := range todo {
		if s.failed.Load() != nil || s.stopping() {
			break
		}
		failure := chore()
		err = errors.Join(err, failure)
		if errors.Is(failure, ErrFailed) {
			break
		}
		if errors.Is(failure, ErrNoSpace) && !s.full.Swap(true) {
			s.wakeJanitor.ring()
		}
	}
	return err
}

func (j *janitor) rollByAge() error {
	s := j.s
	s.cat.RLock()
	seg := s.cat.Active()
	old := s.segmentAge > 0 && seg.Created != 0 && time.Since(time.Unix(0, seg.Created)) >= s.segmentAge
	s.cat.RUnlock()
	if !old {
		return nil
	}
	return s.run(j.request(reqRoll))
}

// checkpointSize estimates the next checkpoint. The caller holds Store.mu.
func (j *janitor) checkpointSize() int64 {
	return int64(max(j.published.size+j.s.cat.StateSize-j.published.stateSize, 0))
}

// paidFor reports whether so much was written since the last checkpoint that
// another adds little to it. The caller holds Store.mu.
func (j *janitor) paidFor() bool {
	return int64(j.s.cat.Active().EndPage()-j.published.page)*format.PageSize >= 4*j.checkpointSize()
}

// affordable reports whether a checkpoint is in proportion to the work, given
// the room that it lets go. That keeps the cost of a change apart from the size
// of the catalog. The caller holds Store.mu.
func (j *janitor) affordable(frees int64) bool {
	size := j.checkpointSize()
	return size <= smallCheckpoint || j.paidFor() || frees >= 2*size
}

// checkpointIfDue follows a rotation with a checkpoint. New logs and votes also
// get one after a while, which gives them a second copy.
func (j *janitor) checkpointIfDue() error {
	const stateInterval = 30 * time.Second
	s := j.s
	since := time.Since(j.published.at)
	s.cat.RLock()
	rotated := s.cat.Active().Seq > j.start
	forSegments := rotated && (j.paidFor() || since >= choreInterval && j.affordable(sizeOf(j.dead(j.start, s.cat.Active().Seq))))
	forState := s.cat.Digest != j.published.digest && since >= stateInterval && j.affordable(0)
	s.cat.RUnlock()
	if forSegments || forState {
		return j.checkpoint(false)
	}
	return nil
}

// dead returns the segments from one number up to another that hold nothing
// live. The caller holds Store.mu.
func (j *janitor) dead(from, to uint64) (dead []*catalog.Segment) {
	live := j.s.cat.Usage()
	for _, seg := range j.s.cat.Segments {
		if _, needed := live[seg.Seq]; !needed && seg.Seq >= from && seg.Seq < to {
			dead = append(dead, seg)
		}
	}
	return dead
}

func sizeOf(segments []*catalog.Segment) (bytes int64) {
	for _, seg := range segments {
		bytes += seg.Size()
	}
	return bytes
}

// checkpoint seals the full segments. The order is what makes it safe: the
// chunks that a checkpoint covers are synced, then the indexes and their names,
// then the manifest, and only then does anything rely on it. Its copy in the
// active segment is what a repair rebuilds a lost manifest from.
func (j *janitor) checkpoint(closing bool) (err error) {
	s := j.s
	r := j.request(reqCheckpoint)
	defer r.release()
	span := s.startSpan(EventPublish)
	defer func() { span.end(Event{Segment: j.start, Bytes: int64(j.published.size), Err: err}) }()
	if err := s.submit(r); err != nil {
		return err
	}
	cp := r.checkpoint
	if closing {
		// Nothing else writes now, so the active segment's index can be
		// saved too, and the checkpoint can cover its own copy.
		cp = newCheckpoint(s.cat)
		cp.sealed = append(cp.sealed, cp.active)
	}
	indexed, err := j.publish(cp)
	if err != nil {
		return err
	}
	s.cat.Lock()
	s.durable.checkpoint = cp.sequence
	j.published.page = s.cat.Active().EndPage()
	s.cat.Unlock()
	for _, seg := range cp.sealed {
		if seg != cp.active {
			j.retire(seg, slices.Contains(indexed, seg))
		}
	}
	return nil
}

// publish returns the segments whose index it wrote. An index can be rebuilt, so
// one that cannot be written does not stop a seal; the next one tries again.
func (j *janitor) publish(cp *checkpoint) (indexed []*catalog.Segment, err error) {
	s := j.s
	s.sealing.start()
	defer s.sealing.stop()
	for _, seg := range cp.sealed {
		if err := s.writeIndex(s.id, seg); err == nil {
			indexed = append(indexed, seg)
		} else if !errors.Is(err, ErrNoSpace) {
			s.noteError(err)
		}
	}
	if len(cp.sealed) > 0 {
		if err := s.syncDir(); err != nil {
			return nil, err
		}
	}
	if err := j.manifest.publish(cp.body); err != nil {
		return nil, err
	}
	p := &j.published
	j.start = cp.active.Seq
	p.settled = false
	p.at = time.Now()
	p.size, p.stateSize, p.digest, p.live = len(cp.body), cp.stateSize, cp.digest, cp.live
	return indexed, nil
}

// writeIndex needs no care for a crash: an index is rebuilt if it is torn.
func (d directory) writeIndex(store uint64, seg *catalog.Segment) error {
	data, err := catalog.EncodeIndex(store, seg)
	if err != nil {
		return err
	}
	path := d.path(indexName(seg.Seq))
	f, err := d.fs.Open(path, directio.Create)
	if err == nil {
		err = errors.Join(f.Truncate(0), files.WritePages(f, data, 0), f.Close())
	}
	if errors.Is(err, ErrNoSpace) {
		return errors.Join(err, files.Remove(d.fs, path))
	}
	return err
}

// retire gives back the memory and the blocks that a sealed segment had to grow.
func (j *janitor) retire(seg *catalog.Segment, indexed bool) {
	s := j.s
	if indexed {
		s.cat.Lock()
		s.cat.Retire(seg)
		s.cat.Unlock()
	}
	// A file that stays long is only wasteful.
	f, err := s.fs.Open(s.segmentPath(seg.Seq), directio.Write|directio.Cached)
	if err != nil {
		return
	}
	defer f.Close()
	if size, _ := f.Size(); size-seg.Size() > seg.Size()/7 {
		_ = f.Truncate(seg.Size())
	}
}

// free recycles the sealed segments that hold nothing live. The manifest may
// still list them: recovery accepts that a segment is gone if replaying the
// tail leaves nothing live in it. So freeing needs no room, only that the
// deletions are durable and under the tail mark.
func (j *janitor) free() error {
	s := j.s
	s.cat.RLock()
	dead := slices.DeleteFunc(s.hold.release(j.dead(0, j.start), s.outOfRoom()), func(seg *catalog.Segment) bool {
		return time.Now().Before(j.stuck[seg.Seq])
	})
	stillListed := slices.ContainsFunc(dead, func(seg *catalog.Segment) bool {
		_, needed := j.published.live[seg.Seq]
		return needed
	})
	affordable := j.affordable(sizeOf(dead))
	s.cat.RUnlock()
	if len(dead) == 0 {
		return nil
	}
	// Where it costs little, a checkpoint goes first all the same. Then damage to
	// the one chunk that deleted or moved the entries cannot make them seem lost.
	if stillListed && affordable && !s.outOfRoom() {
		if err := j.checkpoint(false); errors.Is(err, ErrFailed) {
			return err
		} else if err != nil {
			s.noteError(err)
		}
	}
	if s.hasUnsynced() {
		if err := s.run(j.request(reqSync)); err != nil {
			return err
		}
	}
	if err := s.markTail(); err != nil {
		return err
	}
	for _, seg := range dead {
		if err := j.remove(seg); errors.Is(err, ErrFailed) {
			return err
		} else if err != nil {
			j.stuck[seg.Seq] = time.Now().Add(removeRetry)
			s.noteError(err)
		}
	}
	return nil
}

// remove recycles or deletes one dead segment.
func (j *janitor) remove(seg *catalog.Segment) error {
	s := j.s
	_, damaged := j.damaged[seg.Seq]
	reuse := !j.noReuse && !damaged && !s.outOfRoom() && j.pressure() == busy
	err := s.space.recycle(seg, reuse)
	s.files.forget(func(seq uint64) bool { return seq == seg.Seq })
	if err == nil {
		err = files.Remove(s.fs, s.path(indexName(seg.Seq)))
	}
	if err != nil {
		return err
	}
	delete(j.damaged, seg.Seq)
	delete(j.stuck, seg.Seq)
	s.cat.Lock()
	defer s.cat.Unlock()
	if s.hold.limit > 0 && seg.Seq >= s.hold.from {
		s.hold.skipped++
	}
	s.cat.RemoveSegments(func(other *catalog.Segment) bool { return other == seg })
	return nil
}

// finish is the last round, for Close. It leaves no spares and no dead segment.
func (j *janitor) finish() (err error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	s := j.s
	j.noReuse = true
	s.cat.RLock()
	active := s.cat.Active()
	worthwhile := j.worthwhile()
	dead := j.dead(j.start, active.Seq+1)
	s.cat.RUnlock()
	if slices.Contains(dead, active) && active.Size() >= worthwhile {
		err = s.run(j.request(reqRoll))
	}
	s.cat.RLock()
	changed := s.cat.Active().EndPage() != j.published.page || !j.published.settled || len(s.durable.spilled) > 0
	affordable := j.affordable(sizeOf(j.dead(j.start, s.cat.Active().Seq)))
	s.cat.RUnlock()
	if changed && affordable {
		err = errors.Join(err, j.checkpoint(true))
	}
	err = errors.Join(err, j.free(), s.run(j.request(reqShrink)))
	if j.reserved > reserveSize {
		err = errors.Join(err, j.keepReserve())
	}
	return err
}
