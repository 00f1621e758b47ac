package wal

import (
	"errors"
	"fmt"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/frames"
)

// chain is the parts of a transaction whose last entry has yet to be applied.
type chain struct {
	id      uint64
	entries []*entry
}

// continuedBy reports whether a batch is the chain's next entry.
func (c chain) continuedBy(batch *frames.Batch) bool {
	return len(c.entries) > 0 && batch.ID == c.id && batch.Base == c.entries[len(c.entries)-1].index
}

// Publish applies a committed raft entry, whose frames are in the log already. A
// transaction becomes visible with its last entry.
//
// Every node refuses the same entries with ErrStale: those that were built on an
// older state or in another term than their own, and those that no version of this
// package writes. Any other entry that cannot be applied ends all reading, since
// the other nodes may have applied it.
func (db *DB) Publish(index, term uint64, value []byte) error {
	if !frames.OfAnyVersion(value) {
		return fmt.Errorf("%w: raft entry %d is not a transaction", ErrStale, index)
	}
	batch, err := frames.Parse(value)
	if err == nil {
		_, err = batch.Verify()
	}
	db.mu.Lock()
	defer db.mu.Unlock()
	if db.broken != nil || index <= db.head.index {
		return db.broken
	}
	if err == nil {
		err = db.apply(index, term, &batch)
	}
	if err != nil && !errors.Is(err, ErrStale) {
		db.broken = fmt.Errorf("%w: raft entry %d cannot be applied, and may need a later version of walstore: %w", walstore.ErrCorrupt, index, err)
		return db.broken
	}
	return err
}

func (db *DB) apply(index, term uint64, batch *frames.Batch) error {
	if batch.Count == 0 {
		if batch.ID == db.chain.id {
			db.chain = chain{}
		}
		return ErrStale
	}
	last := batch.Frame(batch.Count - 1)
	switch {
	case batch.PageSize != db.head.PageSize:
		return fmt.Errorf("its pages have %d bytes, not %d", batch.PageSize, db.head.PageSize)
	case db.chain.continuedBy(batch) && batch.Term == term:
	case batch.Base > db.head.index && last.Commit != 0:
		return fmt.Errorf("it builds on entry %d, and this database is at %d", batch.Base, db.head.index)
	case batch.Base != db.head.index || batch.Term != term:
		// That includes a part whose first ones were compacted, once their chain had ended.
		return ErrStale
	default:
		db.chain = chain{id: batch.ID}
	}
	db.chain.entries = append(db.chain.entries, newEntry(index, batch))
	if last.Commit == 0 {
		return nil
	}
	db.publish(db.chain.entries, head{index, batch.Header, last.Checksum})
	db.chain = chain{}
	if len(db.flights) > 0 && db.flights[0].head.ID == batch.ID {
		db.land()
	} else {
		db.renew()
	}
	return nil
}

// MidTransaction reports whether the entries applied end with a part of a
// transaction. A raft snapshot would then lose that part.
func (db *DB) MidTransaction() bool {
	db.mu.RLock()
	defer db.mu.RUnlock()
	return len(db.chain.entries) > 0
}

// Cancellation returns the entry that ends a transaction which will never get its
// last, or nil if there is none. It is for a leader that has applied all earlier terms.
func (db *DB) Cancellation() []byte {
	db.mu.RLock()
	defer db.mu.RUnlock()
	if len(db.chain.entries) == 0 || db.writer != nil || len(db.flights) > 0 || len(db.unplaced) > 0 {
		return nil
	}
	value := make([]byte, frames.HeaderSize)
	(&frames.Header{PageSize: db.head.PageSize, ID: db.chain.id}).Put(value)
	return value
}

// Broken returns why the database has stopped for good, or nil.
func (db *DB) Broken() error {
	db.mu.RLock()
	defer db.mu.RUnlock()
	if errors.Is(db.broken, errRestoring) {
		return nil
	}
	return db.broken
}

// FirstNeeded returns the oldest entry that is not yet in the file, if any.
func (db *DB) FirstNeeded() (uint64, bool) {
	db.mu.RLock()
	defer db.mu.RUnlock()
	if len(db.index.entries) == 0 {
		return 0, false
	}
	return db.index.entries[0].index, true
}
