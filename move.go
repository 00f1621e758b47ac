package walstore

import (
	"errors"

	"github.com/walstore/walstore/internal/codec"
	"github.com/walstore/walstore/internal/inner"
)

const (
	// A sealed segment is emptied if less than one part in sparseRatio of it
	// is live, so each byte that is copied frees at least three.
	sparseRatio = 4
	// garbageAllowance, in segments, leaves a log that deletes from its front
	// alone: its oldest segment is about to go anyway.
	garbageAllowance = 2
	maxMoveBytes     = 256 << 10
	maxMoveEntries   = 1024
)

// compact empties one sparse segment, so that a log with a few old entries
// does not keep it on disk.
func (j *janitor) compact() error {
	seq, ok := j.sparsest()
	if !ok {
		return nil
	}
	err := j.s.evacuate(seq)
	if errors.Is(err, ErrCorrupt) {
		j.stuck[seq] = true
	} else if err == nil {
		j.s.wakeJanitor.ring()
	}
	return err
}

// sparsest returns the segment to empty, if there is enough garbage to bother.
func (j *janitor) sparsest() (seq uint64, ok bool) {
	s := j.s
	s.mu.RLock()
	defer s.mu.RUnlock()
	live := s.cat.usage()
	garbage, lowest := 0.0, 1.0/sparseRatio
	for _, seg := range s.cat.segments {
		bytes, needed := live[seg.seq]
		if !needed || seg.seq >= j.start || j.stuck[seg.seq] {
			continue
		}
		share := min(1, float64(bytes)/float64(max(seg.stored, 1)))
		garbage += (1 - share) * float64(seg.size())
		if share < lowest {
			seq, lowest, ok = seg.seq, share, true
		}
	}
	return seq, ok && garbage > garbageAllowance*float64(s.segmentSize)
}

// evacuate appends a new copy of every live entry in a sealed segment. A copy
// takes the place of the old one when its commit is applied, so a crash at any
// point leaves one or the other.
func (s *Store) evacuate(seq uint64) error {
	var names []string
	s.mu.RLock()
	for _, l := range s.cat.sortedLogs() {
		if l.extentIn(seq) != nil {
			names = append(names, l.name)
		}
	}
	s.mu.RUnlock()
	for _, name := range names {
		l, err := s.Log(name)
		for more := true; more && err == nil && !s.stopping(); {
			more, err = l.moveSome(seq)
		}
		// Entries that went away meanwhile need no moving.
		if err != nil && !errors.Is(err, ErrNotFound) && !errors.Is(err, errOvertaken) {
			return err
		}
	}
	return nil
}

func (l *logState) extentIn(seq uint64) *extent {
	for i := range l.extents {
		if l.extents[i].touches(seq) {
			return &l.extents[i]
		}
	}
	return nil
}

// moveSome moves the first entries that the log has in a segment, and reports
// whether there were any.
func (l *Log) moveSome(seq uint64) (bool, error) {
	s, r := l.s, l.s.newRequest(reqMove, l, true)
	defer r.release()
	s.mu.RLock()
	if e := l.state.extentIn(seq); e != nil {
		for rank := e.from; rank < min(e.to, e.from+maxMoveEntries); rank++ {
			r.entries = append(r.entries, inner.Entry{Index: e.part.index(rank)})
		}
	}
	r.cuts = l.state.cuts
	s.mu.RUnlock()
	if len(r.entries) == 0 {
		return false, nil
	}
	n := 0
	for bytes := 0; n < len(r.entries) && bytes < maxMoveBytes; n++ {
		e := &r.entries[n]
		if err := l.read(e.Index, e); err != nil {
			return false, err
		}
		bytes += len(e.Key) + len(e.Value)
	}
	r.entries = r.entries[:n]
	if err := r.encode(l.flags()|flagMoved, codec.Codec(s.compression), s.compression == Zstd); err != nil {
		return false, err
	}
	if err := s.submit(r); err != nil {
		return false, err
	}
	s.counters.moved.Add(uint64(n))
	return true, nil
}
