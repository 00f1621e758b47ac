package sqlite

// #include "abi.h"
import "C"

import (
	"context"
	"database/sql/driver"

	"github.com/walstore/walstore/libsql/internal/wal"
)

// A write waits twice: for the write lock, and for its commit to be durable. A goroutine that
// waits inside a callback from C keeps its thread, and waking that thread takes longer than a
// small transaction does. So when writers contend, step moves both waits outside SQLite.
//
//   - If a statement finds the lock taken before it has done anything, the callback turns off the
//     busy handler. SQLite then returns SQLITE_BUSY at once, with the statement suspended. step
//     waits for the lock, restores the handler, and resumes the statement.
//   - The commit is asynchronous: the callback returns to SQLite while it is still pending, and
//     step waits for the outcome before it returns to the caller.

// stepMode says which of those two the callbacks may do during the current step.
type stepMode struct {
	maySuspend, asyncCommit bool
}

// step runs the statement to its next row, or with toEnd to its end, and confirms the outcome.
func (s *statement) step(call callContext, toEnd, checkLeader bool) (C.ws_result, error) {
	c := s.conn
	if s.isVacuum && !c.config.QuotedStrings {
		// VACUUM runs the schema's SQL again. A file from another build of SQLite may have
		// strings in double quotes there.
		C.ws_db_config(c.c.db, C.WS_DQS_DML, 1)
		defer C.ws_db_config(c.c.db, C.WS_DQS_DML, 0)
	}
	only := c.onlyWAL()
	// SQLite itself waits for the lock only if the transaction has no snapshot yet.
	wouldWait := s.locksFirst && only != nil && !only.Reading() && c.busyTimeout() > 0
	c.ctx = call.ctx
	c.stepMode = stepMode{maySuspend: wouldWait, asyncCommit: only != nil}
	r := C.ws_step(c.c, s.c, (*C.int32_t)(call.cancelled), cBool(toEnd))
	if c.c.suspended != 0 {
		c.c.suspended, c.stepMode.maySuspend = 0, false
		C.sqlite3_busy_timeout(c.c.db, c.timeout)
		if r.code == codeBusy {
			only.AwaitLock(call.ctx)
			r = C.ws_step(c.c, s.c, (*C.int32_t)(call.cancelled), cBool(toEnd))
		}
	}
	c.stepMode = stepMode{}
	c.autocommit = r.autocommit != 0
	err := c.check(r.code)
	if only != nil {
		if failure := only.AwaitCommit(call.ctx); failure != nil {
			err = withCode(failure)
		}
	}
	if failure := c.confirmStep(call.ctx, err, r.columns > 0, checkLeader); failure != nil {
		s.undo()
		return r, failure
	}
	return r, err
}

// undo takes back a statement that ran but could not be confirmed. If it wrote, the whole
// transaction is rolled back, as when SQLite is interrupted.
func (s *statement) undo() {
	c := s.conn
	// Without the veto, resetting a write with RETURNING would commit it.
	c.vetoCommit = true
	_ = c.check(C.sqlite3_reset(s.c))
	c.vetoCommit = false
	if !c.autocommit && C.sqlite3_stmt_readonly(s.c) == 0 {
		c.rollBackOrDiscard()
	}
}

// onlyWAL returns the WAL of a connection that has no other file attached, or nil.
func (c *Conn) onlyWAL() *wal.Conn {
	if len(c.attached) != 1 {
		return nil
	}
	return c.attached[0].wal
}

// suspend is called when the write lock is taken. If the step allows, it makes SQLite return
// without calling the busy handler, and ws_step then leaves the statement ready to resume.
func (c *Conn) suspend() {
	if c.stepMode.maySuspend {
		c.c.suspended = 1
		C.sqlite3_busy_timeout(c.c.db, 0)
	}
}

// busyTimeout returns the connection's busy timeout in milliseconds, or 0 if it cannot be read.
func (c *Conn) busyTimeout() C.int {
	if !c.timeoutCached {
		var row [1]driver.Value
		err := (&Stmt{conn: c, query: "PRAGMA busy_timeout", internal: true}).queryRow(context.Background(), row[:])
		milliseconds, _ := row[0].(int64)
		c.timeout, c.timeoutCached = C.int(milliseconds), err == nil
	}
	return c.timeout
}
