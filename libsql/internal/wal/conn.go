package wal

import (
	"context"
	"slices"
)

// Conn is one connection's view of a DB. It is used by one goroutine at a time.
type Conn struct {
	db *DB
	// reading, snapshot and needsLog are written under db.mu. needsLog says
	// that there were frames when the snapshot began.
	reading, needsLog bool
	snapshot, epoch   uint64
	pageCount         uint32
	// begun is false until the first snapshot, and seen is the serial of the latest.
	begun bool
	seen  uint64
	// basis is the flight that the snapshot reaches to, or nil. Only a connection
	// that was given the write lock gets one. undone says that it then rolled back.
	basis  *flight
	undone bool

	writing bool
	txn     txn
	debt    debt
	// granted has a token when the write lock is handed to this connection.
	granted chan struct{}
	waiting bool
	// report is for SQLite's WAL hook: the pending frames after a commit.
	report int
}

// Connect adds a connection. The first takes the file as it now is, since it may
// have been written without a WAL; rewritten says that it surely was.
func (db *DB) Connect(rewritten bool) (*Conn, error) {
	// Raft's state machine connects too, and must not wait for a checkpoint that waits for it.
	if db.Replicator == nil {
		db.checkpointing.Lock()
		defer db.checkpointing.Unlock()
	}
	if db.Replicator == nil && !db.InUse() {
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
	if err := c.Settle(context.Background()); err != nil {
		return true, err
	}
	db := c.db
	db.mu.Lock()
	defer db.mu.Unlock()
	if db.broken != nil {
		return true, db.broken
	}
	h, serial := db.head, db.serial
	c.basis, c.undone = nil, false
	if db.writer == c && db.canBuild() {
		h, serial = db.tip()
		c.basis = db.lastFlight()
	}
	changed = !c.begun || c.seen != serial
	c.begun, c.reading = true, true
	c.needsLog = db.index.frames > 0 || c.basis != nil
	c.snapshot, c.epoch = db.head.index, db.epoch
	c.seen, c.pageCount = serial, h.PageCount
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

// Reading reports whether the connection has a snapshot.
func (c *Conn) Reading() bool { return c.reading }

// Writing reports whether the connection holds the write lock.
func (c *Conn) Writing() bool { return c.writing }

// Has reports whether a page must be read with Read rather than from the file.
// In a replicated database all must, since a restore can replace the file.
func (c *Conn) Has(page uint32) bool {
	db := c.db
	if c.txn.stage.has(page) || db.Replicator != nil {
		return true
	}
	if !c.needsLog {
		return false
	}
	db.mu.RLock()
	defer db.mu.RUnlock()
	inFlight, snapshot, err := c.lookAhead(page)
	_, inLog := db.index.find(page, snapshot)
	return inLog || inFlight != nil || err != nil
}

// Read reads the start of a page.
func (c *Conn) Read(page uint32, dst []byte) error {
	db := c.db
	if c.txn.stage.has(page) {
		return c.txn.stage.get(page, dst)
	}
	if db.Replicator != nil {
		db.restoring.RLock()
		defer db.restoring.RUnlock()
		if c.epoch != db.epoch {
			return ErrStale
		}
	}
	if c.basis == nil {
		return db.readPage(page, c.snapshot, dst)
	}
	db.mu.RLock()
	inFlight, snapshot, err := c.lookAhead(page)
	copy(dst, inFlight)
	db.mu.RUnlock()
	if inFlight != nil || err != nil {
		return err
	}
	return db.readPage(page, snapshot, dst)
}

// lookAhead returns a page from the flights up to the basis, or else the snapshot in
// which to look for it. That moves on as they land, and c.snapshot keeps checkpoints
// behind it. The caller holds db.mu.
func (c *Conn) lookAhead(page uint32) (inFlight []byte, snapshot uint64, err error) {
	db, basis := c.db, c.basis
	switch {
	case basis == nil:
		return nil, c.snapshot, nil
	case basis.landed || basis.refusal != nil:
		return nil, basis.head.index, basis.refusal
	}
	for at := slices.Index(db.flights, basis); at >= 0 && inFlight == nil; at-- {
		inFlight = db.flights[at].page(page)
	}
	return inFlight, db.head.index, nil
}

// Vouch follows each statement, and returns nil once what the statement tells its
// caller is durable. One that reveals no data need not wait while its transaction
// goes on, or if that was rolled back.
func (c *Conn) Vouch(ctx context.Context, reveals bool) error {
	basis := c.basis
	if !c.reading {
		c.basis = nil
	}
	// Going back to a savepoint does not end the transaction.
	c.undone = c.undone && !c.writing
	if !reveals && (c.writing || c.undone) {
		return nil
	}
	return basis.wait(ctx)
}

// Deferred returns what waits as Vouch does, for a result that is read later. It
// returns nil if there is nothing to wait for.
func (c *Conn) Deferred() func(context.Context) error {
	if c.basis == nil {
		return nil
	}
	return c.basis.wait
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
