//go:build cgo

package clients_test

import (
	"database/sql"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/sqltest"
)

// call is a call of a function, and what it gave with each driver.
type call struct {
	name         string
	args         []string
	ours, theirs []any
}

func (c call) is(names ...string) bool { return slices.Contains(names, c.name) }

func (c call) has(args ...string) bool {
	return slices.ContainsFunc(c.args, func(arg string) bool { return slices.Contains(args, arg) })
}

func (c call) hasAt(place int, args ...string) bool {
	return place < len(c.args) && slices.Contains(args, c.args[place])
}

// hasNullForEmpty reports whether the only difference is NULL in place of empty text.
func (c call) hasNullForEmpty() bool {
	return slices.EqualFunc(c.ours, c.theirs, func(ours, theirs any) bool { return ours == theirs || ours == nil && theirs == "" })
}

func (c call) isListed() bool {
	return slices.ContainsFunc(differences, func(d difference) bool { return d.covers != nil && d.covers(c) })
}

// difference belongs to the row of the manual's table that has the same example.
type difference struct {
	example string
	// setUp runs before the example.
	setUp string
	// covers recognises the seeded calls that show this difference.
	covers func(call) bool
}

var (
	empty = []string{"''", "x''"}
	huge  = []string{"9223372036854775807", "-9223372036854775808", "1e30", "-1e30", "1e999", "-1e999"}
)

var differences = []difference{
	{example: "SELECT a IS NULL, count(*) FROM t", setUp: "CREATE TABLE t (a NOT NULL)"},
	{
		example: "INSERT INTO t SELECT * FROM u WHERE true ON CONFLICT (k) DO UPDATE SET v = excluded.v RETURNING k",
		setUp: `CREATE TABLE t (k INT UNIQUE, v TEXT);
			CREATE TABLE u (k INT, v TEXT);
			INSERT INTO u SELECT column1, printf('%.9000c', column1) FROM (VALUES (1), (1), (2), (2));
			CREATE TRIGGER unchanged BEFORE UPDATE ON t BEGIN SELECT raise(ABORT, 'old.v is wrong') WHERE old.v != new.v; END`,
	},
	{
		example: "INSERT INTO t VALUES (1) ON CONFLICT (a) DO NOTHING ON CONFLICT (a) DO NOTHING RETURNING a",
		setUp:   "CREATE TABLE t (a UNIQUE)",
	},
	{
		example: "INSERT INTO t VALUES (1, 3) ON CONFLICT (b) WHERE b > 0 DO NOTHING ON CONFLICT (b) WHERE b < 0 DO NOTHING RETURNING b",
		setUp:   "CREATE TABLE t (a INTEGER PRIMARY KEY, b UNIQUE); INSERT INTO t VALUES (1, 2)",
	},
	{example: "SELECT 1_000"},
	{example: "SELECT CAST(0.1 + 0.2 AS TEXT)"},
	{example: "SELECT quote(1e999)", covers: func(c call) bool { return c.is("quote", "unistr_quote") && c.has("1e999", "-1e999") }},
	{example: "SELECT format('')", covers: func(c call) bool { return c.is("format", "printf") && c.hasNullForEmpty() }},
	{example: "SELECT typeof(replace(1, '', 'a'))", covers: func(c call) bool { return c.is("replace") && c.hasAt(1, empty...) }},
	{example: "SELECT substr('abc', 4294967298)", covers: func(c call) bool {
		return c.is("substr", "substring", "round") && (c.hasAt(1, huge...) || c.hasAt(2, huge...))
	}},
	{example: "SELECT x'61' LIKE 'a'", covers: func(c call) bool { return c.is("like", "glob") && c.has("x''", "x'3132'") }},
	{example: "SELECT group_concat('') OVER ()", covers: func(c call) bool { return c.is("group_concat", "string_agg") && c.hasNullForEmpty() }},
	{example: "SELECT iif(1, 'a')", covers: func(c call) bool { return c.is("iif") && len(c.args) != 3 }},
	{example: "SELECT date('2024-01-31', '+1 month', 'floor')", covers: func(c call) bool { return c.has("'floor'", "'ceiling'") && c.ours[0] == nil }},
	{example: "SELECT date(4142, '+1 year')", covers: func(c call) bool {
		// As a time, this text is a Julian day in the year -4701.
		return c.is("date", "datetime", "julianday", "unixepoch", "strftime", "timediff") && c.has("'4142'")
	}},
	{example: "SELECT datetime('2024-01-01 24:00')"},
	{example: "SELECT time('10:00:59.9999', 'subsec')"},
	{example: "SELECT '[1,2]' ->> -1", covers: func(c call) bool { return c.is("->", "->>") && strings.HasPrefix(c.args[1], "-") }},
	{example: `SELECT '{"1":5}' ->> '1'`, covers: func(c call) bool {
		return c.is("->", "->>") && c.hasAt(1, "'12'", "'4142'", "'3x'", "'1e2'", "x'3132'")
	}},
	{example: "SELECT '{}' ->> ''", covers: func(c call) bool { return c.is("->", "->>") && c.hasAt(1, empty...) }},
	{example: `SELECT json_extract('{"a\"b":1}', '$."a\"b"')`},
	{example: "SELECT json_group_object(NULL, 1)", covers: func(c call) bool { return c.is("json_group_object", "jsonb_group_object") && c.has("NULL") }},
	{example: "SELECT hex(jsonb_set('[1]', '$', 2))"},
	{example: "SELECT json_pretty(1)"},
}

