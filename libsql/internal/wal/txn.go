package wal

import (
	"context"
	"fmt"
	"iter"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/engine"
	"github.com/walstore/walstore/internal/format"
	"github.com/walstore/walstore/internal/frames"
)

// spillSize is how much of a transaction is held in memory. It is about what
// fills one chunk.
const spillSize = 960 << 10

// txn is a write transaction. Its frames are its own until it commits. The last
// of its entries is still in buf; the others are in the log, without a commit
// frame, where recovery ignores them.
type txn struct {
	index pageIndex
	buf   []byte
	// header is what the entry in buf will get. sum runs over all frames.
	header frames.Header
	sum    frames.Checksum
	// base is the head that the transaction began on.
	base head
	// knowsPageOne says that the header has page 1's counters.
	knowsPageOne bool
	// lent says that raft has buf, which must not change any more.
	lent bool
	// lastSize is how large the last buffer that was given up had grown.
	lastSize int
	// spoiled is why the transaction can only be rolled back.
	spoiled error
}

// begin is called with db.mu held.
func (t *txn) begin(db *DB, term uint64) {
	t.base, t.spoiled = db.head, nil
	h := &t.base.Header
	t.knowsPageOne = h.MaxFrame > 0
	if h.MaxFrame == 0 || db.index.frames == 0 && db.Replicator == nil || h.MaxFrame > math.MaxInt32 {
		// All is in the file: frames count from 1 again, under new salts.
		db.restarts++
		h.MaxFrame, h.Salt = 0, [2]uint32{h.Salt[0] + 1, rand.Uint32()}
		t.base.sum = frames.Start(h.PageSize, db.restarts, h.Salt)
	}
	if db.Replicator != nil {
		h.Base = t.base.index
		h.Term = term
		h.ID = rand.Uint64()
	}
	t.header, t.sum = *h, t.base.sum
}

func (t *txn) last() *entry { return t.index.entries[len(t.index.entries)-1] }

// buffered reports whether e is the entry in buf.
func (t *txn) buffered(e *entry) bool { return len(t.buf) > 0 && e == t.last() }

func (t *txn) read(db *DB, v version, dst []byte) error {
	if !t.buffered(v.entry) {
		return db.readVersion(v, dst)
	}
	copy(dst, frames.At(t.buf, int(t.header.PageSize), v.frame).Page)
	return nil
}

// Page is a page that SQLite hands over.
type Page struct {
	Number uint32
	Data   []byte
	// Last says that no page follows in this call.
	Last bool
}

// Write adds pages to the transaction. With a pageCount that is not 0 it also
// commits, durably if sync is set. If it fails, none of the pages were added.
func (c *Conn) Write(ctx context.Context, pages iter.Seq[Page], pageCount uint32, sync bool) error {
	t := &c.txn
	before := c.Savepoint()
	err := t.spoiled
	for p := range pages {
		var commit uint32
		if p.Last {
			commit = pageCount
		}
		if err == nil {
			err = c.add(p, commit)
		}
	}
	if err == nil && pageCount != 0 {
		err = c.commit(ctx, sync)
	}
	if err != nil && t.spoiled == nil {
		_ = c.RollbackTo(before) // a failure spoils the transaction
	}
	return err
}

func (c *Conn) add(p Page, commit uint32) error {
	db, t := c.db, &c.txn
	if len(p.Data) != int(t.header.PageSize) {
		return fmt.Errorf("%w: page of %d bytes in a database of %d-byte pages", walstore.ErrInvalid, len(p.Data), t.header.PageSize)
	}
	size := len(t.buf) + frames.FrameOverhead + len(p.Data)
	if r := db.Replicator; r != nil && size > r.MaxTransaction() {
		return fmt.Errorf("%w: a replicated transaction may write %d bytes", walstore.ErrTooLarge, r.MaxTransaction())
	} else if r == nil && size > spillSize {
		if err := c.store(false); err != nil {
			return err
		}
	}
	if len(t.buf) == 0 {
		t.buf = slices.Grow(t.buf, min(t.lastSize, 2*spillSize))
		t.buf = append(t.buf, make([]byte, frames.HeaderSize)...)
		t.header.Before = t.sum
		t.index.entries = append(t.index.entries, &entry{index: t.base.index + uint64(len(t.index.entries)) + 1})
	}
	t.sum = t.sum.Frame(p.Number, commit, p.Data)
	t.buf = frames.Frame{PageNo: p.Number, Commit: commit, Checksum: t.sum, Page: p.Data}.Append(t.buf)
	t.index.push(p.Number)
	t.last().pageCount = commit
	if p.Number == 1 {
		notePageOne(&t.header, p.Data)
		t.knowsPageOne = true
	}
	return nil
}

