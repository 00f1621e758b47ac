package wal

import "github.com/walstore/walstore/internal/dbfile"

// Conn is one connection's view of a DB. It is used by one goroutine at a time.
type Conn struct {
	db *DB
	// file is the handle that the connection reads the file with, or nil for the database's.
	file dbfile.Reader

	// Checkpoints look at these four, so they are written under db.mu. reading says that
	// there is a snapshot, and needsLog that it may see frames. expired says that a raft
	// snapshot has replaced the database since it began.
	reading, needsLog, expired bool
	snapshot                   uint64

	pageCount uint32
	// stateID names the state that SQLite's page cache holds, once hasStateID is set.
	stateID    uint64
	hasStateID bool
	// dependency is the last pending commit whose pages the connection can see, or nil.
	// rolledBack says that the transaction which saw them was rolled back.
	dependency *pendingCommit
	rolledBack bool

	// writing says that txn is open. waiting says that the connection is queued for the
	// write lock, or was handed it and has yet to begin. wake ends its sleep.
	writing, waiting bool
	wake             chan struct{}
	txn              txn
	// unawaited is an asynchronous commit whose outcome AwaitCommit has yet to return.
	unawaited *pendingCommit
	// hookFrames is the result of the next TakeHookFrames.
	hookFrames int
	// history is that of the snapshot, in a connection from OpenReader.
	history historyRecord
}

// Connect adds a connection. rewritten says that SQLite may have written the file
// directly, outside WAL mode, since the last call.
func (db *DB) Connect(rewritten bool) (*Conn, error) { return db.backend.connect(rewritten) }

func (db *DB) newConn() *Conn {
	c := &Conn{db: db, wake: make(chan struct{}, 1)}
	db.mu.Lock()
	defer db.mu.Unlock()
	db.conns[c] = struct{}{}
	return c
}

// Close ends the connection's transaction, and removes the connection.
func (c *Conn) Close() error {
	c.EndRead()
	c.LeaveLockQueue()
	db := c.db
	db.mu.Lock()
	delete(db.conns, c)
	last := len(db.conns) == 0
	db.mu.Unlock()
	if last {
		return db.backend.idle()
	}
	return nil
}

// PageCount returns the size of the database in the snapshot.
func (c *Conn) PageCount() uint32 { return c.pageCount }

// SnapshotIndex returns the log index of the last published transaction in the snapshot.
func (c *Conn) SnapshotIndex() uint64 { return c.snapshot }

// Reading reports whether the connection has a snapshot.
func (c *Conn) Reading() bool { return c.reading }

// Writing reports whether the connection has a write transaction.
func (c *Conn) Writing() bool { return c.writing }

// TakeHookFrames returns the argument for SQLite's WAL hook, which starts automatic
// checkpoints: the frame count after the connection's last commit, or 0 if it has not
// committed since the previous call.
func (c *Conn) TakeHookFrames() (frames int) {
	frames, c.hookFrames = c.hookFrames, 0
	return frames
}
