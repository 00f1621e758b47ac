package wal

import (
	"errors"
	"fmt"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/frames"
)

// partialTxn holds the applied parts of a transaction whose last entry has yet to come.
type partialTxn struct {
	id      uint64
	entries []*entry
}

// continuedBy reports whether a batch is the transaction's next entry.
func (t partialTxn) continuedBy(batch *frames.Batch) bool {
	return len(t.entries) > 0 && batch.ID == t.id && batch.Base == t.entries[len(t.entries)-1].index
}

// Apply applies a committed raft entry. Raft has stored its frames already, so Apply only
// indexes them. A transaction is published with its last entry.
//
// Apply skips an entry, with ErrStale, only for a reason that holds on every node alike: it
// was built on an older state or in another term than it was stored in, or no version of this
// package writes such an entry. If any other entry cannot be applied, the other nodes may have
// applied it. The database then stops for good, rather than differ from theirs.
func (r *Replica) Apply(index, term uint64, value []byte) error {
	return r.apply(index, term, value, nil)
}

// apply is Apply for a database whose failure is the expected one, which is usually nil.
func (r *Replica) apply(index, term uint64, value []byte, expected error) error {
	if !frames.OfAnyVersion(value) {
		return fmt.Errorf("%w: raft entry %d is not a transaction", ErrStale, index)
	}
	batch, err := frames.Parse(value)
	if err == nil {
		_, err = batch.Verify()
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if !errors.Is(r.failure, expected) {
		return r.failure
	}
	// After a restart, raft applies entries again that the file already has.
	if index <= r.head.index {
		return nil
	}
	if err == nil {
		err = r.applyBatch(index, term, &batch)
	}
	if err == nil || errors.Is(err, ErrStale) {
		return err
	}
	if !errors.Is(err, ErrOtherHistory) {
		err = fmt.Errorf("%w: raft entry %d cannot be applied, and may need a later version of walstore: %w", walstore.ErrCorrupt, index, err)
	}
	r.failure = err
	r.wakeWatchers()
	return err
}

func (r *Replica) applyBatch(index, term uint64, batch *frames.Batch) error {
	if batch.Count == 0 { // an entry from AbortEntry
		if batch.ID == r.partial.id {
			r.endPartial()
		}
		return ErrStale
	}
	last := batch.Frame(batch.Count - 1)
	switch {
	case batch.PageSize != r.head.PageSize:
		return fmt.Errorf("its pages have %d bytes, not %d", batch.PageSize, r.head.PageSize)
	case r.partial.continuedBy(batch) && batch.Term == term:
	case batch.Base > r.head.index && last.Commit != 0:
		return fmt.Errorf("%w: entry %d builds on entry %d, and this database is at %d", ErrOtherHistory, index, batch.Base, r.head.index)
	case batch.Base != r.head.index || batch.Term != term:
		// A part can also have a base past the head, if its transaction was aborted and
		// compaction has removed the parts before it. Skipping it changes nothing.
		return ErrStale
	case r.head.contradictedBy(batch):
		return fmt.Errorf("%w: entry %d builds on another entry %d than this database has", ErrOtherHistory, index, batch.Base)
	default:
		r.partial = partialTxn{id: batch.ID}
	}
	r.partial.entries = append(r.partial.entries, newEntry(index, batch))
	if last.Commit == 0 {
		return nil
	}
	if r.head.index == 0 {
		r.origin = batch.ID
	}
	r.publish(r.partial.entries, state{index, batch.Header, last.Checksum})
	r.states = append(r.states, r.head)
	r.endPartial()
	if len(r.pending) > 0 && r.pending[0].after.ID == batch.ID {
		r.completeOldest()
	} else {
		r.supersedePending()
	}
	return nil
}

// supersedePending is called with mu held when something other than the oldest pending commit
// changes the head. It gives the head a new id, and fails the commits that built on the old one.
func (r *Replica) supersedePending() {
	r.lastID++
	r.headID = r.lastID
	if len(r.pending) > 0 {
		r.failPending(0, ErrStale)
	}
}

// MidTransaction reports whether parts have been applied without their last entry. A raft
// snapshot must not be taken then: it would cover their indexes and lack their pages.
func (r *Replica) MidTransaction() bool {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return len(r.partial.entries) > 0
}

// BetweenTransactions returns a channel that is closed once MidTransaction has been false.
func (r *Replica) BetweenTransactions() <-chan struct{} {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.partialEnded == nil {
		r.partialEnded = make(chan struct{})
	}
	ended := r.partialEnded
	if len(r.partial.entries) == 0 {
		r.endPartial()
	}
	return ended
}

// endPartial forgets the applied parts, and wakes whoever waits for that. The caller holds mu.
func (r *Replica) endPartial() {
	r.partial = partialTxn{}
	if r.partialEnded != nil {
		close(r.partialEnded)
		r.partialEnded = nil
	}
}

// AbortEntry returns an entry without frames that makes every node drop the parts that it has
// applied. It returns nil if there are none, or if this node may yet send their last entry.
// The caller must be the leader and have applied all earlier terms, so that no other node can.
func (r *Replica) AbortEntry() []byte {
	r.mu.RLock()
	defer r.mu.RUnlock()
	mayFinish := r.writer != nil || len(r.pending) > 0 || len(r.unassigned) > 0
	if len(r.partial.entries) == 0 || mayFinish {
		return nil
	}
	value := make([]byte, frames.HeaderSize)
	(&frames.Header{PageSize: r.head.PageSize, ID: r.partial.id}).Put(value)
	return value
}