// seal completes the header in buf.
func (c *Conn) seal() error {
	t := &c.txn
	if !t.knowsPageOne {
		page := make([]byte, fileHeaderSize)
		if err := c.Read(1, page); err != nil {
			return err
		}
		notePageOne(&t.header, page)
		t.knowsPageOne = true
	}
	t.header.MaxFrame, t.header.PageCount = t.base.MaxFrame+uint32(t.index.frames), t.base.PageCount
	if count := t.last().pageCount; count != 0 {
		t.header.PageCount = count
	}
	t.header.Put(t.buf)
	return nil
}

// store appends the entry in buf to the log.
func (c *Conn) store(sync bool) error {
	db, t := c.db, &c.txn
	e := t.last()
	if err := c.seal(); err != nil {
		return err
	}
	if err := db.sweep(e.index); err != nil {
		return err
	}
	ids := make([]uint64, 0, len(e.pages))
	err := db.log.Append([]format.Entry{{Index: e.index, Value: t.buf, Frames: true}},
		engine.AppendOptions{NoSync: !sync, Zstd: db.Zstd, FrameIDs: &ids})
	if err == nil {
		e.ids.Store(&ids)
		t.buf = t.buf[:0]
	}
	return err
}

// sweep removes rolled-back entries, which start at an index, from the log.
func (db *DB) sweep(from uint64) error {
	if db.litter {
		if err := db.log.Discard(from, math.MaxUint64); err != nil {
			return err
		}
		db.litter = false
	}
	return nil
}

func (c *Conn) commit(ctx context.Context, sync bool) (err error) {
	db, t := c.db, &c.txn
	index := t.last().index
	if db.Replicator != nil {
		if err := c.seal(); err != nil {
			return err
		}
		index, err = db.Replicator.Commit(ctx, t.buf)
		t.lent, t.spoiled = true, err
	} else if err = c.store(sync); err == nil {
		db.publish(t.index.entries, head{index, t.header, t.sum})
	}
	if err != nil {
		return err
	}
	db.mu.Lock()
	defer db.mu.Unlock()
	c.snapshot, c.pageCount, c.needsLog, c.report = index, t.header.PageCount, true, db.index.frames
	t.reset()
	t.begin(db, t.header.Term)
	return nil
}

func (t *txn) reset() {
	const keepVersions = 256
	if len(t.index.versions) > keepVersions {
		t.index.versions = nil
	}
	if t.lent || cap(t.buf) > 2*spillSize {
		t.buf, t.lent, t.lastSize = nil, false, len(t.buf)
	}
	clear(t.index.versions)
	t.index, t.buf = pageIndex{versions: t.index.versions}, t.buf[:0]
}

// discard drops all frames.
func (t *txn) discard(db *DB) {
	if len(t.index.entries) > 0 && !t.buffered(t.index.entries[0]) && db.Replicator == nil {
		db.litter = true
		_ = db.sweep(t.base.index + 1) // the next write tries again
	}
	t.reset()
	t.header, t.sum, t.knowsPageOne, t.spoiled = t.base.Header, t.base.sum, false, nil
}

// Rollback drops all frames, and then tells undo which pages they had.
func (c *Conn) Rollback(undo func(page uint32) error) error {
	entries := c.txn.index.entries
	if c.writing {
		c.txn.discard(c.db)
	}
	for _, e := range entries {
		for _, page := range e.pages {
			if err := undo(page); err != nil {
				return err
			}
		}
	}
	return nil
}

// Savepoint returns a position for RollbackTo.
func (c *Conn) Savepoint() int { return c.txn.index.frames }

// RollbackTo drops the frames after a savepoint.
func (c *Conn) RollbackTo(savepoint int) error {
	db, t := c.db, &c.txn
	if t.spoiled != nil || t.index.frames <= savepoint {
		return t.spoiled
	}
	if savepoint == 0 {
		t.discard(db)
		return nil
	}
	for t.index.frames > savepoint {
		e := t.last()
		stored := !t.buffered(e)
		db.litter = db.litter || stored
		for len(e.pages) > 0 && t.index.frames > savepoint {
			t.index.pop()
		}
		if len(e.pages) == 0 {
			t.index.entries, t.buf = t.index.entries[:len(t.index.entries)-1], t.buf[:0]
		}
	}
	// The entry that is now the last goes back into memory, to be written
	// again: it may have lost its end, and it has the running checksum.
	e := t.last()
	if len(t.buf) == 0 {
		db.litter = true
		stored, err := db.log.Read(e.index)
		var batch frames.Batch
		if err == nil {
			batch, err = frames.Parse(stored.Value)
		}
		t.spoiled = err
		if err != nil {
			return err
		}
		t.buf, t.header.Before = stored.Value, batch.Before
	}
	size := int(t.header.PageSize)
	t.buf = t.buf[:frames.HeaderSize+len(e.pages)*(frames.FrameOverhead+size)]
	t.sum = frames.At(t.buf, size, len(e.pages)-1).Checksum
	t.knowsPageOne = false
	e.pageCount = 0
	return nil
}
