package wal

import (
	"context"
	"math"
	"slices"

	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
)

// appender is the carrier of a database that is not replicated. Parts are appended
// while there are no flights, so only one goroutine at a time writes frames.
type appender struct {
	db *DB
	// first is the index of the transaction's first entry.
	first uint64
	sent  bool
	// storing gets the outcome of the part in spare, while the next is being packed.
	storing chan error
	spare   []byte
}

func (a *appender) part(_ context.Context, p *packer) error {
	if err := a.endParts(); err != nil {
		return err
	}
	a.sent = true
	a.spare, p.buf = p.buf, a.spare
	e, value, storing := p.last(), a.spare, make(chan error, 1)
	a.storing = storing
	go func() { storing <- a.db.store([]*entry{e}, [][]byte{value}, false) }()
	return nil
}

func (a *appender) endParts() error {
	if a.storing == nil {
		return nil
	}
	defer func() { a.storing = nil }()
	return <-a.storing
}

func (a *appender) launch(*flight) {}

// await does not heed the context, since the outcome would then be unknown. A lone
// writer does its own append.
func (a *appender) await(_ context.Context, f *flight) ([]byte, error) {
	db := a.db
	db.mu.Lock()
	leads := !db.flushing && len(db.flights) > 0
	db.flushing = db.flushing || leads
	db.mu.Unlock()
	if leads && db.flush() {
		go func() {
			for more := true; more; {
				more = db.flush()
			}
		}()
	}
	<-f.done
	return f.value, f.err
}

func (a *appender) cancel(cause error) error {
	if a.sent {
		_ = a.endParts() // It is swept either way.
		a.db.litter = true
		_ = a.db.sweep(a.first) // The next append tries again.
	}
	return cause
}

// flush appends all flights as one batch, and reports whether more have come.
func (db *DB) flush() (more bool) {
	db.mu.RLock()
	group := slices.Clone(db.flights)
	db.mu.RUnlock()
	entries, values := make([]*entry, len(group)), make([][]byte, len(group))
	sync := false
	for i, f := range group {
		entries[i], values[i] = f.entries[len(f.entries)-1], f.value
		sync = sync || f.sync
	}
	err := db.store(entries, values, sync)
	if parts := group[0].entries; err != nil && len(parts) > 1 {
		db.litter = true
		_ = db.sweep(parts[0].index) // The next append tries again.
	}

	db.mu.Lock()
	defer db.mu.Unlock()
	if err != nil {
		db.ground(0, err)
	} else {
		for _, f := range group {
			db.publish(f.entries, f.head)
			db.land()
		}
	}
	db.flushing = len(db.flights) > 0
	return db.flushing
}

// store appends entries atomically, and notes where their pages went.
func (db *DB) store(entries []*entry, values [][]byte, sync bool) error {
	if err := db.sweep(entries[0].index); err != nil {
		return err
	}
	batch := make([]format.Entry, len(entries))
	pages := 0
	for i, e := range entries {
		batch[i] = format.Entry{Index: e.index, Value: values[i], Frames: true}
		pages += len(e.pages)
	}
	ids := make([]uint64, 0, pages)
	if err := db.log.Append(batch, engine.AppendOptions{NoSync: !sync, Zstd: db.Zstd, FrameIDs: &ids}); err != nil {
		return err
	}
	for _, e := range entries {
		e.ids.Store(new(ids[:len(e.pages)]))
		ids = ids[len(e.pages):]
	}
	return nil
}

// sweep removes the entries of a transaction that never got its last, which start at an index.
func (db *DB) sweep(from uint64) error {
	if db.litter {
		if err := db.log.Discard(from, math.MaxUint64); err != nil {
			return err
		}
		db.litter = false
	}
	return nil
}
