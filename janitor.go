package walstore

import (
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/walstore/walstore/directio"
	"github.com/walstore/walstore/internal/files"
)

// reserveSize is the least room that is kept back in a file, to be given up when
// a full disk prevents the very checkpoint that would free a segment.
const reserveSize = 256 << 10

// checkpoint is the catalog between two commits.
type checkpoint struct {
	body     []byte
	sequence uint64
	// sealed is the segments before the active one whose index is not on disk.
	sealed []*segment
	active *segment
	digest uint64
}

func (c *catalog) checkpoint() *checkpoint {
	cp := &checkpoint{body: c.encodeCheckpoint(), sequence: c.sequence, active: c.active(), digest: c.digest}
	for _, seg := range c.segments {
		if seg.parts != nil && seg != cp.active {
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
		size         int
		page, digest uint64
		at           time.Time
		// settled says that it left the next Open nothing to scan.
		settled bool
	}
	reserved int64
	// noReuse deletes segments rather than reuse them.
	noReuse bool
	// stuck holds segments whose entries could not be moved.
	stuck map[uint64]bool
}

func (j *janitor) init(s *Store, l *loader) {
	j.s, j.manifest, j.start, j.stuck = s, l.manifest, l.start, make(map[uint64]bool)
	j.published.at, j.published.page = time.Now(), s.cat.active().endPage()
	if j.published.settled = l.replayed == 0 && len(l.spilled) == 0; j.published.settled {
		j.published.digest = s.cat.digest
	}
}

func (j *janitor) request(kind requestKind) *request {
	r := j.s.newRequest(kind, nil, true)
	r.internal = true
	return r
}

// chores does all that is due. Freeing comes first, since the rest needs room.
func (j *janitor) chores() error {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.s.failed.Load() != nil {
		return nil
	}
	err := errors.Join(j.s.applyRetention(), j.free())
	if j.s.full.Load() {
		return errors.Join(err, j.reclaim())
	}
	for _, chore := range []func() error{j.keepReserve, j.rollByAge, j.checkpointIfDue, j.free, j.compact} {
		if err != nil || j.s.stopping() {
			break
		}
		err = chore()
	}
	return err
}

func (j *janitor) rollByAge() error {
	s := j.s
	s.mu.RLock()
	seg := s.cat.active()
	old := s.segmentAge > 0 && seg.created != 0 && time.Since(time.Unix(0, seg.created)) >= s.segmentAge
	s.mu.RUnlock()
	if !old {
		return nil
	}
	return s.run(j.request(reqRoll))
}

// checkpointIfDue follows a rotation with a checkpoint, unless segments are so
// small beside the catalog that checkpoints would be most of what is written.
// New logs and votes also get one after a while, which gives them a second copy.
func (j *janitor) checkpointIfDue() error {
	const stateInterval = 30 * time.Second
	s, last := j.s, &j.published
	s.mu.RLock()
	seg, digest := s.cat.active(), s.cat.digest
	rotated, written := seg.seq > j.start, int(seg.endPage()-last.page)*pageSize
	s.mu.RUnlock()
	idle := time.Since(last.at)
	if rotated && (written >= 4*last.size || idle >= choreInterval) || digest != last.digest && idle >= stateInterval {
		return j.checkpoint(false)
	}
	return nil
}

// checkpoint seals the full segments. The order is what makes it safe: the
// chunks that a checkpoint covers are synced, then the indexes and their names,
// then the manifest, and only then does anything rely on it. Its copy in the
// active segment is what a repair rebuilds a lost manifest from.
func (j *janitor) checkpoint(closing bool) (err error) {
	s, r := j.s, j.request(reqCheckpoint)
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
		cp = s.cat.checkpoint()
		cp.sealed = append(cp.sealed, cp.active)
	}
	if err := j.publish(cp); err != nil {
		return err
	}
	s.mu.Lock()
	s.durable.checkpoint = cp.sequence
	j.published.page = s.cat.active().endPage()
	s.mu.Unlock()
	for _, seg := range cp.sealed {
		if seg != cp.active {
			j.retire(seg)
		}
	}
	return nil
}

func (j *janitor) publish(cp *checkpoint) error {
	s := j.s
	for _, seg := range cp.sealed {
		if err := s.writeIndex(s.id, seg); err != nil {
			return err
		}
	}
	if len(cp.sealed) > 0 {
		if err := s.syncDir(); err != nil {
			return err
		}
	}
	if err := j.manifest.publish(cp.body); err != nil {
		return err
	}
	j.start, j.published.settled = cp.active.seq, false
	j.published.size, j.published.digest, j.published.at = len(cp.body), cp.digest, time.Now()
	return nil
}

