package sqlite

// #include "abi.h"
import "C"

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"runtime/cgo"
	"unsafe"
)

// Conn is a connection. database/sql uses it from one goroutine at a time.
type Conn struct {
	config   *Config
	c        *C.ws_conn
	handle   cgo.Handle
	attached []*attachment
	// statements is what must be finalised before the connection can close.
	statements map[*statement]struct{}
	// cached is the queries that are kept compiled.
	cached map[string]*Stmt
	loan   loan

	// ctx belongs to the call in progress, and cause is the first error that
	// a callback met during it.
	ctx   context.Context
	cause error
	// bad says that a callback panicked.
	bad bool
	// needsWAL says that some attached file may not be in WAL mode yet.
	needsWAL bool
	// inTx says that database/sql takes a transaction to be open, and
	// autocommit that SQLite does not.
	inTx, autocommit, readOnlyTx bool
	// unconfirmed says that the gate has yet to vouch for the latest snapshot.
	unconfirmed bool
	stepping    stepping
	// timeout is the busy timeout. The pragma of that name ends knowing it.
	timeout      C.int
	knowsTimeout bool
	// refused says that the caller gets an error for the statement that is ending,
	// so it must not commit.
	refused bool
	// writer says that the latest transaction took the write lock.
	writer bool
	ticket uint64
}

// Close implements driver.Conn.
func (c *Conn) Close() error {
	if c.c == nil {
		return nil
	}
	for s := range c.statements {
		s.finalize()
	}
	c.ctx = context.Background()
	c.cause = nil
	if code := C.ws_close(c.c); code != codeOK {
		return c.check(code)
	}
	C.free(unsafe.Pointer(c.c))
	c.c = nil
	c.handle.Delete()
	return c.cause
}

// loan is what a connection has done since it left the pool.
type loan struct {
	calls int
	// sawAutocommit says that any open transaction began during the loan.
	sawAutocommit bool
}

// IsValid implements driver.Validator. It is called as the connection returns to
// the pool, where an open transaction would swallow other callers' writes.
//
// A sql.DB borrows a connection for one call, and a transaction that this began
// stays open for a COMMIT by a later call. Only a sql.Conn makes more calls, and
// it is finished with its transaction.
func (c *Conn) IsValid() bool {
	abandoned := !c.autocommit && c.loan.sawAutocommit && c.loan.calls > 1
	if abandoned && !c.bad {
		c.bad = c.run(context.Background(), "ROLLBACK") != nil
	}
	c.loan = loan{}
	return !c.bad
}

// ResetSession implements driver.SessionResetter. Without it database/sql closes
// the connection of a cancelled transaction, and with that a database in memory.
func (c *Conn) ResetSession(context.Context) error { return nil }

// check ends a call into SQLite, and turns its result into an error.
func (c *Conn) check(code C.int) error {
	for _, a := range c.attached {
		if a.wal != nil {
			a.wal.Abandon()
		}
	}
	cause := c.cause
	c.cause = nil
	if code == codeOK || code == codeRow || code == codeDone {
		return nil
	}
	// A cancelled busy handler gives up as if it had timed out.
	if primary := code & 0xff; cause == nil && (primary == codeInterrupt || primary == codeBusy) && c.ctx.Err() != nil {
		return c.ctx.Err()
	}
	if code == codeVetoed && cause != nil {
		return coded(cause)
	}
	err := NewError(int(code), cause)
	if c.c.db != nil {
		err.message = C.GoString(C.sqlite3_errmsg(c.c.db))
	}
	if coded, ok := errors.AsType[*Error](cause); ok && coded.cause != nil {
		err.cause = coded.cause
	}
	return err
}

// run runs statements of our own, past the gate.
func (c *Conn) run(ctx context.Context, script string) error {
	s := Stmt{conn: c, query: script, internal: true}
	_, err := s.ExecContext(ctx, nil)
	return err
}

var errRolledBack = errors.New("the transaction has ended or was rolled back by an earlier error")

// before readies the connection for a caller's statement.
func (c *Conn) before(ctx context.Context, query string) (err error) {
	switch {
	case !c.autocommit:
		return nil
	case c.inTx:
		// Running it would commit half of what the caller meant to be atomic.
		return NewError(codeAbort, errRolledBack)
	case c.needsWAL && !precedesWAL(query):
		err = c.enterWAL(ctx)
	}
	if gate := c.config.Gate; gate != nil && err == nil {
		c.unconfirmed, c.writer = false, false
		c.ticket, err = gate.Enter(ctx)
	}
	return err
}

