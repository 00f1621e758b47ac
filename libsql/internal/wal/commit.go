package wal

import (
	"context"
	"slices"

	"github.com/walstore/walstore/internal/frames"
)

// Commit says how a transaction is to be committed.
type Commit struct {
	// PageCount is the size of the database afterwards. With 0 there is no commit.
	PageCount uint32
	Sync      bool
	// Async lets Write return before the commit is durable, if other writers are active.
	// The caller must then get the outcome from [Conn.AwaitCommit].
	Async bool
}

// sender makes the entries of one transaction durable. The connection calls sendPart for
// each part, then endParts, and then either sendLast and wait, or abort. It holds the
// write lock for all of those but wait.
type sender interface {
	// sendPart sends the encoder's current entry. It may take the encoder's buffer.
	sendPart(ctx context.Context, e *encoder) error
	// endParts returns nil once the last entry may follow the parts.
	endParts() error
	// sendLast sends the last entry of a commit that is already in DB.pending.
	sendLast(p *pendingCommit)
	// wait returns the commit's outcome, and perhaps a buffer that is free for reuse.
	wait(ctx context.Context, p *pendingCommit) ([]byte, error)
	// abort gives up before the last entry, and returns the error for the caller.
	abort(cause error) error
}

// commit runs steps 2 to 4 of the protocol in pending.go.
func (c *Conn) commit(ctx context.Context, set writeSet, how Commit) error {
	p, err := c.encode(ctx, set)
	if err != nil {
		return err
	}
	if err := c.db.refuseCommit(); err != nil {
		return p.sender.abort(err)
	}
	p.sync = how.Sync
	contended, err := c.db.addPending(p, c.dependency)
	if err != nil {
		return p.sender.abort(err)
	}
	p.sender.sendLast(p)
	c.writing = false
	c.unlock()

	async := how.Async && contended && p.allowsDependents
	if !async {
		if c.txn.buf, err = p.sender.wait(ctx, p); err != nil {
			return err
		}
	}
	c.txn.spilled.Reset()
	// SQLite's cache now holds the committed pages, and open cursors go on reading. So the
	// connection's view must move on to include the commit.
	c.db.mu.Lock()
	defer c.db.mu.Unlock()
	if async {
		c.dependency, c.unawaited = p, p
	} else {
		c.dependency, c.snapshot = nil, p.after.index
	}
	c.stateID, c.pageCount = p.stateID, p.after.PageCount
	c.needsLog = true
	c.hookFrames = c.db.index.frames
	return nil
}

// AwaitCommit returns the outcome of an asynchronous commit, or nil if there is none.
func (c *Conn) AwaitCommit(ctx context.Context) (err error) {
	p := c.unawaited
	if p == nil {
		return nil
	}
	c.unawaited = nil
	c.txn.buf, err = p.sender.wait(ctx, p)
	c.rolledBack = err != nil
	return err
}

// encode lays the write set out in entries, and sends each part as it fills. It returns
// the commit, whose last entry is still to be sent.
func (c *Conn) encode(ctx context.Context, set writeSet) (*pendingCommit, error) {
	t := &c.txn
	defer c.BeginRemoteWait()()
	pageSize := int(t.base.PageSize)
	out, entrySize, err := c.db.backend.newSender(ctx, c, frames.Size(pageSize, set.count))
	if err != nil {
		return nil, err
	}
	perEntry := (entrySize - frames.HeaderSize) / (frames.FrameOverhead + pageSize)
	e := encoder{header: t.base.Header, sum: t.base.sum, buf: t.buf}
	t.buf = nil
	err = c.readCounters(&e.header, set.pageOne)
	if err == nil && set.count > perEntry {
		// Parts bypass the pending commits, so they must not start before those are done.
		err = c.dependency.wait(ctx)
	}
	if err != nil {
		return nil, out.abort(err)
	}
	left := set.count
	e.startEntry(t.base.index+1, min(left, perEntry))
	err = set.each(func(page uint32, data []byte) error {
		if len(e.current().pages) == perEntry {
			e.header.Put(e.buf)
			if err := out.sendPart(ctx, &e); err != nil {
				return err
			}
			e.startEntry(e.current().index+1, min(left, perEntry))
		}
		left--
		if left > 0 {
			e.addFrame(page, data, 0)
		} else {
			e.addFrame(page, data, set.pageCount)
		}
		return nil
	})
	if err == nil {
		err = out.endParts()
	}
	if err != nil {
		return nil, out.abort(err)
	}
	e.header.Put(e.buf)
	p := &pendingCommit{after: state{e.current().index, e.header, e.sum}, entries: e.entries, value: e.buf, sender: out, done: make(chan struct{})}
	p.allowsDependents = len(e.entries) == 1 && e.header.SchemaCookie == t.base.SchemaCookie
	return p, nil
}

// readCounters copies the change counter and the schema cookie from page 1 into h.
// pageOne is nil unless that page came with the commit.
func (c *Conn) readCounters(h *frames.Header, pageOne []byte) error {
	if pageOne == nil && c.txn.hasCounters && !c.txn.spilled.Has(1) {
		return nil
	}
	if pageOne == nil {
		pageOne = make([]byte, fileHeaderSize)
		if err := c.Read(1, pageOne); err != nil {
			return err
		}
	}
	h.ChangeCounter = bigEndian.Uint32(pageOne[changeCounterOffset:])
	h.SchemaCookie = bigEndian.Uint32(pageOne[schemaCookieOffset:])
	return nil
}

// encoder lays a transaction's pages out as frames, one entry at a time.
type encoder struct {
	header frames.Header
	sum    frames.Checksum
	// entries ends with the current one, whose bytes are in buf.
	entries []*entry
	buf     []byte
}

func (e *encoder) current() *entry { return e.entries[len(e.entries)-1] }

// startEntry begins an entry with room for its header and so many pages.
func (e *encoder) startEntry(index uint64, pages int) {
	e.entries = append(e.entries, &entry{index: index, pages: make([]uint32, 0, pages)})
	e.buf = slices.Grow(e.buf[:0], frames.Size(int(e.header.PageSize), pages))[:frames.HeaderSize]
	e.header.Before = e.sum
}

// addFrame appends a page. commit is the database's size for a commit frame, and otherwise 0.
func (e *encoder) addFrame(page uint32, data []byte, commit uint32) {
	e.sum = e.sum.Frame(page, commit, data)
	e.buf = frames.Frame{PageNo: page, Commit: commit, Checksum: e.sum, Page: data}.Append(e.buf)
	e.header.MaxFrame++
	current := e.current()
	current.pages = append(current.pages, page)
	current.pageCount = commit
	if commit != 0 {
		e.header.PageCount = commit
	}
}