// writeIndex needs no care for a crash: an index is rebuilt if it is torn. For
// the same reason a full disk does not stop a seal.
func (d directory) writeIndex(store uint64, seg *segment) error {
	data, err := encodeIndex(store, seg)
	if err != nil {
		return err
	}
	path := d.path(indexName(seg.seq))
	f, err := d.fs.Open(path, directio.Create)
	if err == nil {
		err = errors.Join(f.Truncate(0), files.WritePages(f, data, 0), f.Close())
	}
	if errors.Is(err, ErrNoSpace) {
		return files.Remove(d.fs, path)
	}
	return err
}

// retire gives back the memory and the blocks that a sealed segment had to grow.
func (j *janitor) retire(seg *segment) {
	s := j.s
	s.mu.Lock()
	for _, p := range seg.parts {
		p.compact()
	}
	seg.parts = nil
	s.mu.Unlock()
	if seg.size() >= s.segmentSize-s.segmentSize/8 {
		return
	}
	if f, err := s.fs.Open(s.segmentPath(seg.seq), directio.Write); err == nil {
		// A file that stays long is only wasteful.
		_ = errors.Join(f.Truncate(seg.size()), f.Close())
	}
}

// free recycles the sealed segments that hold nothing live. The manifest may
// still list them: recovery accepts that a segment is gone if replaying the
// tail leaves nothing live in it. So freeing needs no room, only that the
// deletions are durable and under the tail mark.
func (j *janitor) free() error {
	s := j.s
	s.mu.RLock()
	live := s.cat.usage()
	var dead []*segment
	for _, seg := range s.cat.segments {
		if _, needed := live[seg.seq]; !needed && seg.seq < j.start {
			dead = append(dead, seg)
		}
	}
	dead = s.hold.release(dead, s.full.Load())
	s.mu.RUnlock()
	if len(dead) == 0 {
		return nil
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
		err := s.space.recycle(seg, !j.noReuse && !s.full.Load())
		if err == nil {
			err = files.Remove(s.fs, s.path(indexName(seg.seq)))
		}
		s.files.forget(func(seq uint64) bool { return seq == seg.seq })
		if err != nil {
			return err
		}
		s.mu.Lock()
		if s.hold.limit > 0 && seg.seq >= s.hold.from {
			s.hold.skipped++
		}
		s.cat.segments = slices.DeleteFunc(s.cat.segments, func(other *segment) bool { return other == seg })
		s.mu.Unlock()
	}
	return nil
}

// keepReserve makes the reserve once there is something worth freeing.
func (j *janitor) keepReserve() error {
	s := j.s
	want := int64(reserveSize + 4*j.published.size/reserveSize*reserveSize)
	s.mu.RLock()
	worthIt := s.cat.active().endPage()*pageSize > firstAllocation
	s.mu.RUnlock()
	if j.reserved >= want || !worthIt {
		return nil
	}
	f, err := s.fs.Open(s.path(reserveName), directio.Create)
	if err == nil {
		if err = f.Allocate(0, want); errors.Is(err, errors.ErrUnsupported) {
			err = files.Zero(f, 0, want)
		}
		err = errors.Join(err, f.Close())
	}
	if errors.Is(err, ErrNoSpace) {
		return nil
	} else if err == nil {
		j.reserved = want
	}
	return err
}

// reclaim runs on a full disk. If dead segments wait for a checkpoint, it
// spends the reserve on one, and keeps appends from taking that room first.
func (j *janitor) reclaim() error {
	s := j.s
	s.mu.RLock()
	live, active := s.cat.usage(), s.cat.active()
	dead := func(seg *segment) bool {
		_, needed := live[seg.seq]
		return !needed && seg.seq >= j.start && seg.created != 0
	}
	worthIt, roll := slices.ContainsFunc(s.cat.segments, dead), dead(active)
	s.mu.RUnlock()
	if !worthIt {
		return nil
	}
	s.reclaiming.Store(true)
	defer s.reclaiming.Store(false)
	j.reserved = 0
	err := files.Remove(s.fs, s.path(reserveName))
	if err == nil {
		// Some file systems hand out freed blocks only after a sync.
		err = s.syncDir()
	}
	if err == nil && roll {
		err = s.run(j.request(reqRoll))
	}
	if err == nil {
		err = j.checkpoint(false)
	}
	if err == nil {
		err = j.free()
	}
	if err == nil {
		err = j.keepReserve()
	}
	return err
}

// finish is the last round, for Close.
func (j *janitor) finish() error {
	j.mu.Lock()
	defer j.mu.Unlock()
	var err error
	if j.s.cat.active().endPage() != j.published.page || !j.published.settled || len(j.s.durable.spilled) > 0 {
		err = j.checkpoint(true)
	}
	return errors.Join(err, j.free())
}