// Prepare implements driver.Conn.
func (c *Conn) Prepare(query string) (driver.Stmt, error) {
	return c.PrepareContext(context.Background(), query)
}

// PrepareContext compiles the first statement of a query. Later ones may depend
// on its effects, so they are compiled when they run.
func (c *Conn) PrepareContext(ctx context.Context, query string) (driver.Stmt, error) {
	s, err := c.prepare(ctx, query)
	if err != nil {
		c.loan.calls++ // a prepared statement counts when it runs
		return nil, err
	}
	return s, nil
}

func (c *Conn) prepare(ctx context.Context, query string) (*Stmt, error) {
	query, err := readScript(query)
	if err != nil {
		return nil, err
	}
	s := &Stmt{conn: c, query: query}
	err = c.before(ctx, query)
	if err == nil {
		s.first, err = c.compileVouched(ctx, query, true)
	}
	if err != nil {
		return nil, err
	}
	return s, nil
}

// stmtFor returns a Stmt for a query that the caller did not prepare.
func (c *Conn) stmtFor(ctx context.Context, query string) *Stmt {
	if s := c.cached[query]; s != nil {
		return s
	}
	if c.config.CachedStatements <= 0 || ctx.Err() != nil || startsWithPragma(query) {
		return &Stmt{conn: c, query: query}
	}
	s, err := c.prepare(ctx, query)
	if err != nil {
		return &Stmt{conn: c, query: query} // running it reports the error
	}
	for other, evicted := range c.cached {
		if len(c.cached) < c.config.CachedStatements {
			break
		}
		_ = evicted.Close()
		delete(c.cached, other)
	}
	c.cached[query] = s
	return s
}

// ExecContext implements driver.ExecerContext.
func (c *Conn) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	return c.stmtFor(ctx, query).ExecContext(ctx, args)
}

// QueryContext implements driver.QueryerContext.
func (c *Conn) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	return c.stmtFor(ctx, query).QueryContext(ctx, args)
}

// Begin implements driver.Conn.
func (c *Conn) Begin() (driver.Tx, error) { return c.BeginTx(context.Background(), driver.TxOptions{}) }

// BeginTx begins a transaction. All are serializable; asking for that by name
// takes the write lock at once, which rules out a stale snapshot later.
func (c *Conn) BeginTx(ctx context.Context, o driver.TxOptions) (driver.Tx, error) {
	begin := "BEGIN"
	if !o.ReadOnly && (c.config.Immediate || sql.IsolationLevel(o.Isolation) >= sql.LevelSerializable) {
		begin = "BEGIN IMMEDIATE"
	}
	if _, err := c.ExecContext(ctx, begin, nil); err != nil {
		return nil, err
	}
	c.inTx = true
	t := tx{c, ctx}
	if c.config.DeferForeignKeys {
		// SQLite turns this off at the end of each transaction.
		if err := c.run(ctx, "PRAGMA defer_foreign_keys=1"); err != nil {
			return nil, errors.Join(err, t.Rollback())
		}
	}
	if o.ReadOnly {
		was, err := c.queryOnly(ctx)
		c.readOnlyTx = !was
		if err == nil {
			err = c.run(ctx, "PRAGMA query_only=1")
		}
		if err != nil {
			return nil, errors.Join(err, t.Rollback())
		}
	}
	return t, nil
}

func (c *Conn) queryOnly(ctx context.Context) (bool, error) {
	rows, err := c.QueryContext(ctx, "PRAGMA query_only", nil)
	if err != nil {
		return false, err
	}
	value := make([]driver.Value, 1)
	err = errors.Join(rows.Next(value), rows.Close())
	return value[0] == int64(1), err
}

type tx struct {
	conn *Conn
	ctx  context.Context
}

// Commit rolls back if it fails, since database/sql will not try again.
func (t tx) Commit() error {
	// Once begun, a commit is not cancelled: its outcome would be unknown.
	_, err := t.conn.ExecContext(context.WithoutCancel(t.ctx), "COMMIT", nil)
	rollbackErr := t.Rollback()
	if err == nil {
		return rollbackErr
	}
	return err
}

func (t tx) Rollback() (err error) {
	c := t.conn
	if !c.autocommit {
		err = c.run(context.Background(), "ROLLBACK")
	}
	if c.readOnlyTx {
		err = errors.Join(err, c.run(context.Background(), "PRAGMA query_only=0"))
	}
	c.inTx = false
	c.readOnlyTx = false
	c.bad = c.bad || err != nil
	return err
}
