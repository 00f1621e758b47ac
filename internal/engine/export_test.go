package engine

import (
	"errors"

	"github.com/walstore/walstore/internal/catalog"
)

// PollInterval is how often Follow looks for commits.
const PollInterval = pollInterval

// MoveAll seals the active segment and moves its entries.
func (s *Store) MoveAll() error {
	s.cat.RLock()
	sealed := s.cat.Active().Seq
	s.cat.RUnlock()
	return errors.Join(s.janitor.do(reqRoll), s.janitor.evacuate(sealed))
}

// PauseJanitor keeps the background from its chores.
func (s *Store) PauseJanitor() (resume func()) {
	s.janitor.mu.Lock()
	return s.janitor.mu.Unlock
}

// CheckpointAndFree does two of those chores, while the janitor is paused.
func (s *Store) CheckpointAndFree() error {
	return errors.Join(s.janitor.checkpoint(false), s.janitor.free())
}

// ChooseExpiry is the first half of applying retention, and returns the second.
func (l *Log) ChooseExpiry(last uint64) (expire func() error) {
	r := l.store.queue.newRequest(reqExpire, l.lane, true)
	_ = l.view(func(state *catalog.Log) { r.last, r.cuts, r.retention = last, state.Cuts, state.Retention })
	return func() error { return l.store.queue.run(r) }
}
