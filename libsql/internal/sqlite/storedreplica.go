package sqlite

// A node that does not lead gets its pages from a leader that may have other functions, and cannot
// rebuild anything. So it checks the very snapshot that a statement will read:
//
//  1. It takes the snapshot with a statement of its own, which also reads the schema's version,
//     and holds that open until the caller's statement has begun.
//  2. If that version of the schema has no dependent table, nothing more is needed.
//  3. Otherwise it needs a proof for the snapshot, and scans the tables if it has none. A proof
//     outlasts its snapshot only if the leader has said that it has the same functions.
//
// A node of an earlier release checks nothing. So while one is a member, the leader stores no
// result that differs from that node's, and creates no index or column that could.

// #include "abi.h"
import "C"

import (
	"context"
	"errors"
	"fmt"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/libsql/internal/sqltext"
)

// Cluster tells the connections of a replicated database about its nodes.
type Cluster interface {
	// Term returns the node's current term, which is at least that of every entry it has applied.
	Term() uint64
	// LeadingTerm returns the term in which the node leads and has applied all earlier entries, or 0.
	LeadingTerm() uint64
	// SameFunctionsTerm returns a term whose leader has this node's functions, and is the only
	// node to write after index until that term ends. It returns 0 if it knows of none.
	SameFunctionsTerm(index uint64) uint64
	// EarlierMembers returns the members that run release cbf61de or ec44ee6, or have never answered.
	EarlierMembers(ctx context.Context) []string
	// NotLeader returns the error for a write that the node may not make.
	NotLeader() error
	// Store returns the node's store.
	Store() *walstore.Store
}

var errNotLeading = errors.New("only the leader does that, and with its own functions")

// snapshotPin holds a snapshot open for a check.
type snapshotPin struct {
	// statement is PRAGMA schema_version. It is compiled at its first use.
	statement *statement
	// tables are the dependent ones in schemaVersion, once listed is set.
	tables        []*dependentTable
	schemaVersion int64
	listed        bool
}

// stepChecked is the first step of a caller's statement.
func (s *statement) stepChecked(call callContext, toEnd bool) (C.ws_result, error) {
	c := s.conn
	if c.config.Cluster == nil || !s.usesTables {
		return s.step(call, toEnd, true)
	}
	c.needsCheckedTerm = true
	defer func() { c.needsCheckedTerm = false }()
	isLeadersWrite := c.config.Cluster.LeadingTerm() != 0 && C.sqlite3_stmt_readonly(s.c) == 0
	w := c.onlyWAL()
	switch {
	case isLeadersWrite:
		if err := c.spareEarlierMembers(call.ctx, s.definition); err != nil {
			return C.ws_result{}, err
		}
		defer c.functions.RequireAgreement(false)
	case c.config.LocalReads && w != nil && !w.Writing():
		// Any other read is confirmed to be of the term in which the leader made its check.
		defer c.unpinSnapshot()
		if err := c.pinSnapshot(call.ctx); err != nil {
			return C.ws_result{}, err
		}
	}
	return s.step(call, toEnd, true)
}

// requireCheckedTerm is called when a statement has got the write lock. It fails if the leadership
// has changed since the statement's check, as it can during a wait for that lock.
func (c *Conn) requireCheckedTerm() error {
	if c.needsCheckedTerm && c.config.Cluster.LeadingTerm() != c.checkedTerm {
		return c.config.Cluster.NotLeader()
	}
	return nil
}

// pinSnapshot takes a snapshot, unless the connection has one, and sets the tables to refuse in it.
func (c *Conn) pinSnapshot(ctx context.Context) (err error) {
	pin, s := &c.pin, c.schemas[0]
	if pin.statement == nil {
		if pin.statement, err = c.compile(ctx, "PRAGMA schema_version"); err != nil {
			return err
		}
	}
	if _, err := pin.statement.step(callContext{ctx: ctx}, false, false); err != nil {
		return err
	}
	c.refuse(s, nil)
	if version := int64(C.sqlite3_column_int64(pin.statement.c, 0)); !pin.listed || version != pin.schemaVersion {
		pin.tables, err = c.dependentTables(ctx, s.name, true)
		pin.schemaVersion, pin.listed = version, err == nil
	}
	if err != nil || len(pin.tables) == 0 {
		return err
	}
	return c.checkSnapshot(ctx, s, c.onlyWAL().SnapshotIndex())
}

