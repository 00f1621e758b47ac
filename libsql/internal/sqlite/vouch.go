//go:build cgo

package sqlite

import (
	"cmp"
	"context"
	"errors"
)

// A writer may run on commits that are not durable yet, and a replica on a snapshot
// that is not the latest. No caller may learn of data before both are settled.

// vouch follows each step, with its error. It returns why the caller must not be
// given that outcome. With gated set, the gate has a say.
func (c *Conn) vouch(ctx context.Context, outcome error, hasRows, gated bool) (refusal error) {
	reveals := hasRows
	if outcome != nil {
		reveals = tellsOfData(outcome)
	}
	if gated && (outcome == nil || reveals) {
		refusal = c.confirm(ctx, reveals)
	}
	for _, a := range c.attached {
		if a.wal == nil {
			continue
		}
		if err := a.wal.Vouch(ctx, reveals); refusal == nil && (outcome == nil || reveals) {
			refusal = err
		}
	}
	if refusal != nil && !errors.Is(refusal, ctx.Err()) {
		return coded(refusal)
	}
	return refusal
}

// compileVouched is compile, whose errors tell of the schema, as "no such table" does.
func (c *Conn) compileVouched(ctx context.Context, query string, gated bool) (*statement, error) {
	s, err := c.compile(ctx, query)
	if gated && tellsOfData(err) {
		c.unconfirmed = true
		err = cmp.Or(c.confirm(ctx, true), err)
	}
	return s, err
}

// tellsOfData reports whether an error comes from the rows that a statement met, as a
// violated constraint or an overflow does.
func tellsOfData(err error) bool {
	const codeGeneric, codeMismatch = 1, 20
	coded, ok := errors.AsType[*Error](err)
	return ok && coded.cause == nil && (coded.Code == codeConstraint || coded.Code == codeGeneric || coded.Code == codeMismatch)
}

// confirm has the gate vouch for the snapshot. Within a write that is left to
// the commit, unless the statement reveals data to the caller.
func (c *Conn) confirm(ctx context.Context, reveals bool) error {
	if c.config.Gate == nil || !c.unconfirmed {
		return nil
	}
	if w := c.attached[0].wal; w != nil {
		if w.Writing() && !reveals {
			return nil
		}
		defer w.Excuse()()
	}
	err := c.config.Gate.Confirm(ctx, c.ticket, c.writer)
	c.unconfirmed = err != nil && !c.autocommit
	return err
}

// result tells of data too, but only if it is asked.
type result struct {
	lastID, changes int64
	waits           []func(context.Context) error
}

func (c *Conn) newResult(lastID, changes int64) result {
	r := result{lastID: lastID, changes: changes}
	for _, a := range c.attached {
		if a.wal == nil {
			continue
		}
		if wait := a.wal.Deferred(); wait != nil {
			r.waits = append(r.waits, wait)
		}
	}
	return r
}

func (r result) LastInsertId() (int64, error) { return r.vouched(r.lastID) }
func (r result) RowsAffected() (int64, error) { return r.vouched(r.changes) }

func (r result) vouched(n int64) (int64, error) {
	for _, wait := range r.waits {
		if err := wait(context.Background()); err != nil {
			return 0, err
		}
	}
	return n, nil
}
