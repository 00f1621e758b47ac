package sqlite

// #include "abi.h"
import "C"

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/libsql/internal/sqltext"
)

// statement is one compiled SQL statement.
type statement struct {
	conn *Conn
	c    *C.sqlite3_stmt
	// rest is the query after it, or empty if that has no statement.
	rest string
	// names holds each parameter's name without its prefix, if it has one.
	names []string
	// busy says that its rows are being read.
	busy bool
	// locksFirst says that, if it writes, it takes the write lock before it does anything
	// else. Only such a statement can be suspended while it waits for that lock.
	locksFirst bool
	isVacuum   bool
	// changesSchemas says that it is ATTACH or DETACH.
	changesSchemas bool
	// usesTables and definition are only set in a replicated database. See stepChecked.
	usesTables bool
	definition sqltext.Definition
}

// compile compiles the first statement of a query, or returns nil if it has none.
func (c *Conn) compile(ctx context.Context, query string) (*statement, error) {
	query = sqltext.SkipBlank(query)
	if query == "" {
		return nil, nil
	}
	query, err := sqltext.CheckAttach(query, c.checkAttach)
	if err != nil {
		return nil, err
	}
	if len(query) > 4096 && query[len(query)-1] != 0 {
		// SQLite copies text that does not end in NUL. It would copy the rest of a long script
		// for each of its statements.
		query += "\x00"
	}
	c.ctx = ctx
	r := C.ws_prepare(c.c.db, (*C.char)(unsafe.Pointer(unsafe.StringData(query))), C.int(min(len(query), 1<<31-1)))
	if err := c.check(r.code); err != nil {
		return nil, err
	}
	if r.stmt == nil {
		return nil, fmt.Errorf("%w: the SQL has a NUL byte", walstore.ErrInvalid)
	}
	if err := sqltext.RefuseRepeatedTarget(query[:r.used]); err != nil {
		C.sqlite3_finalize(r.stmt)
		return nil, err
	}
	s := &statement{conn: c, c: r.stmt, rest: sqltext.SkipBlank(query[r.used:]), names: make([]string, r.parameters)}
	s.locksFirst = sqltext.StartsWith(query, "INSERT", "UPDATE", "DELETE", "REPLACE", "WITH", "BEGIN")
	s.isVacuum = sqltext.StartsWith(query, "VACUUM")
	s.changesSchemas = sqltext.StartsWith(query, "ATTACH", "DETACH")
	if c.config.Cluster != nil {
		s.usesTables = sqltext.StartsWith(query, "SELECT", "VALUES", "WITH", "INSERT", "UPDATE", "DELETE", "REPLACE", "CREATE", "ALTER", "REINDEX")
		s.definition = sqltext.ParseDefinition(query[:r.used])
	}
	for i := range s.names {
		if name := C.GoString(C.sqlite3_bind_parameter_name(s.c, C.int(i+1))); name != "" && name[0] != '?' {
			s.names[i] = name[1:]
		}
	}
	c.statements[s] = struct{}{}
	return s, nil
}

func (s *statement) finalize() {
	C.sqlite3_finalize(s.c)
	delete(s.conn.statements, s)
	s.c = nil
}

// arguments hands out a call's arguments to the statements of its query.
type arguments struct {
	all []driver.NamedValue
	// next is the position at which to look for the next argument without a name.
	next int
}

func (a *arguments) named(name string) (driver.Value, bool) {
	for i := 0; name != "" && i < len(a.all); i++ {
		if a.all[i].Name == name {
			return a.all[i].Value, true
		}
	}
	return nil, false
}

func (a *arguments) positional() (driver.Value, bool) {
	for ; a.next < len(a.all); a.next++ {
		if arg := &a.all[a.next]; arg.Name == "" {
			a.next++
			return arg.Value, true
		}
	}
	return nil, false
}

// bind gives each parameter the argument of its name, or else the next one.
func (s *statement) bind(args *arguments) error {
	base, numbered := args.next, 0
	for i, name := range s.names {
		value, ok := args.named(name)
		// $2 is the second argument, wherever it stands in the statement.
		if n := number(name); !ok && n > 0 && base+n <= len(args.all) {
			value = args.all[base+n-1].Value
			ok = true
			numbered = max(numbered, base+n)
		} else if !ok && n == 0 {
			value, ok = args.positional()
		}
		if !ok {
			return fmt.Errorf("%w: no argument for parameter %d %s", walstore.ErrInvalid, i+1, name)
		}
		if err := s.bindValue(C.int(i+1), value); err != nil {
			return err
		}
	}
	args.next = max(args.next, numbered)
	if s.rest == "" {
		if _, extra := args.positional(); extra {
			return fmt.Errorf("%w: %d arguments are too many", walstore.ErrInvalid, len(args.all))
		}
	}
	return nil
}

// number returns the value of a name that is a small number, and otherwise 0.
func number(name string) (n int) {
	for _, digit := range []byte(name) {
		if digit < '0' || digit > '9' || n > 1<<20 {
			return 0
		}
		n = 10*n + int(digit-'0')
	}
	return n
}

