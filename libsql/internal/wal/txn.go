package wal

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/frames"
	"github.com/walstore/walstore/libsql/internal/spill"
)

// txn is a write transaction.
type txn struct {
	// base is the state that it began on. hasCounters says that base's header has the
	// change counter and the schema cookie of page 1, as only an entry's header does.
	base        state
	hasCounters bool
	spilled     spill.Buffer
	// failure, if set, is why the transaction can only be rolled back.
	failure error
	// buf is reused from one commit to the next.
	buf []byte
}

// begin starts the transaction on the latest state. The caller holds db.mu.
func (t *txn) begin(db *DB, term uint64) {
	t.base, _ = db.latest()
	t.failure = nil
	h := &t.base.Header
	h.Term = term
	t.hasCounters = h.MaxFrame > 0
	t.spilled.Dir, t.spilled.PageSize = db.spillDir, int(h.PageSize)
	allInFile := db.index.frames == 0 && len(db.pending) == 0
	if h.MaxFrame == 0 || h.MaxFrame > math.MaxInt32 || allInFile && db.backend.restartsFrames() {
		// Number the frames from 1 again, under new salts, as the stock WAL does.
		db.restarts++
		h.MaxFrame = 0
		h.Salt = [2]uint32{h.Salt[0] + 1, rand.Uint32()}
		t.base.sum = frames.Start(h.PageSize, db.restarts, h.Salt)
	}
}

// Page is a version of a page.
type Page struct {
	Number uint32
	Data   []byte
}

// Write adds pages to the transaction. If it also commits, that releases the write
// lock. After an error the transaction can only be rolled back.
func (c *Conn) Write(ctx context.Context, pages []Page, how Commit) error {
	// If a transaction spans several files and one of them is busy, SQLite retries the
	// commit on all, also on those that have committed and released their lock.
	if !c.writing {
		if err := c.BeginWrite(); err != nil {
			return err
		}
	}
	t := &c.txn
	if t.failure != nil {
		return t.failure
	}
	err := t.checkPageSizes(pages)
	switch {
	case err != nil:
	case how.PageCount == 0:
		err = c.spill(pages)
	default:
		err = c.commit(ctx, t.writeSet(pages, how.PageCount), how)
	}
	if err != nil {
		t.failure = err
		c.rolledBack = true
	}
	return err
}

func (t *txn) checkPageSizes(pages []Page) error {
	for _, p := range pages {
		if len(p.Data) != int(t.base.PageSize) {
			return fmt.Errorf("%w: page of %d bytes in a database of %d-byte pages", walstore.ErrInvalid, len(p.Data), t.base.PageSize)
		}
	}
	return nil
}

func (c *Conn) spill(pages []Page) error {
	spilled := &c.txn.spilled
	for _, p := range pages {
		if err := spilled.Put(p.Number, p.Data); err != nil {
			return err
		}
	}
	return c.db.backend.checkSize(len(spilled.Pages()) * spilled.PageSize)
}

// writeSet is what a transaction commits: one version of each of count pages.
type writeSet struct {
	count int
	each  func(visit func(page uint32, data []byte) error) error
	// pageOne is page 1, if that is in the set and was not spilled.
	pageOne []byte
	// pageCount is the size of the database afterwards.
	pageCount uint32
}

// writeSet returns the spilled pages and then the last ones, which came with the commit.
// It leaves out a spilled page that is among the last, or past the new end of the database.
func (t *txn) writeSet(last []Page, pageCount uint32) writeSet {
	set := writeSet{count: len(last), pageCount: pageCount}
	var replaced map[uint32]bool
	for _, p := range last {
		if p.Number == 1 {
			set.pageOne = p.Data
		}
		if t.spilled.Has(p.Number) {
			if replaced == nil {
				replaced = make(map[uint32]bool)
			}
			replaced[p.Number] = true
		}
	}
	isLive := func(page uint32) bool { return page <= pageCount && !replaced[page] }
	for _, page := range t.spilled.Pages() {
		if isLive(page) {
			set.count++
		}
	}
	set.each = func(visit func(uint32, []byte) error) error {
		err := t.spilled.Each(func(page uint32, data []byte) error {
			if !isLive(page) {
				return nil
			}
			return visit(page, data)
		})
		for i := 0; err == nil && i < len(last); i++ {
			err = visit(last[i].Number, last[i].Data)
		}
		return err
	}
	return set
}

// Rollback drops the spilled pages, and then calls undo for each, so that SQLite can
// read the page's committed version into its cache.
func (c *Conn) Rollback(undo func(page uint32) error) error {
	pages := c.txn.spilled.Pages()
	c.txn.spilled.Reset()
	c.txn.failure = nil
	c.rolledBack = true
	for _, page := range pages {
		if err := undo(page); err != nil {
			return err
		}
	}
	return nil
}

// Savepoint returns a position for RollbackTo.
func (c *Conn) Savepoint() int { return len(c.txn.spilled.Pages()) }

// RollbackTo drops the pages that were first spilled after a savepoint.
func (c *Conn) RollbackTo(savepoint int) error {
	if c.txn.failure == nil {
		c.txn.spilled.Truncate(savepoint)
	}
	return c.txn.failure
}
