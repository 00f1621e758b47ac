package sqlite

// The checks of a file that is to replace a replicated database.

// #include "abi.h"
import "C"

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/libsql/internal/sqltext"
)

// eachRow runs a query of the driver's own, and passes each row to visit as text.
func (c *Conn) eachRow(ctx context.Context, query string, args []driver.Value, visit func(row []string) error) (err error) {
	rows, err := (&Stmt{conn: c, query: query, internal: true}).QueryContext(ctx, unnamed(args))
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, rows.Close()) }()
	values := make([]driver.Value, len(rows.Columns()))
	for {
		if err := rows.Next(values); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		row := make([]string, len(values))
		for i, value := range values {
			row[i] = fmt.Sprint(value)
		}
		if err := visit(row); err != nil {
			return err
		}
	}
}

// LeastPages returns a lower bound on the size that a database has with pages of the given size. The
// bound is exact if the database has such pages already. Otherwise it may stop counting once it is
// past limit bytes. It is 0 for a file that cannot be read, which is for the copy to report.
func (c *Connector) LeastPages(ctx context.Context, source string, pageSize, limit int) int {
	conn, err := openOriginal(source, c.config.LegacyFunctions)
	if err != nil {
		return 0
	}
	defer conn.Close()
	var row [2]driver.Value
	if conn.stmtFor(ctx, "SELECT * FROM pragma_page_size, pragma_page_count").queryRow(ctx, row[:]) != nil {
		return 0
	}
	size, _ := row[0].(int64)
	pages, _ := row[1].(int64)
	if size == int64(pageSize) {
		return int(pages)
	}
	if size*pages <= int64(limit) {
		return 0
	}
	// The conversion drops free pages and unused space, and keeps every record.
	query := fmt.Sprintf("SELECT bytes FROM (SELECT sum(payload) OVER (ROWS UNBOUNDED PRECEDING) bytes FROM dbstat) WHERE bytes > %d", limit)
	if conn.stmtFor(ctx, query).queryRow(ctx, row[:1]) != nil {
		return 0
	}
	bytes, _ := row[0].(int64)
	return int((bytes + int64(pageSize) - 1) / int64(pageSize))
}

// confirmDamage is given the first finding of PRAGMA integrity_check. It returns nil if that is a
// false alarm, and so are all the others.
//
// SQLite 3.45.1 reports a NULL in a NOT NULL column for each row that is older than the column, if
// the column's default is a real number. A query reads such rows correctly.
func (c *Conn) confirmDamage(ctx context.Context, finding string) error {
	if err := c.confirmFinding(ctx, finding); err != nil {
		return err
	}
	query := fmt.Sprintf("SELECT DISTINCT * FROM pragma_integrity_check(%d)", math.MaxInt32)
	return c.eachRow(ctx, query, nil, func(row []string) error { return c.confirmFinding(ctx, row[0]) })
}

// confirmFinding returns a finding as an error, unless it names a column in which a query finds no NULL.
func (c *Conn) confirmFinding(ctx context.Context, finding string) error {
	damage := NewError(codeCorrupt, errors.New(finding))
	// Since names may have dots, one finding can fit several columns.
	const columns = `SELECT t.name, c.name FROM sqlite_schema t, pragma_table_info(t.name) c
		WHERE t.type = 'table' AND t.rootpage > 0 AND ? = 'NULL value in ' || t.name || '.' || c.name`
	refuted := false
	err := c.eachRow(ctx, columns, []driver.Value{finding}, func(row []string) error {
		refuted = true
		// SQLite would answer IS NULL from the schema.
		nulls := fmt.Sprintf("SELECT 1 FROM %s NOT INDEXED WHERE typeof(%s) = 'null'", sqltext.QuoteName(row[0]), sqltext.QuoteName(row[1]))
		return c.eachRow(ctx, nulls, nil, func([]string) error { return damage })
	})
	if err == nil && !refuted {
		return damage
	}
	return err
}

