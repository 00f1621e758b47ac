package walstore

import (
	"slices"
	"sync"
	"time"
)

// refresher is what a read-only store remembers of the writer's tail mark.
type refresher struct {
	mu   sync.Mutex
	mark *tailMark
	at   time.Time
}

func (r *refresher) seen(l *loader) {
	r.mark = l.mark
	r.at = time.Now()
}

// Refresh brings a [ReadOnly] store up to date with the writing process. Such a
// store otherwise shows the logs as they were, except that [Log.Follow] and a
// read of a segment that the writer has freed refresh it too. It may see a
// commit a moment before the writer's sync returns. On a writable store,
// Refresh does nothing.
func (s *Store) Refresh() error { return s.refresh(0) }

// refresh does nothing if the last one began within fresh.
func (s *Store) refresh(fresh time.Duration) error {
	r := &s.refresher
	r.mu.Lock()
	defer r.mu.Unlock()
	s.mu.RLock()
	closed := s.closed
	s.mu.RUnlock()
	if closed {
		return ErrClosed
	}
	if !s.live || time.Since(r.at) < fresh {
		return nil
	}
	r.at = time.Now()
	copies, err := s.readMarks()
	if err != nil {
		return err
	}
	mark, _ := newestMark(copies, s.id)
	// A new generation may have replaced chunks that were read, and spilled
	// controls are not in the segments at all.
	if mark == nil || mark.generation != r.mark.generation ||
		mark.counter != r.mark.counter && len(mark.spilled)+len(r.mark.spilled) > 0 {
		return s.reload(false)
	}
	if err := s.readOn(); err != nil || s.cat.sequence < mark.sequence {
		return s.reload(false)
	}
	r.mark = mark
	return nil
}

// doubt refreshes after a read has failed. The store may have shown a commit
// that then failed, which the tail mark tells only a moment later. So with
// thorough set it loads everything again if the mark does not cover all it has seen.
func (s *Store) doubt(thorough bool) (reloaded bool, err error) {
	if err := s.Refresh(); err != nil || !thorough {
		return false, err
	}
	s.refresher.mu.Lock()
	defer s.refresher.mu.Unlock()
	if s.cat.sequence <= s.refresher.mark.sequence {
		return false, nil
	}
	return true, s.reload(true)
}

// readOn applies the chunks that were written since the last look.
func (s *Store) readOn() error {
	sc := scanner{directory: s.directory, store: s.id}
	defer sc.close()
	cat, before := s.cat, s.cat.sequence
	for {
		c, seq, err := sc.next(cat)
		if _, bad := asBadChunk(err); bad || err == nil && c.FirstDamaged() != nil {
			break
		} else if err != nil {
			return err
		}
		s.mu.Lock()
		err = cat.apply(seq, cat.active().baseFor(seq), c)
		s.mu.Unlock()
		if err != nil {
			return err
		}
	}
	if cat.sequence != before {
		s.notifyAll()
		s.forgetDead()
	}
	return nil
}

// forgetDead lets go of what the writer may have freed.
func (s *Store) forgetDead() {
	s.mu.Lock()
	cat := s.cat
	if len(cat.pending) > 0 || !s.settleDeletions() {
		s.mu.Unlock()
		return
	}
	live := cat.usage()
	active := cat.active()
	gone := func(seq uint64) bool {
		_, needed := live[seq]
		return !needed && seq != active.seq
	}
	cat.segments = slices.DeleteFunc(cat.segments, func(seg *segment) bool { return gone(seg.seq) })
	s.mu.Unlock()
	s.files.forget(gone)
}

// reload replaces the catalog by a fresh one, with suspect set because a read failed.
func (s *Store) reload(suspect bool) error {
	l, err := s.loadSteadily()
	if err != nil {
		return err
	}
	if len(l.damage) > 0 {
		return l.damage[0]
	}
	if l.cat.store != s.id {
		return s.corrupt(currentName, 0, "the directory now holds another store")
	}
	s.mu.Lock()
	// A new generation may have overwritten chunks that nothing vouched for.
	newGeneration := l.mark.generation != s.refresher.mark.generation || suspect && l.cat.generation != s.cat.generation
	unsure := newGeneration && s.cat.sequence > s.refresher.mark.sequence
	s.cat = l.cat
	for id, log := range s.handles {
		if state := l.cat.logs[id]; state != nil {
			if unsure {
				log.doubts++
			}
			log.state = state
		} else {
			s.cat.droppedLogs = append(s.cat.droppedLogs, id)
		}
	}
	s.settleDeletions()
	s.mu.Unlock()
	s.refresher.seen(l)
	s.forgetReads()
	s.notifyAll()
	return nil
}
