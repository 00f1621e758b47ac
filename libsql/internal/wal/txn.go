package wal

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/frames"
)

// txn is a write transaction. Nothing of it is in the log before its commit.
type txn struct {
	// base is the head that it began on.
	base head
	// knowsPageOne says that base has page 1's counters.
	knowsPageOne bool
	stage        stage
	// spoiled is why the transaction can only be rolled back.
	spoiled error
	// buf is kept from one commit to the next.
	buf []byte
}

// begin is called with db.mu held.
func (t *txn) begin(db *DB, term uint64) {
	t.base, _ = db.tip()
	t.spoiled = nil
	h := &t.base.Header
	t.knowsPageOne = h.MaxFrame > 0
	t.stage.dir = db.SpillDir
	t.stage.pageSize = int(h.PageSize)
	allInFile := db.Replicator == nil && db.index.frames == 0 && len(db.flights) == 0
	if h.MaxFrame == 0 || h.MaxFrame > math.MaxInt32 || allInFile {
		// Frames count from 1 again, under new salts.
		db.restarts++
		h.MaxFrame = 0
		h.Salt = [2]uint32{h.Salt[0] + 1, rand.Uint32()}
		t.base.sum = frames.Start(h.PageSize, db.restarts, h.Salt)
	}
	if db.Replicator != nil {
		h.Base = t.base.index
		h.Term = term
		h.ID = rand.Uint64()
	}
}

// Page is a version of a page.
type Page struct {
	Number uint32
	Data   []byte
}

// Write adds pages to the transaction. If it also commits, that releases the write
// lock. If it fails, the transaction can only be rolled back.
func (c *Conn) Write(ctx context.Context, pages []Page, how Commit) error {
	// SQLite commits a file again if another in the same transaction was busy.
	if !c.writing {
		if err := c.BeginWrite(); err != nil {
			return err
		}
	}
	t := &c.txn
	if t.spoiled != nil {
		return t.spoiled
	}
	err := t.check(pages)
	switch {
	case err != nil:
	case how.PageCount == 0:
		err = c.spill(pages)
	default:
		err = c.commit(ctx, t.changes(pages, how.PageCount), how)
	}
	if err != nil {
		t.spoiled = err
		c.undone = true
	}
	return err
}

func (t *txn) check(pages []Page) error {
	for _, p := range pages {
		if len(p.Data) != int(t.base.PageSize) {
			return fmt.Errorf("%w: page of %d bytes in a database of %d-byte pages", walstore.ErrInvalid, len(p.Data), t.base.PageSize)
		}
	}
	return nil
}

func (c *Conn) spill(pages []Page) error {
	s := &c.txn.stage
	for _, p := range pages {
		if err := s.put(p.Number, p.Data); err != nil {
			return err
		}
	}
	if r := c.db.Replicator; r != nil {
		return r.Admit(len(s.slots) * s.pageSize)
	}
	return nil
}

// changes is what a transaction commits: one version of each of count pages.
type changes struct {
	count int
	each  func(visit func(Page) error) error
	// pageOne is nil unless it is among them and at hand.
	pageOne []byte
	// pageCount is the size of the database afterwards.
	pageCount uint32
}

// changes returns the spilled pages that still count, and then the last ones.
func (t *txn) changes(last []Page, pageCount uint32) changes {
	ch := changes{count: len(last), pageCount: pageCount}
	var replaced map[uint32]bool
	for _, p := range last {
		if p.Number == 1 {
			ch.pageOne = p.Data
		}
		if t.stage.has(p.Number) {
			if replaced == nil {
				replaced = make(map[uint32]bool)
			}
			replaced[p.Number] = true
		}
	}
	counts := func(page uint32) bool { return page <= pageCount && !replaced[page] }
	for _, slot := range t.stage.slots {
		if counts(slot.page) {
			ch.count++
		}
	}
	ch.each = func(visit func(Page) error) error {
		err := t.stage.each(func(p Page) error {
			if !counts(p.Number) {
				return nil
			}
			return visit(p)
		})
		for i := 0; err == nil && i < len(last); i++ {
			err = visit(last[i])
		}
		return err
	}
	return ch
}

// Rollback drops the spilled pages, and then tells undo which they were.
func (c *Conn) Rollback(undo func(page uint32) error) error {
	slots := c.txn.stage.slots
	c.txn.stage.clear()
	c.txn.spoiled = nil
	c.undone = true
	for _, slot := range slots {
		if err := undo(slot.page); err != nil {
			return err
		}
	}
	return nil
}

// Savepoint returns a position for RollbackTo.
func (c *Conn) Savepoint() int { return len(c.txn.stage.slots) }

// RollbackTo drops the pages that were first spilled after a savepoint.
func (c *Conn) RollbackTo(savepoint int) error {
	t := &c.txn
	if t.spoiled == nil && savepoint < len(t.stage.slots) {
		t.stage.truncate(savepoint)
	}
	return t.spoiled
}