func (s *statement) bindValue(index C.int, value driver.Value) error {
	var code C.int
	switch v := value.(type) {
	case nil:
		code = C.sqlite3_bind_null(s.c, index)
	case int64:
		code = C.sqlite3_bind_int64(s.c, index, C.int64_t(v))
	case bool:
		code = C.sqlite3_bind_int64(s.c, index, C.int64_t(cBool(v)))
	case float64:
		code = C.sqlite3_bind_double(s.c, index, C.double(v))
	case string:
		code = C.ws_bind_bytes(s.c, index, unsafe.Pointer(unsafe.StringData(v)), C.uint64_t(len(v)), 1)
	case time.Time:
		return s.bindValue(index, s.conn.config.Times.Encode(v))
	case []byte:
		if v == nil {
			return s.bindValue(index, nil)
		}
		code = C.ws_bind_bytes(s.c, index, unsafe.Pointer(unsafe.SliceData(v)), C.uint64_t(len(v)), 0)
	default:
		return fmt.Errorf("%w: argument of type %T", walstore.ErrInvalid, value)
	}
	return codeError(code)
}

// callContext is the context of a call, and a flag that is set when that ends. SQLite's progress
// handler polls the flag. Unlike sqlite3_interrupt, that cannot be missed or hit another statement.
type callContext struct {
	ctx       context.Context
	cancelled *int32
	stop      func() bool
}

func newCallContext(ctx context.Context) callContext {
	if ctx.Done() == nil {
		return callContext{ctx: ctx}
	}
	flag := new(int32)
	return callContext{ctx, flag, context.AfterFunc(ctx, func() { atomic.StoreInt32(flag, 1) })}
}

func (call callContext) end() {
	if call.stop != nil {
		call.stop()
	}
}

// Stmt is a query of any number of statements.
type Stmt struct {
	conn  *Conn
	query string
	// first is kept compiled, if the query was prepared.
	first *statement
	// internal says that the query is the driver's own, so it skips Conn.before and the LeaderCheck.
	internal bool
}

// NumInput returns -1: arguments are counted as they are bound.
func (s *Stmt) NumInput() int { return -1 }

// Close implements driver.Stmt.
func (s *Stmt) Close() error {
	if first := s.first; first != nil && !first.busy {
		first.finalize()
	}
	s.first = nil
	return nil
}

// release ends one use of a statement.
func (s *Stmt) release(st *statement) {
	st.busy = false
	if st != s.first {
		st.finalize()
	}
}

// run runs all statements of the query but the last to their end. It runs the last to its first
// row, or with toEnd to its end, and returns it. The caller must release it, unless it is nil.
func (s *Stmt) run(call callContext, all []driver.NamedValue, toEnd bool) (st *statement, r C.ws_result, err error) {
	c, args := s.conn, arguments{all: all}
	if !s.internal {
		c.checkout.calls++
	}
	script, err := sqltext.Decode(s.query)
	if err != nil {
		return nil, r, err
	}
	if !c.autocommit && call.ctx.Err() != nil && sqltext.IsRollback(script) {
		// Callers often roll back with the very context whose end made them give up.
		call = callContext{ctx: context.WithoutCancel(call.ctx)}
	}
	defer func(outside bool) {
		// A transaction that a failed script began would otherwise stay open
		// in the pool, where other callers' writes would join it.
		if err != nil && outside && !c.autocommit {
			c.rollBackOrDiscard()
		}
	}(c.autocommit)
	for query, reuse := script, s.first != nil && !s.first.busy; ; query, reuse = st.rest, false {
		if err = call.ctx.Err(); err == nil && !s.internal {
			err = c.before(call.ctx, query)
		}
		st = s.first
		c.checkout.sawAutocommit = c.checkout.sawAutocommit || c.autocommit
		if err == nil && !reuse {
			st, err = c.compileConfirmed(call.ctx, query, !s.internal)
		}
		if err != nil || st == nil {
			return nil, r, err
		}
		runsToEnd := toEnd || st.rest != ""
		c.closingFiles = st.changesSchemas
		if err = st.bind(&args); err == nil && s.internal {
			r, err = st.step(call, runsToEnd, false)
		} else if err == nil {
			r, err = st.stepChecked(call, runsToEnd)
		}
		if st.changesSchemas {
			c.schemasListed, c.closingFiles = false, false
		}
		if err == nil && st.rest == "" {
			return st, r, nil
		}
		s.release(st)
		if err != nil {
			return nil, r, err
		}
	}
}

// ExecContext implements driver.StmtExecContext.
func (s *Stmt) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	call := newCallContext(ctx)
	defer call.end()
	st, r, err := s.run(call, args, true)
	if err != nil {
		return nil, err
	}
	if st != nil {
		s.release(st)
	}
	return s.conn.newResult(int64(r.last_id), int64(r.changes)), nil
}

// QueryContext returns the rows of the query's last statement.
func (s *Stmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	call := newCallContext(ctx)
	st, r, err := s.run(call, args, false)
	if err != nil {
		call.end()
		return nil, err
	}
	if st != nil {
		st.busy = true
	}
	return &rows{stmt: s, st: st, call: call, onRow: r.code == codeRow, unread: true, row: make([]C.ws_column, r.columns)}, nil
}

// queryRow runs the query without arguments, and reads its first row.
func (s *Stmt) queryRow(ctx context.Context, row []driver.Value) error {
	rows, err := s.QueryContext(ctx, nil)
	if err != nil {
		return err
	}
	return errors.Join(rows.Next(row), rows.Close())
}

// Exec implements driver.Stmt.
func (s *Stmt) Exec(args []driver.Value) (driver.Result, error) {
	return s.ExecContext(context.Background(), unnamed(args))
}

// Query implements driver.Stmt.
func (s *Stmt) Query(args []driver.Value) (driver.Rows, error) {
	return s.QueryContext(context.Background(), unnamed(args))
}

func unnamed(values []driver.Value) (args []driver.NamedValue) {
	for i, v := range values {
		args = append(args, driver.NamedValue{Ordinal: i + 1, Value: v})
	}
	return args
}
