package sqlite

// Some functions have other results now than in releases cbf61de and ec44ee6, or than with the
// setting _legacy_functions. An index or a generated column may store such results, and a CHECK
// constraint may have admitted a row by them. A table with one of those is a dependent table.
//
// Nothing in a file says which functions wrote it, and no mark could: a release, or any other
// SQLite, would change the table and leave the mark as it is. So the driver compares. Before a
// connection first uses a file, it lists the dependent tables and checks each against its own
// functions. It rebuilds a table that differs. If it cannot, the authorizer refuses every
// statement that uses the table. rebuild.go has the SQL for these steps.
//
// A check that leaves no table refused is a proof, which all connections to the file share. It
// holds until someone with other functions can have written:
//
//   - A local database is locked, and its connections all have the same functions. So a proof
//     holds until the file is opened again.
//   - A replicated database has one writer in each term. So the leader checks once in each term,
//     before its first statement. For the other nodes, see storedreplica.go.

// #include "abi.h"
import "C"

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/libsql/internal/filelock"
	"github.com/walstore/walstore/libsql/internal/sqltext"
)

// proof says that all dependent tables of a database agree with its connections' functions.
type proof struct {
	// locks identifies the opening of the file, as in attachment.
	locks *filelock.Table
	// readOnly says that CHECK constraints were left out, since they do not affect reads.
	readOnly bool
	// In a replicated database the proof holds at index, and for as long as term lasts.
	index, term uint64
}

// sharedCheck is what the connections to one database share of its check.
type sharedCheck struct {
	// running is a semaphore that allows one scan at a time.
	running chan struct{}
	proof   atomic.Pointer[proof]
	// storesResults says that an index or a generated column may call a corrected function.
	storesResults atomic.Bool
}

func newSharedCheck() *sharedCheck { return &sharedCheck{running: make(chan struct{}, 1)} }