// manualRows returns the cells of the manual's table of differences.
func manualRows() (rows [][]string) {
	manual := string(expect.Must(os.ReadFile("../../docs/sql-functions.md")))
	_, table, _ := strings.Cut(manual, "| Example | Here | SQLite 3.54 | Difference |\n|---|---|---|---|\n")
	table, _, _ = strings.Cut(table, "\n\n")
	for line := range strings.Lines(table) {
		rows = append(rows, strings.Split(strings.Trim(line, "| \n"), " | "))
	}
	return rows
}

// inManualsWords returns the outcome of an example as the table spells it.
func (d difference) inManualsWords(db *sql.DB) string {
	db.SetMaxOpenConns(1)
	expect.Must(db.Exec(d.setUp))
	rows, err := sqltest.Try(db, d.example)
	switch {
	case err != nil:
		return "an error"
	case rows == "<nil>":
		return "NULL"
	case rows == "":
		return "`''`"
	}
	return "`" + strings.ReplaceAll(rows, "|", ", ") + "`"
}

func TestManualHasBothResultsOfEachDifference(t *testing.T) {
	defer expect.Recover(t)
	rows := manualRows()
	expect.Equal(t, len(rows), len(differences))
	for i, d := range differences[:len(rows)] {
		ours, theirs := d.inManualsWords(open(t, newPath(t))), d.inManualsWords(openModernc(t))
		if got := []string{"`" + d.example + "`", ours, theirs}; ours == theirs || !slices.Equal(rows[i][:3], got) {
			t.Errorf("the manual has %q, and the drivers give %q", rows[i][:3], got)
		}
	}
}

func TestManualNamesEachMissingFunction(t *testing.T) {
	defer expect.Recover(t)
	ours := functionsOf(open(t, newPath(t)))
	var missing, listed []string
	for _, f := range functionsOf(openModernc(t)) {
		hasName := slices.ContainsFunc(ours, func(other function) bool { return other.name == f.name })
		if !hasName {
			missing = append(missing, f.name)
		} else if !slices.Contains(ours, f) && f.name != "iif" {
			t.Errorf("%s is missing", f)
		}
	}
	rows := manualRows()
	for _, match := range regexp.MustCompile("`(\\w+)\\(\\)`").FindAllStringSubmatch(rows[len(rows)-1][3], -1) {
		listed = append(listed, match[1])
	}
	slices.Sort(listed)
	expect.Equal(t, strings.Join(listed, " "), strings.Join(slices.Compact(missing), " "))
}
