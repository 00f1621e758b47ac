package walstore

import (
	"math/bits"
	"time"

	"github.com/walstore/walstore/internal/files"
	"github.com/walstore/walstore/internal/format"
)

const (
	// A store is quiet once it has gone restAfter without being given
	// quietBytes to write. An emptied one is quiet a round after its last write.
	restAfter  = 5 * time.Second
	quietBytes = 256 << 10
	// tightAfterFull is how long a disk that was full counts as tight.
	tightAfterFull = time.Minute

	// On a small volume, a segment is one part in volumeShare of the room that
	// the store has, but at least minFittedSegment.
	volumeShare      = 16
	minFittedSegment = 1 << 20
)

// lull measures for how long a count has stood still.
type lull struct {
	count uint64
	since time.Time
}

// observe returns how long ago the count last grew by more than a tolerance.
func (l *lull) observe(count, tolerance uint64) time.Duration {
	if l.since.IsZero() || count-l.count > tolerance {
		l.count = count
		l.since = time.Now()
	}
	return time.Since(l.since)
}

// conditions is what the janitor found at the start of its round.
type conditions struct {
	busy, writing, working lull
	// quiet says that few writes come, and idle that nothing happens at all.
	quiet, idle, tight bool
	fullAt             time.Time
	// shedAt is working's count when memory was last given back.
	shedAt uint64
}

func (j *janitor) observe() {
	s, c := j.s, &j.s.counters
	s.cat.RLock()
	empty := len(s.cat.Usage()) == 0
	s.cat.RUnlock()
	demand := c.demand.Load()
	emptied := j.writing.observe(demand, 0) >= choreInterval && empty
	j.quiet = j.busy.observe(demand, quietBytes) >= restAfter || emptied
	j.idle = j.working.observe(c.commits.Load()+c.cacheHits.Load()+c.cacheMisses.Load(), 0) >= restAfter || emptied
	j.tight = s.fitToVolume() || time.Since(j.fullAt) < tightAfterFull
}

func (j *janitor) pressure() pressure {
	switch {
	case j.tight:
		return tight
	case j.quiet:
		return quiet
	}
	return busy
}

// fitToVolume scales segments and allocations to the volume's free space, if the
// file system tells it, and reports whether that is tight.
func (s *Store) fitToVolume() (tight bool) {
	free, ok := files.Space(s.fs, s.dir)
	if !ok {
		return false
	}
	room := free + s.diskBytes()
	limit := s.segmentSize
	s.cat.RLock()
	// Smaller segments would shorten a retention that counts them.
	fixed := s.segmentSizeSet || s.cat.CountingSegments > 0
	s.cat.RUnlock()
	if !fixed {
		share := max(room/volumeShare, minFittedSegment)
		limit = min(limit, 1<<(bits.Len64(uint64(share))-1))
	}
	s.space.fit(limit, free)
	return free < room/4 || free < min(8*limit, room/2)
}

// rest gives back the disk and the memory that only a busy store needs.
func (j *janitor) rest() error {
	s := j.s
	if j.quiet && s.space.hasExcess() {
		if err := s.run(j.request(reqShrink)); err != nil {
			return err
		}
	}
	if !j.idle || j.shedAt == j.working.count {
		return nil
	}
	j.shedAt = j.working.count
	return s.run(j.request(reqShed))
}

// shrink deletes the spares and cuts the active file back. It runs as the queue's leader.
func (s *Store) shrink() error {
	if err := s.readyToWrite(); err != nil {
		return err
	}
	w := &s.writer
	s.space.written.Store(0)
	s.space.trim(0)
	size, excess := w.file.restingSize()
	if !excess || w.durable != w.sequence {
		return nil
	}
	// Either copy of the mark would take a shorter file for damage, so both
	// give up their claim first.
	s.marker.mu.Lock()
	s.cat.Lock()
	s.durable.size = min(s.durable.size, size)
	mark := s.durable
	s.cat.Unlock()
	err := s.marker.write(mark, 2)
	s.marker.mu.Unlock()
	if err != nil {
		return err
	}
	w.fileSize = min(w.fileSize, size)
	w.file.syncedSize = 0
	return w.file.cut(size)
}

// shed frees the caches and the buffers of past commits. It runs as the queue's leader.
func (s *Store) shed() {
	w := &s.writer
	w.buf, w.chunks, w.records = nil, nil, nil
	w.home, w.builder = w.position, format.Builder{OwnPage: s.pagePerHeader}
	s.cat.Lock()
	s.recent.free()
	s.cat.Unlock()
	s.queue.shed()
	s.forgetReads()
}

// forgetReads drops what readers have cached.
func (s *Store) forgetReads() {
	s.files.forget(func(uint64) bool { return true })
	s.ahead.forget()
	for i := range s.packs {
		s.packs[i].Store(nil)
	}
}
