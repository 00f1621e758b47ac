package wal

import (
	"context"
	"slices"
	"time"
)

// BeginWrite takes the write lock. After ErrBusy the connection is in line for
// it, until it gets it or calls Abandon.
func (c *Conn) BeginWrite() error {
	if err := c.Settle(context.Background()); err != nil {
		return err
	}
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
	if !db.canBuild() {
		// It keeps its turn, and is woken when the flights allow.
		c.waiting = true
		return ErrBusy
	}
	if _, serial := db.tip(); c.seen != serial {
		// It keeps its turn while SQLite retries on a new snapshot.
		c.waiting = true
		c.signal()
		return ErrStale
	}
	c.waiting, c.writing, c.undone = false, true, false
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
	db.turns++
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
//
// In a replicated database it goes on while the line moves or waits for other nodes,
// so that the busy timeout counts only the time in which a writer sits on the lock.
func (c *Conn) Sleep(ctx context.Context, d time.Duration) {
	c.sleep(ctx, d, c != nil && c.db.Replicator != nil)
}

// AwaitTurn waits in line for the write lock, for as long as the line moves briskly.
func (c *Conn) AwaitTurn(ctx context.Context) {
	const brisk = 5 * time.Millisecond
	c.sleep(ctx, brisk, true)
}

func (c *Conn) sleep(ctx context.Context, d time.Duration, whileMoving bool) {
	var granted chan struct{}
	if c != nil {
		granted = c.granted
	}
	var turns uint64
	if whileMoving {
		turns, _ = c.db.line()
	}
	timer := time.NewTimer(d)
	defer timer.Stop()
	for {
		select {
		case <-granted:
			return
		case <-ctx.Done():
			return
		case <-timer.C:
		}
		if !whileMoving {
			return
		}
		now, excused := c.db.line()
		if now == turns && !excused {
			return
		}
		turns = now
		if excused {
			d = max(d, 50*time.Millisecond)
		}
		timer.Reset(d)
	}
}

// line returns how far the line has moved, and whether it waits for other nodes.
func (db *DB) line() (turns uint64, excused bool) {
	db.mu.RLock()
	defer db.mu.RUnlock()
	return db.turns, db.Replicator != nil && (len(db.flights) > 0 || db.excused.Load() > 0)
}

// Excuse says that until end is called the connection waits for other nodes.
func (c *Conn) Excuse() (end func()) {
	if !c.writing {
		return func() {}
	}
	c.db.excused.Add(1)
	return func() { c.db.excused.Add(-1) }
}

// Abandon leaves the line for the write lock.
func (c *Conn) Abandon() {
	if c.waiting {
		c.unlock()
	}
}

// EndWrite drops what was not committed, and releases the write lock.
func (c *Conn) EndWrite() {
	c.txn.stage.clear()
	c.txn.spoiled = nil
	if c.writing {
		c.writing = false
		c.unlock()
	}
}
