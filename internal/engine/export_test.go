package engine

import (
	"errors"

	"github.com/walstore/walstore/internal/catalog"
	"github.com/walstore/walstore/internal/format"
)

// PollInterval is how often Follow looks for commits.
const PollInterval = pollInterval

// MoveAll seals the active segment and moves its entries.
func MoveAll(p Provider) error {
	s := p.engineStore()
	sealed := s.cat.Tip().Active.Seq
	return errors.Join(s.queue.Rotate(), s.upkeep.MoveEntries(sealed))
}

// PauseUpkeep keeps the background from running its rounds.
func PauseUpkeep(p Provider) (resume func()) { return p.engineStore().upkeep.Pause() }

// CheckpointAndFree does two steps of a round, while upkeep is paused.
func CheckpointAndFree(p Provider) error {
	s := p.engineStore()
	return errors.Join(s.checkpoints.Publish(), s.upkeep.Reclaimer.Free(true))
}

// Discard deletes entries without a sync.
func Discard(l interface{ engineLog() *Log }, first, last uint64) error {
	return l.engineLog().writes.DeleteRange(first, last, false)
}

// ChooseExpiry is the first half of applying retention, and returns the second.
func ChooseExpiry(l interface{ engineLog() *Log }, last uint64) (expire func() error) {
	_ = l.engineLog().view(func(state *catalog.Log) {
		epoch, retention := state.Epoch, state.Retention
		expire = func() error { return l.engineLog().writes.Expire(last, epoch, retention) }
	})
	return expire
}

// Replace stores a copy of an entry, as healing does after its own checks.
func Replace(log Owned, e format.Entry) error {
	writes := log.(ownedLog).writes
	return writes.Replace([]format.Entry{e}, writes.State.Epoch)
}
