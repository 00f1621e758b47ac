package wal

import (
	"context"
	"slices"

	"github.com/walstore/walstore/internal/frames"
)

// localEntrySize bounds an entry of a database that is not replicated. It is about
// what fills one chunk.
const localEntrySize = 960 << 10

// packer lays a transaction's pages into entries. Only the last has a commit frame,
// and the others count for nothing without it.
type packer struct {
	header frames.Header
	sum    frames.Checksum
	// entries ends with the one that is being filled, whose bytes are in buf.
	entries []*entry
	buf     []byte
}

func (p *packer) last() *entry { return p.entries[len(p.entries)-1] }

// start begins an entry of so many pages.
func (p *packer) start(index uint64, pages int) {
	p.entries = append(p.entries, &entry{index: index, pages: make([]uint32, 0, pages)})
	p.buf = slices.Grow(p.buf[:0], frames.Size(int(p.header.PageSize), pages))[:frames.HeaderSize]
	p.header.Before = p.sum
}

func (p *packer) add(page Page, commit uint32) {
	p.sum = p.sum.Frame(page.Number, commit, page.Data)
	p.buf = frames.Frame{PageNo: page.Number, Commit: commit, Checksum: p.sum, Page: page.Data}.Append(p.buf)
	p.header.MaxFrame++
	e := p.last()
	e.pages = append(e.pages, page.Number)
	e.pageCount = commit
	if commit != 0 {
		p.header.PageCount = commit
	}
}

// carrier takes a transaction's entries to where they are durable.
type carrier interface {
	// part sends an entry that is not the last.
	part(ctx context.Context, p *packer) error
	// endParts returns nil once the last entry may follow the parts.
	endParts() error
	// launch sends the last. The caller still holds the write lock.
	launch(f *flight)
	// await returns the outcome, and a buffer that can be used again.
	await(ctx context.Context, f *flight) ([]byte, error)
	// cancel follows parts that get no last entry, and returns the error for the caller.
	cancel(cause error) error
}

// Commit says how a transaction is to be committed.
type Commit struct {
	// PageCount is the size of the database afterwards. With 0 there is no commit.
	PageCount uint32
	Sync      bool
	// MayOwe allows a commit among other writers to return before it has landed.
	// The caller then gets its outcome from [Conn.Settle].
	MayOwe bool
}

// debt is a commit whose outcome the connection has yet to take.
type debt struct {
	flight *flight
	via    carrier
}

// commit sends the changes, passes on the write lock, and waits for the outcome.
func (c *Conn) commit(ctx context.Context, ch changes, how Commit) error {
	f, via, err := c.send(ctx, ch)
	if err != nil {
		return err
	}
	f.sync = how.Sync
	crowded, err := c.db.board(f, c.basis)
	if err != nil {
		return via.cancel(err)
	}
	via.launch(f)
	c.writing = false
	c.unlock()

	owes := how.MayOwe && crowded && f.open
	if !owes {
		if c.txn.buf, err = via.await(ctx, f); err != nil {
			return err
		}
	}
	c.txn.stage.clear()
	c.db.mu.Lock()
	defer c.db.mu.Unlock()
	if owes {
		c.basis, c.debt = f, debt{f, via}
	} else {
		c.basis, c.snapshot = nil, f.head.index
	}
	c.seen, c.pageCount = f.serial, f.head.PageCount
	c.needsLog = true
	c.report = c.db.index.frames
	return nil
}

// Settle returns the outcome of a commit that is owed, or nil if none is.
func (c *Conn) Settle(ctx context.Context) (err error) {
	owed := c.debt
	if owed.flight == nil {
		return nil
	}
	c.debt = debt{}
	c.txn.buf, err = owed.via.await(ctx, owed.flight)
	c.undone = err != nil
	return err
}

// send sends all entries but the last, and returns that as a flight.
func (c *Conn) send(ctx context.Context, ch changes) (*flight, carrier, error) {
	t := &c.txn
	defer c.Excuse()()
	pageSize := int(t.base.PageSize)
	via, entrySize, err := c.carrier(ctx, frames.Size(pageSize, ch.count))
	if err != nil {
		return nil, nil, err
	}
	perEntry := (entrySize - frames.HeaderSize) / (frames.FrameOverhead + pageSize)
	p := packer{header: t.base.Header, sum: t.base.sum, buf: t.buf}
	t.buf = nil
	err = c.readPageOne(&p.header, ch.pageOne)
	if err == nil && ch.count > perEntry {
		err = c.basis.wait(ctx)
	}
	if err != nil {
		return nil, nil, via.cancel(err)
	}
	left := ch.count
	p.start(t.base.index+1, min(left, perEntry))
	err = ch.each(func(page Page) error {
		if len(p.last().pages) == perEntry {
			p.header.Put(p.buf)
			if err := via.part(ctx, &p); err != nil {
				return err
			}
			p.start(p.last().index+1, min(left, perEntry))
		}
		left--
		if left > 0 {
			p.add(page, 0)
		} else {
			p.add(page, ch.pageCount)
		}
		return nil
	})
	if err == nil {
		err = via.endParts()
	}
	if err != nil {
		return nil, nil, via.cancel(err)
	}
	p.header.Put(p.buf)
	f := &flight{head: head{p.last().index, p.header, p.sum}, entries: p.entries, value: p.buf, done: make(chan struct{})}
	// SQLite knows a schema by its cookie, so it must never read one that may be taken back.
	f.open = len(p.entries) == 1 && p.header.SchemaCookie == t.base.SchemaCookie
	return f, via, nil
}

// carrier returns the way for a transaction of some size, and how large its entries may be.
func (c *Conn) carrier(ctx context.Context, size int) (via carrier, entrySize int, err error) {
	r := c.db.Replicator
	if r == nil {
		return &appender{db: c.db, first: c.txn.base.index + 1}, localEntrySize, nil
	}
	if err := ctx.Err(); err != nil {
		return nil, 0, r.NotCommitted(err)
	}
	entrySize, err = r.EntrySize(ctx, size)
	return newProposer(c), entrySize, err
}

// readPageOne puts page 1's counters into a header.
func (c *Conn) readPageOne(h *frames.Header, page []byte) error {
	if page == nil && c.txn.knowsPageOne && !c.txn.stage.has(1) {
		return nil
	}
	if page == nil {
		page = make([]byte, fileHeaderSize)
		if err := c.Read(1, page); err != nil {
			return err
		}
	}
	notePageOne(h, page)
	return nil
}
