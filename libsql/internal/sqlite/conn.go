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

	"github.com/walstore/walstore/libsql/internal/sqlfunc"
	"github.com/walstore/walstore/libsql/internal/sqltext"
	"github.com/walstore/walstore/libsql/internal/wal"
)

// Conn is a connection. database/sql uses it from one goroutine at a time.
type Conn struct {
	config *Config
	c      *C.ws_conn
	handle cgo.Handle
	// attached starts with the main file. It is empty with the stock WAL.
	attached []*attachment
	// statements holds what must be finalised before the connection can close.
	statements map[*statement]struct{}
	// cached holds the queries that are kept compiled.
	cached   map[string]*Stmt
	checkout checkout

	functions sqlfunc.Set
	// schemas holds the checks of the connection's files, as stored.go explains. ATTACH and
	// DETACH clear schemasListed.
	schemas       []*schemaCheck
	schemasListed bool
	pin           snapshotPin
	// checkedTerm is the leader's term for which the last statement was checked, or 0.
	// needsCheckedTerm is set while that statement runs, if it uses tables.
	checkedTerm      uint64
	needsCheckedTerm bool

	// ctx belongs to the call in progress, and cause is the first error that a callback
	// met during it.
	ctx      context.Context
	cause    error
	stepMode stepMode
	// vetoCommit makes any commit fail. See statement.undo.
	vetoCommit bool
	// closingFiles is set during Close, DETACH and ATTACH, which closes its file if it fails.
	closingFiles bool
	// bad makes the pool discard the connection.
	bad bool
	// needsWAL says that some attached file may not be in WAL mode yet.
	needsWAL bool
	// inTx says that a sql.Tx is open, and autocommit that SQLite has no transaction. Both are
	// set once an error has rolled back a sql.Tx. readOnlyTx says that BeginTx turned on query_only.
	inTx, autocommit, readOnlyTx bool
	// timeout caches the busy timeout. PRAGMA busy_timeout invalidates it.
	timeout       C.int
	timeoutCached bool
	// unconfirmed says that the LeaderCheck has yet to confirm the latest snapshot. term and
	// isWriter are its arguments.
	unconfirmed, isWriter bool
	term                  uint64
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
	c.closingFiles = true
	if code := C.ws_close(c.c); code != codeOK {
		return c.check(code)
	}
	c.functions.Free()
	C.free(unsafe.Pointer(c.c))
	c.c = nil
	c.handle.Delete()
	return c.cause
}

// checkout records what a connection has done since it was taken from the pool.
type checkout struct {
	calls int
	// sawAutocommit says that there was no transaction at some point, so any open one began
	// during this checkout.
	sawAutocommit bool
}

// IsValid implements driver.Validator. It is called as the connection returns to the pool, where
// later callers' writes would silently join a transaction that was left open.
//
// If the checkout began a transaction and made several calls, it was a sql.Conn that has been closed,
// so the transaction is rolled back. A checkout of one call may be db.Exec("BEGIN") on a pool of one
// connection, so its transaction stays open for a later db.Exec("COMMIT").
func (c *Conn) IsValid() bool {
	abandoned := !c.autocommit && c.checkout.sawAutocommit && c.checkout.calls > 1
	if abandoned && !c.bad {
		c.rollBackOrDiscard()
	}
	c.checkout = checkout{}
	return !c.bad
}

// ResetSession implements driver.SessionResetter. Without it database/sql closes
// the connection of a cancelled transaction, and with that a database in memory.
func (c *Conn) ResetSession(context.Context) error { return nil }

// wals yields the connection's view of each attached file that is in WAL mode.
func (c *Conn) wals(yield func(*wal.Conn) bool) {
	for _, a := range c.attached {
		if a.wal != nil && !yield(a.wal) {
			return
		}
	}
}

