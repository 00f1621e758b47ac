package wal

import (
	"context"
	"math"
	"slices"
	"time"
)

// Conn is one connection's view of a DB. It is used by one goroutine at a time.
type Conn struct {
	db *DB
	// reading, snapshot and needsLog are written under db.mu. needsLog says
	// that there were frames when the snapshot began.
	reading, needsLog bool
	snapshot, epoch   uint64
	pageCount         uint32
	// begun is false until the first snapshot.
	begun bool

	writing bool
	txn     txn
	// granted has a token when the write lock is handed to this connection.
	granted chan struct{}
	waiting bool
	// report is for SQLite's WAL hook: the pending frames after a commit.
	report int
}

// Connect adds a connection. The first takes the file as it now is, since it may
// have been written without a WAL; rewritten says that it surely was.
func (db *DB) Connect(rewritten bool) (*Conn, error) {
	db.checkpointing.Lock()
	defer db.checkpointing.Unlock()
	if !db.InUse() && db.Replicator == nil {
		if err := db.adoptFile(rewritten); err != nil {
			return nil, err
		}
	}
	c := &Conn{db: db, granted: make(chan struct{}, 1)}
	db.mu.Lock()
	defer db.mu.Unlock()
	db.conns[c] = struct{}{}
	return c, nil
}

// Close removes the connection. The last one applies all frames, because SQLite
// may be about to leave WAL mode.
func (c *Conn) Close() error {
	c.EndRead()
	c.Abandon()
	db := c.db
	db.mu.Lock()
	delete(db.conns, c)
	last := len(db.conns) == 0 && db.Replicator == nil
	db.mu.Unlock()
	if last {
		return db.CheckpointNow()
	}
	return nil
}

// BeginRead takes a snapshot, and reports whether it differs from the last one.
func (c *Conn) BeginRead() (changed bool, err error) {
	db := c.db
	db.mu.Lock()
	defer db.mu.Unlock()
	if db.broken != nil {
		return true, db.broken
	}
	changed = !c.begun || c.snapshot != db.head.index || c.epoch != db.epoch
	c.begun, c.reading, c.needsLog = true, true, db.index.frames > 0
	c.snapshot, c.epoch, c.pageCount = db.head.index, db.epoch, db.head.PageCount
	return changed, nil
}

// EndRead ends the snapshot, and any write on it.
func (c *Conn) EndRead() {
	c.EndWrite()
	if c.reading {
		c.db.mu.Lock()
		c.reading = false
		c.db.mu.Unlock()
	}
}

// PageCount returns the size of the database in the snapshot.
func (c *Conn) PageCount() uint32 { return c.pageCount }

// Writing reports whether the connection holds the write lock.
func (c *Conn) Writing() bool { return c.writing }

// Has reports whether a page must be read with Read rather than from the file.
// In a replicated database all must, since a restore can replace the file.
func (c *Conn) Has(page uint32) bool {
	db := c.db
	if _, own := c.txn.index.find(page, math.MaxUint64); own || db.Replicator != nil {
		return true
	}
	if !c.needsLog {
		return false
	}
	db.mu.RLock()
	defer db.mu.RUnlock()
	_, ok := db.index.find(page, c.snapshot)
	return ok
}

// Read reads the start of a page.
func (c *Conn) Read(page uint32, dst []byte) error {
	db := c.db
	if v, own := c.txn.index.find(page, math.MaxUint64); own {
		return c.txn.read(db, v, dst)
	}
	if db.Replicator != nil {
		db.restoring.RLock()
		defer db.restoring.RUnlock()
		if c.epoch != db.epoch {
			return ErrStale
		}
	}
	return db.readPage(page, c.snapshot, dst)
}

// BeginWrite takes the write lock. After ErrBusy the connection is in line for
// it, until it gets it or calls Abandon.
func (c *Conn) BeginWrite() error {
	db := c.db
	var term uint64
	if db.Replicator != nil {
		var err error
		if term, err = db.Replicator.Term(); err != nil {
			return err
		}
	}
	db.mu.Lock()
	defer db.mu.Unlock()
	if !c.lock() {
		return ErrBusy
	}
	if c.snapshot != db.head.index || c.epoch != db.epoch {
		// It keeps its turn while SQLite retries on a new snapshot.
		c.waiting = true
		c.signal()
		return ErrStale
	}
	c.waiting, c.writing = false, true
	c.txn.begin(db, term)
	return nil
}

// lock takes the write lock, or else joins the line. The caller holds db.mu.
func (c *Conn) lock() bool {
	db := c.db
	if db.writer == nil {
		db.writer = c
	}
	if db.writer != c && !c.waiting {
		db.waiters = append(db.waiters, c)
	}
	c.waiting = db.writer != c
	return db.writer == c
}

// unlock hands the write lock to the connection that has waited longest. SQLite's
// own backoff would let a busy connection starve the others.
func (c *Conn) unlock() {
	db := c.db
	db.mu.Lock()
	defer db.mu.Unlock()
	c.waiting = false
	if db.writer != c {
		db.waiters = slices.DeleteFunc(db.waiters, func(other *Conn) bool { return other == c })
		return
	}
	select {
	case <-c.granted:
	default:
	}
	db.writer = nil
	if len(db.waiters) > 0 {
		db.writer = db.waiters[0]
		db.waiters = slices.Delete(db.waiters, 0, 1)
		db.writer.signal()
	}
}

func (c *Conn) signal() {
	select {
	case c.granted <- struct{}{}:
	default:
	}
}

// Waiting reports whether the connection is in line for the write lock.
func (c *Conn) Waiting() bool { return c.waiting }

// Sleep is the pause of a busy handler. It ends early when the write lock comes.
// c may be nil.
func (c *Conn) Sleep(ctx context.Context, d time.Duration) {
	var granted chan struct{}
	if c != nil {
		granted = c.granted
	}
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-granted:
	case <-timer.C:
	case <-ctx.Done():
	}
}

// Abandon leaves the line for the write lock.
func (c *Conn) Abandon() {
	if c.waiting {
		c.unlock()
	}
}

// EndWrite drops what was not committed, and releases the write lock.
func (c *Conn) EndWrite() {
	if c.writing {
		c.txn.discard(c.db)
		c.writing = false
		c.unlock()
	}
}

// Report returns the number of pending frames if the connection has committed
// since the last call, and otherwise 0.
func (c *Conn) Report() (frames int) {
	frames, c.report = c.report, 0
	return frames
}

// Refuse makes every later snapshot fail with err.
func (c *Conn) Refuse(err error) {
	c.db.mu.Lock()
	defer c.db.mu.Unlock()
	c.db.broken = err
}
