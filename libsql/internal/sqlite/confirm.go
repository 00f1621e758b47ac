//go:build cgo

package sqlite

// A statement can run on data that the caller must not be told about yet, for two reasons.
// A writer may see commits that are not durable, as pending.go in package wal explains. And a
// node of a replicated database may have lost its leadership, so that its snapshot is stale.
//
// So each step of a statement is confirmed before its outcome is returned: the driver waits for
// the commit that the transaction depends on, and has the LeaderCheck confirm the snapshot. Inside
// a write transaction, a step that exposes no data is spared both waits. The commit covers them.

import (
	"cmp"
	"context"
	"errors"
)

// confirmStep is called after each step, with the step's error as outcome. If it returns an
// error, the caller must get that instead. checkLeader is false for the driver's own statements.
func (c *Conn) confirmStep(ctx context.Context, outcome error, hasRows, checkLeader bool) (err error) {
	exposesData := hasRows
	if outcome != nil {
		exposesData = errorExposesData(outcome)
	}
	// Any other error is true whatever becomes of the data, and is returned as it is.
	needsConfirming := outcome == nil || exposesData
	if checkLeader && needsConfirming {
		err = c.confirmLeader(ctx, exposesData)
	}
	for w := range c.wals {
		if failure := w.AwaitDependency(ctx, exposesData); err == nil && needsConfirming {
			err = failure
		}
	}
	if err != nil && !errors.Is(err, ctx.Err()) {
		return withCode(err)
	}
	return err
}

// compileConfirmed is compile, except that it confirms an error such as "no such table", which
// exposes the schema.
func (c *Conn) compileConfirmed(ctx context.Context, query string, checkLeader bool) (*statement, error) {
	s, err := c.compile(ctx, query)
	if checkLeader && errorExposesData(err) {
		c.unconfirmed = true
		err = cmp.Or(c.confirmLeader(ctx, true), err)
	}
	return s, err
}

// errorExposesData reports whether an error can depend on the rows or the schema that a statement
// saw, as a violated constraint or an integer overflow does.
func errorExposesData(err error) bool {
	coded, ok := asError(err)
	return ok && coded.cause == nil && (coded.Code == codeConstraint || coded.Code == codeGeneric || coded.Code == codeMismatch)
}

// confirmLeader has the LeaderCheck confirm the latest snapshot, unless that has been done.
func (c *Conn) confirmLeader(ctx context.Context, exposesData bool) error {
	if c.config.LeaderCheck == nil || !c.unconfirmed {
		return nil
	}
	if w := c.attached[0].wal; w != nil {
		if w.Writing() && !exposesData {
			return nil
		}
		defer w.BeginRemoteWait()()
	}
	err := c.config.LeaderCheck.Confirm(ctx, c.term, c.isWriter)
	c.unconfirmed = err != nil && !c.autocommit
	return err
}

// result is a driver.Result. Its numbers expose data, but most callers never ask for them. So the
// wait for the transaction's dependencies is put off until one does.
type result struct {
	lastID, changes int64
	waits           []func(context.Context) error
}

func (c *Conn) newResult(lastID, changes int64) result {
	r := result{lastID: lastID, changes: changes}
	for w := range c.wals {
		if wait := w.DependencyWaiter(); wait != nil {
			r.waits = append(r.waits, wait)
		}
	}
	return r
}

func (r result) LastInsertId() (int64, error) { return r.confirmed(r.lastID) }
func (r result) RowsAffected() (int64, error) { return r.confirmed(r.changes) }

func (r result) confirmed(n int64) (int64, error) {
	for _, wait := range r.waits {
		if err := wait(context.Background()); err != nil {
			return 0, err
		}
	}
	return n, nil
}
