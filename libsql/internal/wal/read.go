package wal

import (
	"context"
	"fmt"
	"slices"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/dbfile"
)

// BeginRead takes a snapshot, and reports whether it differs from the connection's last.
// A connection that has been handed the write lock also sees the pending commits.
func (c *Conn) BeginRead() (changed bool, err error) {
	if err := c.AwaitCommit(context.Background()); err != nil {
		return true, err
	}
	db := c.db
	db.mu.Lock()
	defer db.mu.Unlock()
	if db.failure != nil {
		return true, db.failure
	}
	view, id := db.head, db.headID
	c.dependency, c.rolledBack = nil, false
	if db.writer == c && db.admitsWriter() {
		view, id = db.latest()
		c.dependency = db.lastPending()
	}
	changed = !c.hasStateID || c.stateID != id
	c.hasStateID, c.reading = true, true
	c.needsLog = db.index.frames > 0 || c.dependency != nil
	c.snapshot, c.expired = db.head.index, false
	c.stateID, c.pageCount = id, view.PageCount
	return changed, nil
}

// EndRead ends the snapshot, and any write transaction on it.
func (c *Conn) EndRead() {
	c.EndWrite()
	if c.reading {
		c.db.mu.Lock()
		c.reading = false
		c.db.mu.Unlock()
	}
}

// ReadFileWith gives the connection a handle of its own on the file, so that its reads do not wait for others'.
func (c *Conn) ReadFileWith(file dbfile.Reader) { c.file = c.db.backend.reader(file) }

// Read fills dst with the start of a page, as the connection's transaction sees it.
func (c *Conn) Read(page uint32, dst []byte) error {
	if c.txn.spilled.Has(page) {
		return c.txn.spilled.Get(page, dst)
	}
	return c.db.backend.read(c, page, dst)
}

// readCommitted reads a page from the pending commits that c depends on, or else from
// its snapshot.
func (c *Conn) readCommitted(page uint32, dst []byte) error {
	db := c.db
	if c.dependency == nil {
		return db.readPageWith(c.file, page, c.snapshot, dst)
	}
	db.mu.RLock()
	data, snapshot, err := c.findPending(page)
	copy(dst, data)
	db.mu.RUnlock()
	if data != nil || err != nil {
		return err
	}
	return db.readPageWith(c.file, page, snapshot, dst)
}

// findPending returns the newest version of a page in the pending commits up to c's
// dependency. If they have none, it returns the snapshot to read the page from. That
// advances as those commits are published, and is safe from checkpoints because it is never
// before c.snapshot. It fails if the dependency has failed. The caller holds db.mu.
func (c *Conn) findPending(page uint32) (data []byte, snapshot uint64, err error) {
	db, dependency := c.db, c.dependency
	switch {
	case dependency == nil:
		return nil, c.snapshot, nil
	case dependency.published || dependency.dependentErr != nil:
		return nil, dependency.after.index, dependency.dependentErr
	}
	for at := slices.Index(db.pending, dependency); at >= 0 && data == nil; at-- {
		data = db.pending[at].page(page)
	}
	return data, db.head.index, nil
}

// readPage fills dst with the start of a page, as a snapshot sees it.
func (db *DB) readPage(page uint32, snapshot uint64, dst []byte) error {
	return db.readPageWith(nil, page, snapshot, dst)
}

// readPageWith is readPage through a handle on the file. nil stands for the database's own.
func (db *DB) readPageWith(file dbfile.Reader, page uint32, snapshot uint64, dst []byte) (err error) {
	for {
		db.mu.RLock()
		frame, inLog := db.index.find(page, snapshot)
		table, pageSize := db.table, db.head.PageSize
		if db.fileSwitched {
			file = nil
		}
		db.mu.RUnlock()
		if !inLog {
			return db.readVerified(file, table, page, pageSize, dst)
		}
		// A read fails if a checkpoint moves the frame to the file meanwhile. So its
		// error counts only if a second look still finds the frame in the log.
		if err != nil {
			return err
		}
		if err = db.readFrame(frame, dst); err == nil {
			return nil
		}
	}
}

// readFrame fills dst with the start of a frame's page. It reads by the cached record id,
// and asks for the ids again if the store has moved the entry to another segment.
func (db *DB) readFrame(frame frameRef, dst []byte) error {
	e := frame.entry
	if ids := e.ids.Load(); ids != nil && db.log.ReadPage(e.index, (*ids)[frame.at], dst) == nil {
		return nil
	}
	for {
		ids, err := db.log.FrameIDs(e.index)
		if err != nil {
			return err
		}
		if len(ids) != len(e.pages) {
			return fmt.Errorf("%w: index %d has %d frames, not %d", walstore.ErrCorrupt, e.index, len(ids), len(e.pages))
		}
		old := e.ids.Swap(&ids)
		unmoved := old != nil && (*old)[0] == ids[0]
		if err = db.log.ReadPage(e.index, ids[frame.at], dst); err == nil || unmoved {
			return err
		}
	}
}
