package wal

// The write lock has a queue, and its holder hands it straight to the connection that has
// waited longest. With SQLite's own backoff alone, a busy connection would starve the others.
// A waiter still goes through SQLite's busy handler, whose sleep ends when its turn comes.

import (
	"context"
	"slices"
	"time"
)

// BeginWrite takes the write lock and begins a transaction. After ErrBusy or ErrStale the
// connection keeps its place, until a later call succeeds or it calls LeaveLockQueue.
func (c *Conn) BeginWrite() error {
	if err := c.AwaitCommit(context.Background()); err != nil {
		return err
	}
	db := c.db
	term, err := db.backend.writeTerm()
	if err != nil {
		return err
	}
	db.mu.Lock()
	defer db.mu.Unlock()
	if !c.lock() {
		return ErrBusy
	}
	if !db.admitsWriter() {
		// Keep the lock. removePending wakes c when the pending commits allow a writer.
		c.waiting = true
		return ErrBusy
	}
	if _, id := db.latest(); c.stateID != id {
		// Keep the lock, and skip the next sleep, while SQLite retries on a new snapshot.
		c.waiting = true
		c.signal()
		return ErrStale
	}
	c.waiting, c.writing, c.rolledBack = false, true, false
	c.txn.begin(db, term)
	return nil
}

// EndWrite drops what was not committed, and releases the write lock.
func (c *Conn) EndWrite() {
	c.txn.spilled.Reset()
	c.txn.failure = nil
	if c.writing {
		c.writing = false
		c.unlock()
	}
}

// lock takes the write lock and returns true, or else joins the queue. The caller holds db.mu.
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

// unlock hands the write lock to the first waiter. If c does not hold it, c leaves the queue.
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
	case <-c.wake:
	default:
	}
	db.writer = nil
	db.handoffs++
	if len(db.waiters) > 0 {
		db.writer = db.waiters[0]
		db.waiters = slices.Delete(db.waiters, 0, 1)
		db.writer.signal()
	}
}

// signal ends c's current sleep, or else its next.
func (c *Conn) signal() {
	select {
	case c.wake <- struct{}{}:
	default:
	}
}

// Waiting reports whether the connection has a place in the queue for the write lock.
func (c *Conn) Waiting() bool { return c.waiting }

// LeaveLockQueue gives up that place, or the lock if it has been handed over meanwhile.
func (c *Conn) LeaveLockQueue() {
	if c.waiting {
		c.unlock()
	}
}

// Sleep is the pause of SQLite's busy handler, which counts it as d against the busy
// timeout. It ends early when the write lock is handed to c.
//
// In a replicated database it lasts for as long as the queue makes progress. So a slow network
// causes no timeouts: only the time in which a local writer sits on the lock counts.
func (c *Conn) Sleep(ctx context.Context, d time.Duration) {
	c.sleep(ctx, d, c.db.backend.waitsForPeers())
}

// AwaitLock waits for the write lock, and gives up once the queue has stalled for 5 ms.
func (c *Conn) AwaitLock(ctx context.Context) { c.sleep(ctx, 5*time.Millisecond, true) }

// sleep waits for d, a signal or the end of ctx. With extend it starts again after each
// period in which the lock changed hands, or at whose end a writer waits for other nodes.
func (c *Conn) sleep(ctx context.Context, d time.Duration, extend bool) {
	before, _ := c.db.lockProgress()
	timer := time.NewTimer(d)
	defer timer.Stop()
	for {
		select {
		case <-c.wake:
			return
		case <-ctx.Done():
			return
		case <-timer.C:
		}
		handoffs, awaitsPeers := c.db.lockProgress()
		stalled := handoffs == before && !awaitsPeers
		if stalled || !extend {
			return
		}
		before = handoffs
		if awaitsPeers {
			d = max(d, 50*time.Millisecond)
		}
		timer.Reset(d)
	}
}

// lockProgress returns how often the write lock has been released, and whether a writer is
// waiting for other nodes.
func (db *DB) lockProgress() (handoffs uint64, awaitsPeers bool) {
	db.mu.RLock()
	defer db.mu.RUnlock()
	return db.handoffs, db.backend.waitsForPeers() && (len(db.pending) > 0 || db.remoteWaits.Load() > 0)
}

// BeginRemoteWait notes that c may wait for other nodes until it calls end. If c holds the
// write lock, that time does not count against the busy timeouts of its waiters.
func (c *Conn) BeginRemoteWait() (end func()) {
	if !c.writing {
		return func() {}
	}
	c.db.remoteWaits.Add(1)
	return func() { c.db.remoteWaits.Add(-1) }
}