// check ends a call into SQLite. It gives up any place in the queue for a write lock, and returns
// the call's error, with the Go error that caused it.
func (c *Conn) check(code C.int) error {
	for w := range c.wals {
		w.LeaveLockQueue()
	}
	cause := c.cause
	c.cause = nil
	if code == codeOK || code == codeRow || code == codeDone {
		return nil
	}
	// A cancelled busy handler gives up as if it had timed out.
	mayBeCancelled := code&0xff == codeInterrupt || code&0xff == codeBusy
	if cause == nil && mayBeCancelled && c.ctx.Err() != nil {
		return c.ctx.Err()
	}
	if code == codeCommitHook && cause != nil {
		return withCode(cause)
	}
	if coded, ok := asError(cause); ok && coded.cause != nil {
		cause = coded.cause
	}
	if c.c.db == nil {
		return NewError(int(code), cause)
	}
	return Export(Error{int(code & 0xff), int(code), C.GoString(C.sqlite3_errmsg(c.c.db)), cause})
}

// run runs statements of the driver's own, without the LeaderCheck.
func (c *Conn) run(ctx context.Context, script string) error {
	s := Stmt{conn: c, query: script, internal: true}
	_, err := s.ExecContext(ctx, nil)
	return err
}

// rollBackOrDiscard rolls back the transaction, or else has the pool discard the connection.
func (c *Conn) rollBackOrDiscard() { c.bad = c.run(context.Background(), "ROLLBACK") != nil || c.bad }

var errRolledBack = errors.New("the transaction has ended or was rolled back by an earlier error")

// before readies the connection for a caller's statement.
func (c *Conn) before(ctx context.Context, query string) (err error) {
	switch {
	case !c.autocommit:
		return c.checkStored(ctx, query)
	case c.inTx:
		// An error has rolled back the caller's sql.Tx. In autocommit mode, this statement
		// would commit a piece of what was meant to be atomic.
		return NewError(CodeAbort, errRolledBack)
	case c.needsWAL && !sqltext.MayPrecedeWAL(query):
		err = c.enterWAL(ctx)
	}
	check := c.config.LeaderCheck
	if check != nil && err == nil {
		c.term, err = check.Before(ctx)
	}
	if err == nil {
		err = c.checkStored(ctx, query)
	}
	if check != nil {
		c.unconfirmed, c.isWriter = false, false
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
		c.checkout.calls++ // after a success, the call is counted when the statement runs
		return nil, err
	}
	return s, nil
}

func (c *Conn) prepare(ctx context.Context, query string) (*Stmt, error) {
	query, err := sqltext.Decode(query)
	if err != nil {
		return nil, err
	}
	s := &Stmt{conn: c, query: query}
	err = c.before(ctx, query)
	if err == nil {
		s.first, err = c.compileConfirmed(ctx, query, true)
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
	// Some pragmas take effect when they are compiled, so none is cached.
	if c.config.CachedStatements <= 0 || ctx.Err() != nil || sqltext.StartsWith(query, "PRAGMA") {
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

// BeginTx begins a transaction. All are serializable. One that asks for that level takes the
// write lock at once, so that it cannot fail later on a stale snapshot.
func (c *Conn) BeginTx(ctx context.Context, o driver.TxOptions) (driver.Tx, error) {
	begin := "BEGIN"
	if !o.ReadOnly && (c.config.Immediate || sql.IsolationLevel(o.Isolation) >= sql.LevelSerializable) {
		begin = "BEGIN IMMEDIATE"
	}
	_, err := c.ExecContext(ctx, begin, nil)
	if check := c.config.LeaderCheck; check != nil && check.MayOnlyRead(err) {
		_, err = c.ExecContext(ctx, "BEGIN", nil)
	}
	if err != nil {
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
		var queryOnly [1]driver.Value
		err := c.stmtFor(ctx, "PRAGMA query_only").queryRow(ctx, queryOnly[:])
		c.readOnlyTx = queryOnly[0] != int64(1)
		if err == nil {
			err = c.run(ctx, "PRAGMA query_only=1")
		}
		if err != nil {
			return nil, errors.Join(err, t.Rollback())
		}
	}
	return t, nil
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
