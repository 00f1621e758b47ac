package sqlite

// This file finds, compares and rebuilds dependent tables. stored.go says what those are.

// #include "abi.h"
import "C"

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/walstore/walstore/libsql/internal/sqltext"
)

var (
	errReadOnlyTable = errors.New("only a connection that can write does that")
	errInTransaction = errors.New("that is only done outside a transaction")
)

// dependentTable is a table whose definition or indexes call a corrected function.
type dependentTable struct {
	schema, name string
	// function is one of the corrected functions that it depends on.
	function string
	// storesResults says that an index or a generated column calls one, and not only a CHECK.
	storesResults bool
	// own is the table's definition, if that calls one.
	own sqltext.Definition
	// indexes names the indexes that call one.
	indexes []string
}

// hasDependentColumn reports whether a generated column calls one, so that any index may depend on it.
func (t *dependentTable) hasDependentColumn() bool {
	return t.own.Function != "" && !t.own.OnlyInChecks
}

// mayExplain reports whether other functions can have caused a problem that integrity_check found.
// Any other problem is damage, which a rebuild must not hide.
func (t *dependentTable) mayExplain(problem string) bool {
	inDependentIndex := slices.ContainsFunc(t.indexes, func(index string) bool { return strings.HasSuffix(problem, " index "+index) })
	inAnyIndex := t.hasDependentColumn() && strings.Contains(problem, " index ")
	inCheck := t.own.Function != "" && strings.HasPrefix(problem, "CHECK ")
	return inDependentIndex || inAnyIndex || inCheck
}

func (t *dependentTable) quoted() string {
	return sqltext.QuoteName(t.schema) + "." + sqltext.QuoteName(t.name)
}

// dependentTables reads a schema. With onlyForReads it leaves out what only a CHECK makes dependent.
func (c *Conn) dependentTables(ctx context.Context, schema string, onlyForReads bool) ([]*dependentTable, error) {
	rows, err := c.queryAll(ctx, "SELECT type, tbl_name, sql, name FROM "+sqltext.QuoteName(schema)+".sqlite_schema WHERE type IN ('table', 'index') AND sql NOT NULL")
	if err != nil {
		return nil, err
	}
	var tables []*dependentTable
	for _, row := range rows {
		kind, name, definition := row[0], row[1], row[2]
		d := sqltext.ParseDefinition(definition)
		if d.Function == "" || onlyForReads && d.OnlyInChecks {
			continue
		}
		at := slices.IndexFunc(tables, func(t *dependentTable) bool { return strings.EqualFold(t.name, name) })
		if at < 0 {
			at = len(tables)
			tables = append(tables, &dependentTable{schema: schema, name: name, function: d.Function})
		}
		t := tables[at]
		t.storesResults = t.storesResults || !d.OnlyInChecks
		if kind == "table" {
			t.own = d
		} else {
			t.indexes = append(t.indexes, row[3])
		}
	}
	return tables, nil
}

// compare returns how a table differs from what the connection's functions make of it, or "".
func (c *Conn) compare(ctx context.Context, t *dependentTable) (difference string, err error) {
	const maxProblems = 100 // integrity_check stops there
	problems, err := c.queryAll(ctx, fmt.Sprintf("PRAGMA %s.integrity_check(%s)", sqltext.QuoteName(t.schema), sqltext.QuoteName(t.name)))
	if err != nil {
		return "", err
	}
	for _, row := range problems {
		if problem := row[0]; t.mayExplain(problem) || len(problems) == maxProblems {
			return problem, nil
		}
	}
	if !t.hasDependentColumn() {
		return "", nil
	}
	// integrity_check takes stored columns as they are. Their expressions may come from a build of
	// SQLite that allows strings in double quotes.
	if !c.config.QuotedStrings {
		C.ws_db_config(c.c.db, C.WS_DQS_DML, 1)
		defer C.ws_db_config(c.c.db, C.WS_DQS_DML, 0)
	}
	for _, column := range t.own.Stored {
		rows, err := c.queryAll(ctx, fmt.Sprintf("SELECT 1 FROM %s NOT INDEXED WHERE %s LIMIT 1", t.quoted(), differsFromExpression(column)))
		if err != nil {
			return "", err
		} else if len(rows) > 0 {
			return "column " + column.Name + " differs from its expression", nil
		}
	}
	return "", nil
}

// differsFromExpression returns the condition that a stored column does not hold what its
// expression gives now, after the conversions that storing makes.
func differsFromExpression(column sqltext.GeneratedColumn) string {
	// The plus takes the affinity off the expression, so that the comparison applies the column's.
	value := "+(" + column.Expression + "\n)"
	differs := fmt.Sprintf("%s COLLATE BINARY IS NOT %s", column.Name, value)
	// A REAL column also rounds a large integer, which a comparison does not. Only a value that
	// is a number, or spells one, equals its cast to NUMERIC.
	rounded := fmt.Sprintf("typeof(%[1]s) = 'real' AND %[1]s IS CAST(%[2]s AS REAL) AND CAST(%[2]s AS NUMERIC) IS %[2]s", column.Name, value)
	return fmt.Sprintf("%s AND NOT (%s)", differs, rounded)
}

// rebuild computes a table's indexes and stored columns again, in one transaction. It changes
// nothing unless the table then agrees with the connection's functions.
func (c *Conn) rebuild(ctx context.Context, t *dependentTable) error {
	defer func() {
		if !c.autocommit {
			c.rollBackOrDiscard()
		}
	}()
	// The indexes come first, since an update must find the entries that it replaces.
	targets := t.indexes
	if t.hasDependentColumn() {
		targets = []string{t.name}
	}
	script := "BEGIN"
	for _, name := range targets {
		script += "; REINDEX " + sqltext.QuoteName(t.schema) + "." + sqltext.QuoteName(name)
	}
	if err := c.run(ctx, script); err != nil {
		return err
	}
	if t.hasDependentColumn() && len(t.own.Stored) > 0 {
		if err := c.recomputeColumns(ctx, t); err != nil {
			return err
		}
	}
	if difference, err := c.compare(ctx, t); err != nil {
		return err
	} else if difference != "" {
		return errors.New(difference)
	}
	return c.run(ctx, "COMMIT")
}

// recomputeColumns sets each ordinary column to itself, which makes SQLite compute the generated
// ones. The application has changed no row, so its triggers do not run.
func (c *Conn) recomputeColumns(ctx context.Context, t *dependentTable) error {
	columns, err := c.queryAll(ctx, "SELECT name FROM pragma_table_xinfo(?, ?) WHERE hidden = 0", t.name, t.schema)
	if err != nil {
		return err
	}
	var assignments []string
	for _, row := range columns {
		name := sqltext.QuoteName(row[0])
		assignments = append(assignments, name+" = "+name)
	}
	C.ws_db_config(c.c.db, C.WS_TRIGGERS, 0)
	defer C.ws_db_config(c.c.db, C.WS_TRIGGERS, 1)
	// OR ABORT overrides an ON CONFLICT REPLACE in the schema, which would delete rows.
	return c.run(ctx, "UPDATE OR ABORT "+t.quoted()+" SET "+strings.Join(assignments, ", "))
}

// queryAll returns the rows of a query of the driver's own, as text.
func (c *Conn) queryAll(ctx context.Context, query string, args ...driver.Value) (rows [][]string, err error) {
	err = c.eachRow(ctx, query, args, func(row []string) error {
		rows = append(rows, row)
		return nil
	})
	return rows, err
}