// lock waits until no other connection scans.
func (s *sharedCheck) lock(ctx context.Context) error {
	select {
	case s.running <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s *sharedCheck) unlock() { <-s.running }

// schemaCheck is one connection's check of one of its files.
type schemaCheck struct {
	*sharedCheck
	name     string
	locks    *filelock.Table
	readOnly bool
	// found holds the reason for each table that the last check could not accept, by its name in
	// lower case, and for each such trigger, by its triggerKey. It is nil before the first check.
	// The check is repeated only under other conditions.
	found      map[string]error
	conditions checkConditions
	// refused is what the authorizer refuses now: found, or nil.
	refused map[string]error
}

// checkConditions are what can change the outcome of a check.
type checkConditions struct {
	schemaVersion    string
	index, term      uint64
	inTransaction    bool
	hasEarlierMember bool
}

// isProven reports whether a proof holds for a connection that may write in term, which is 0 for a
// local database.
func (s *schemaCheck) isProven(term uint64) bool {
	p := s.proof.Load()
	return p != nil && p.locks == s.locks && p.term == term && (s.readOnly || !p.readOnly)
}

// listSchemas sets c.schemas to the connection's files. Databases in memory were written by this
// process, and need no check.
func (c *Conn) listSchemas() {
	known := c.schemas
	c.schemas, c.schemasListed = nil, true
	for i := C.int(0); C.sqlite3_db_name(c.c.db, i) != nil; i++ {
		name := C.sqlite3_db_name(c.c.db, i)
		path := C.GoString(C.sqlite3_db_filename(c.c.db, name))
		if path == "" {
			continue
		}
		// Only the main file is sure to be the one that it was.
		if i == 0 && len(known) > 0 {
			c.schemas = append(c.schemas, known[0])
			continue
		}
		s := &schemaCheck{sharedCheck: newSharedCheck(), name: C.GoString(name), readOnly: C.sqlite3_db_readonly(c.c.db, name) == 1}
		if i == 0 && c.config.stockCheck != nil {
			s.sharedCheck = c.config.stockCheck
		}
		for _, a := range c.attached {
			if a.db.path == path {
				s.sharedCheck, s.locks = a.db.check, a.locks
			}
		}
		c.schemas = append(c.schemas, s)
	}
}

// checkStored makes sure that the next statement of query uses no table that holds other
// functions' results.
func (c *Conn) checkStored(ctx context.Context, query string) error {
	if !c.schemasListed {
		c.listSchemas()
	}
	var term uint64
	if cluster := c.config.Cluster; cluster != nil {
		term = cluster.LeadingTerm()
		c.checkedTerm = term
		if term == 0 {
			// pinSnapshot will find what to refuse, once the statement is compiled.
			c.refuse(c.schemas[0], nil)
			return nil
		}
	}
	for _, s := range c.schemas {
		if s.refused == nil && s.isProven(term) || !sqltext.MayNeedRows(query) {
			continue
		}
		if err := c.checkSchema(ctx, s, term); err != nil {
			return err
		}
	}
	return nil
}

// checkSchema checks one file, rebuilds what it can, and refuses the rest.
func (c *Conn) checkSchema(ctx context.Context, s *schemaCheck, term uint64) error {
	// A snapshot that is already open may be older than any proof, and than the term.
	hasSnapshot := withCString(s.name, func(name *C.char) C.int { return C.sqlite3_txn_state(c.c.db, name) }) != 0
	if hasSnapshot && s.found != nil && s.conditions.term == term {
		c.refuse(s, s.found)
		return nil
	}
	if err := s.lock(ctx); err != nil {
		return err
	}
	defer s.unlock()
	if !hasSnapshot && s.isProven(term) {
		s.found = nil
		c.refuse(s, nil)
		return nil
	}
	rows, err := c.queryAll(ctx, "PRAGMA "+sqltext.QuoteName(s.name)+".schema_version")
	if err != nil {
		return err
	}
	now := checkConditions{schemaVersion: rows[0][0], term: term, inTransaction: !c.autocommit, hasEarlierMember: len(c.earlierMembers(ctx, s)) > 0}
	if s.found == nil || s.conditions != now {
		c.refuse(s, nil)
		if s.found, err = c.mendSchema(ctx, s); err != nil {
			return err
		}
		s.conditions = now
	}
	c.refuse(s, s.found)
	if len(s.found) == 0 && !hasSnapshot {
		s.proof.Store(&proof{locks: s.locks, readOnly: s.readOnly, index: c.headIndex(), term: term})
	}
	return nil
}

// mendSchema rebuilds the dependent tables that differ, and returns those that it could not, along
// with the triggers that must not run.
func (c *Conn) mendSchema(ctx context.Context, s *schemaCheck) (map[string]error, error) {
	tables, err := c.dependentTables(ctx, s.name, s.readOnly)
	if err != nil {
		return nil, err
	}
	for _, t := range tables {
		if t.storesResults {
			s.storesResults.Store(true)
		}
	}
	found, err := c.compareTables(ctx, tables, func(t *dependentTable) error {
		switch {
		case s.readOnly:
			return errReadOnlyTable
		case !c.autocommit:
			// The caller could roll a rebuild back.
			return errInTransaction
		}
		c.functions.RequireAgreement(len(c.earlierMembers(ctx, s)) > 0)
		defer c.functions.RequireAgreement(false)
		return c.rebuild(ctx, t)
	})
	if err == nil && !s.readOnly {
		err = c.findUnsafeTriggers(ctx, s.name, found)
	}
	if err != nil {
		return nil, err
	}
	return found, nil
}

// compareTables calls mend for each table that differs. It returns the reasons for refusing those
// for which that fails, in a map that is not nil.
func (c *Conn) compareTables(ctx context.Context, tables []*dependentTable, mend func(*dependentTable) error) (map[string]error, error) {
	found := make(map[string]error)
	for _, t := range tables {
		difference, err := c.compare(ctx, t)
		if err == nil && difference != "" {
			err = mend(t)
		}
		isTransient := ctx.Err() != nil || codeOf(err)&0xff == codeBusy
		// A CHECK does not affect what a query returns, so it is no reason to withhold the sound
		// pages of a damaged table.
		onlyChecksUnknown := difference == "" && !t.storesResults && errors.Is(err, walstore.ErrCorrupt)
		switch {
		case err == nil, onlyChecksUnknown:
		case isTransient:
			return nil, err
		case difference == "":
			found[strings.ToLower(t.name)] = fmt.Errorf("table %s depends on %s(), and cannot be checked against its results: %w", t.name, t.function, err)
		default:
			// Only the text of err is kept. It is about the rebuild, not about the caller's transaction.
			found[strings.ToLower(t.name)] = fmt.Errorf("%w: table %s was written with other results of %s() than this connection has (%s), "+
				"and is not rebuilt: %s; see _legacy_functions in docs/upgrading.md", walstore.ErrInvalid, t.name, t.function, difference, err.Error())
		}
	}
	return found, nil
}

// refuse sets the tables of a schema that the authorizer refuses.
func (c *Conn) refuse(s *schemaCheck, tables map[string]error) {
	if len(tables) == 0 {
		s.refused = nil
		return
	}
	s.refused = tables
	C.ws_authorize_tables(c.c)
}

// refusal returns why a table must not be used, or nil. SQLite does not always name the schema.
// trigger is the one that inserts into the table, or "".
func (c *Conn) refusal(schema, table, trigger string) error {
	for _, s := range c.schemas {
		err := s.refused[strings.ToLower(table)]
		if err == nil && trigger != "" {
			err = s.refused[triggerKey(trigger)]
		}
		if err != nil && (schema == "" || strings.EqualFold(schema, s.name)) {
			return err
		}
	}
	return nil
}
