package walstore

import (
	"sync"
	"time"

	"github.com/walstore/walstore/internal/catalog"
)

// refresher is what a read-only store remembers of the writer's tail mark.
type refresher struct {
	mu     sync.Mutex
	mark   *tailMark
	at     time.Time
	shrank bool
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
	s.cat.RLock()
	closed := s.closed
	s.cat.RUnlock()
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
	if err := s.readOn(); err != nil || s.cat.Sequence < mark.sequence {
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
	if s.cat.Sequence <= s.refresher.mark.sequence {
		return false, nil
	}
	return true, s.reload(true)
}

// readOn applies the chunks that were written since the last look.
func (s *Store) readOn() error {
	sc := scanner{directory: s.directory, store: s.id}
	defer sc.close()
	cat, before := s.cat, s.cat.Sequence
	for {
		c, seq, err := sc.next(cat)
		if _, bad := asBadChunk(err); bad || err == nil && c.FirstDamaged() != nil {
			break
		} else if err != nil {
			return err
		}
		s.cat.Lock()
		deleted, err := cat.Apply(seq, cat.Active().BaseFor(seq), c)
		s.cat.Unlock()
		s.refresher.shrank = s.refresher.shrank || deleted
		if err != nil {
			return err
		}
	}
	if cat.Sequence != before {
		s.notifyAll()
		s.forgetDead()
	}
	return nil
}

// forgetDead lets go of what the writer may have freed.
func (s *Store) forgetDead() {
	s.cat.Lock()
	cat := s.cat
	if cat.InBatch() || !s.refresher.shrank {
		s.cat.Unlock()
		return
	}
	s.refresher.shrank = false
	live := cat.Usage()
	active := cat.Active()
	gone := func(seq uint64) bool {
		_, needed := live[seq]
		return !needed && seq != active.Seq
	}
	cat.RemoveSegments(func(seg *catalog.Segment) bool { return gone(seg.Seq) })
	s.cat.Unlock()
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
	if l.cat.StoreID != s.id {
		return s.corrupt(currentName, 0, "the directory now holds another store")
	}
	s.cat.Lock()
	// A new generation may have overwritten chunks that nothing vouched for.
	newGeneration := l.mark.generation != s.refresher.mark.generation || suspect && l.cat.Generation != s.cat.Generation
	unsure := newGeneration && s.cat.Sequence > s.refresher.mark.sequence
	s.cat.Adopt(l.cat, unsure)
	s.cat.Unlock()
	s.refresher.seen(l)
	s.forgetReads()
	s.notifyAll()
	return nil
}