// CheckSchema compiles the statements that read and write each table and view of the SQLite file
// at path, with c's settings. It fails if some would run in another program and not here, and names
// them. Those that fail for another reason, as a view of a dropped table does, it returns as warnings.
func (c *Connector) CheckSchema(ctx context.Context, path string) (warnings []string, err error) {
	config := Config{Settings: c.config.Settings, Stock: true, vfs: c.config.vfs}
	config.ReadOnly = true
	conn, err := openConn(&config, path)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, conn.Close()) }()
	// A foreign key would make a statement fail for the triggers of another table.
	if err := conn.run(ctx, "PRAGMA foreign_keys=0"); err != nil {
		return nil, err
	}
	var refusals []string
	const objects = `SELECT type, name, ifnull((SELECT group_concat(t.name, ', ') FROM sqlite_schema t
		WHERE t.type = 'trigger' AND t.tbl_name = o.name COLLATE NOCASE), '') FROM sqlite_schema o WHERE type IN ('table', 'view')`
	var all [][]string
	if err := conn.eachRow(ctx, objects, nil, func(row []string) error { all = append(all, row); return nil }); err != nil {
		return nil, err
	}
	for _, object := range all {
		kind, name, triggers := object[0], object[1], object[2]
		for _, statement := range conn.statementsOn(ctx, name, kind == "table" || triggers != "") {
			cause, runsElsewhere := conn.diagnose(ctx, statement)
			if cause == "" {
				continue
			}
			verb, _, _ := strings.Cut(statement, " ")
			problem := fmt.Sprintf("%s on %s %s", verb, kind, name)
			if verb != "SELECT" && triggers != "" {
				problem += " (triggers: " + triggers + ")"
			}
			if runsElsewhere {
				refusals = append(refusals, problem+": "+cause)
			} else {
				warnings = append(warnings, problem+": "+cause)
			}
		}
	}
	if len(refusals) > 0 && ctx.Err() == nil {
		return nil, fmt.Errorf("%w: these statements would fail: %s", walstore.ErrUnsupported, strings.Join(refusals, "; "))
	}
	return warnings, ctx.Err()
}

// statementsOn returns a query of a table or a view, and if it is writable, statements that fire
// each of its triggers.
func (c *Conn) statementsOn(ctx context.Context, name string, writable bool) []string {
	table := sqltext.QuoteName(name)
	statements := []string{"SELECT * FROM " + table}
	var assignments []string
	// If the columns are unknown, the query fails too, and tells why.
	_ = c.eachRow(ctx, "SELECT name FROM pragma_table_info(?)", []driver.Value{name}, func(row []string) error {
		assignments = append(assignments, sqltext.QuoteName(row[0])+" = NULL")
		return nil
	})
	if !writable || len(assignments) == 0 {
		return statements
	}
	return append(statements, "INSERT INTO "+table+" DEFAULT VALUES", "UPDATE "+table+" SET "+strings.Join(assignments, ", "), "DELETE FROM "+table)
}

// diagnose returns why a statement does not compile, or "". runsElsewhere says that the cause is
// something that another build of SQLite or another program provides.
func (c *Conn) diagnose(ctx context.Context, statement string) (cause string, runsElsewhere bool) {
	cause = c.compileError(ctx, statement, c.config.QuotedStrings)
	hasPrefix := func(prefix string) bool { return strings.HasPrefix(cause, prefix) }
	switch {
	case cause == "":
		return "", false
	case cause != c.compileError(ctx, statement, true):
		return cause + `, as double quotes mark strings only with replicated.WithSettings("_dqs=1")`, true
	case hasPrefix("cannot modify ") || strings.HasSuffix(cause, " may not be modified"):
		return "", false // a view without a trigger for this statement, or a read-only table
	}
	return cause, slices.ContainsFunc([]string{"no such function", "unknown function", "no such collation"}, hasPrefix)
}

// compileError returns the text of the error from compiling a statement, or "".
func (c *Conn) compileError(ctx context.Context, statement string, quotedStrings bool) string {
	C.ws_db_config(c.c.db, C.WS_DQS_DML, cBool(quotedStrings))
	s, err := c.compile(ctx, statement)
	if err != nil {
		return err.Error()
	}
	s.finalize()
	return ""
}
