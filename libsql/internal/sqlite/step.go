package sqlite

// #include "screen.h"
import "C"

import (
	"context"
	"database/sql/driver"
	"errors"

	"github.com/walstore/walstore/libsql/internal/wal"
)

// A goroutine that waits inside a callback keeps its thread, and waking that takes
// longer than a small transaction does. So among many writers both waits of a write
// happen here, outside SQLite. A statement that finds the write lock taken is sent
// back with SQLITE_BUSY before it has done anything, and goes on in its turn. A commit returns to
// SQLite while it is still on its way, and to the caller once it has landed.

// stepping is what the callbacks may do during the current step.
type stepping struct {
	maySendBack, mayOwe bool
}

// step runs the statement to its next row or to its end. With gated set, the
// gate vouches for the outcome.
func (s *statement) step(w watch, toEnd, gated bool) (C.ws_result, error) {
	c := s.conn
	if s.vacuums && !c.config.QuotedStrings {
		// It parses the schema anew, which other builds of SQLite let have such strings.
		C.ws_switch(c.c.db, C.WS_DQS_DML, 1)
		defer C.ws_switch(c.c.db, C.WS_DQS_DML, 0)
	}
	only := c.onlyWAL()
	// With a snapshot already open, SQLite would not wait either.
	wouldWait := s.locksFirst && only != nil && !only.Reading() && c.busyTimeout() > 0
	c.ctx = w.ctx
	c.stepping = stepping{maySendBack: wouldWait, mayOwe: only != nil}
	r := C.ws_step(c.c, s.c, (*C.int32_t)(w.cancelled), cBool(toEnd))
	if c.c.sent_back != 0 {
		c.c.sent_back, c.stepping.maySendBack = 0, false
		C.sqlite3_busy_timeout(c.c.db, c.timeout)
		if r.code == codeBusy {
			only.AwaitTurn(w.ctx)
			r = C.ws_step(c.c, s.c, (*C.int32_t)(w.cancelled), cBool(toEnd))
		}
	}
	c.stepping = stepping{}
	c.autocommit = r.autocommit != 0
	err := c.check(r.code)
	if only != nil {
		if failure := only.Settle(w.ctx); failure != nil {
			err = coded(failure)
		}
	}
	if refusal := c.vouch(w.ctx, err, r.columns > 0, gated); refusal != nil {
		s.takeBack()
		return r, refusal
	}
	return r, err
}

// takeBack undoes a statement whose caller gets an error after all. SQLite can do
// that only with its whole transaction, as when it is interrupted.
func (s *statement) takeBack() {
	c := s.conn
	// A reset would commit a write with RETURNING.
	c.refused = true
	_ = c.check(C.sqlite3_reset(s.c))
	c.refused = false
	if !c.autocommit && C.sqlite3_stmt_readonly(s.c) == 0 {
		c.bad = c.run(context.Background(), "ROLLBACK") != nil || c.bad
	}
}

// onlyWAL returns the WAL of a connection that has no other file attached, or nil.
func (c *Conn) onlyWAL() *wal.Conn {
	if len(c.attached) != 1 {
		return nil
	}
	return c.attached[0].wal
}

// locksFirst reports whether a query's first statement, if it writes, takes the
// write lock before it does anything else.
func locksFirst(query string) bool {
	first, _ := cutToken(query)
	return first.is("INSERT") || first.is("UPDATE") || first.is("DELETE") || first.is("REPLACE") || first.is("WITH") || first.is("BEGIN")
}

// sendBack follows a failure to take the write lock. Without a busy handler SQLite
// returns at once, and can resume the statement.
func (c *Conn) sendBack() {
	if c.stepping.maySendBack {
		c.c.sent_back = 1
		C.sqlite3_busy_timeout(c.c.db, 0)
	}
}

// busyTimeout returns the milliseconds that SQLite has been given, or 0 if it does not say.
func (c *Conn) busyTimeout() C.int {
	if c.knowsTimeout {
		return c.timeout
	}
	c.timeout = 0
	query := Stmt{conn: c, query: "PRAGMA busy_timeout", internal: true}
	if rows, err := query.QueryContext(context.Background(), nil); err == nil {
		value := make([]driver.Value, 1)
		c.knowsTimeout = errors.Join(rows.Next(value), rows.Close()) == nil
		milliseconds, _ := value[0].(int64)
		c.timeout = C.int(milliseconds)
	}
	return c.timeout
}

// coded gives an error from the Go side SQLite's code for it.
func coded(err error) error {
	if _, ok := errors.AsType[*Error](err); ok {
		return err
	}
	return NewError(int(codeOf(err)), err)
}