func (c *Conn) unpinSnapshot() {
	if c.pin.statement != nil {
		C.sqlite3_reset(c.pin.statement.c)
	}
}

// checkSnapshot sets the tables to refuse in the pinned snapshot, which is at index.
func (c *Conn) checkSnapshot(ctx context.Context, s *schemaCheck, index uint64) (err error) {
	cluster := c.config.Cluster
	isProven := func() bool {
		p := s.proof.Load()
		return p != nil && (p.index == index || p.index < index && p.term == cluster.Term())
	}
	if isProven() {
		return nil
	}
	// Asking comes before the scan, so that the answer may be there after it.
	cluster.SameFunctionsTerm(index)
	if err := s.lock(ctx); err != nil {
		return err
	}
	defer s.unlock()
	if isProven() {
		return nil
	}
	if now := (checkConditions{index: index}); s.found == nil || s.conditions != now {
		if s.found, err = c.compareTables(ctx, c.pin.tables, func(*dependentTable) error { return errNotLeading }); err != nil {
			return err
		}
		s.conditions = now
	}
	c.refuse(s, s.found)
	if p := s.proof.Load(); len(s.found) == 0 && (p == nil || p.index < index) {
		s.proof.Store(&proof{locks: s.locks, readOnly: true, index: index, term: cluster.SameFunctionsTerm(index)})
	}
	return nil
}

// headIndex returns the index of a replicated database's latest transaction, and 0 for a local one.
func (c *Conn) headIndex() uint64 {
	if c.config.Replica == nil {
		return 0
	}
	return c.config.Replica.Position() - 1
}

// earlierMembers returns the members that could misread the results which the schema stores.
func (c *Conn) earlierMembers(ctx context.Context, s *schemaCheck) []string {
	if c.config.Cluster == nil || c.config.LegacyFunctions || !s.storesResults.Load() {
		return nil
	}
	return c.config.Cluster.EarlierMembers(ctx)
}

// spareEarlierMembers readies the connection for a write that may make a definition.
func (c *Conn) spareEarlierMembers(ctx context.Context, d sqltext.Definition) error {
	s := c.schemas[0]
	definesResults := d.Function != "" && !d.OnlyInChecks
	if definesResults {
		s.storesResults.Store(true)
	}
	earlier := c.earlierMembers(ctx, s)
	if definesResults && len(earlier) > 0 {
		return errEarlierMembers(d.Function, earlier)
	}
	c.functions.RequireAgreement(len(earlier) > 0)
	return nil
}

func errEarlierMembers(function string, members []string) error {
	return fmt.Errorf("%w: an index or a generated column would store results of %s(), which may differ on the members %v; "+
		"start and upgrade them first, or set _legacy_functions=1", walstore.ErrInvalid, function, members)
}

// mendImport rebuilds the dependent tables of c, which is a private copy of a file to import
// into target.
func (c *Conn) mendImport(ctx context.Context, target *database) error {
	tables, err := c.dependentTables(ctx, "main", false)
	if err != nil {
		return err
	}
	for _, t := range tables {
		if !t.storesResults || target.config.LegacyFunctions {
			continue
		}
		target.check.storesResults.Store(true)
		if earlier := target.config.Cluster.EarlierMembers(ctx); len(earlier) > 0 {
			return errEarlierMembers(t.function, earlier)
		}
	}
	found, err := c.compareTables(ctx, tables, func(t *dependentTable) error { return c.rebuild(ctx, t) })
	if err == nil {
		err = c.findUnsafeTriggers(ctx, "main", found)
	}
	for _, refusal := range found {
		err = errors.Join(err, refusal)
	}
	return err
}
