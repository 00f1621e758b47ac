package sqltext

import (
	"cmp"
	"slices"
	"strings"
)

// mathFunctions are those whose results package sqlfunc corrects.
var mathFunctions = []string{
	"acos", "acosh", "asin", "asinh", "atan", "atan2", "atanh", "ceil", "ceiling", "cos", "cosh", "degrees", "exp",
	"floor", "ln", "log", "log10", "power", "radians", "sin", "sinh", "sqrt", "tan", "tanh",
}

// Definition is what a statement that defines a table or an index has to do with the corrected
// functions, whose results depend on the release and on the setting _legacy_functions.
type Definition struct {
	// Function is a corrected function that the index, a generated column or a CHECK constraint
	// calls. It is empty if there is none.
	Function string
	// OnlyInChecks says that all such calls are in CHECK constraints.
	OnlyInChecks bool
	// Stored holds the stored generated columns.
	Stored []GeneratedColumn
}

// GeneratedColumn is a column's name and expression, both as SQL.
type GeneratedColumn struct{ Name, Expression string }

// ParseDefinition reads a CREATE TABLE, CREATE INDEX or ALTER TABLE statement. For any other it
// returns the zero value.
func ParseDefinition(statement string) Definition {
	rest, isCreate := cutKeyword(statement, "CREATE")
	if !isCreate {
		if rest, isAlter := cutKeyword(statement, "ALTER"); isAlter {
			_, column := cutAt(rest, "ADD")
			return parseColumns(column)
		}
		return Definition{}
	}
	rest, _ = cutKeyword(rest, "UNIQUE")
	kind, rest := cutToken(rest)
	name, list := cutAt(rest, "(")
	_, query := cutAt(name, "AS")
	switch {
	case kind.is("INDEX"):
		keys, condition := cutGroup(list)
		return Definition{Function: correctedCall(keys + "\n" + condition)}
	case kind.is("TABLE") && query == "":
		columns, _ := cutGroup(list)
		return parseColumns(columns)
	}
	return Definition{}
}

// parseColumns reads the columns and constraints of a table. It skips defaults, which are
// ordinary values once they are stored.
func parseColumns(list string) (d Definition) {
	var inCheck, inColumn string
	column, _ := cutToken(list)
	for t, rest := cutToken(list); !t.endsStatement(); t, rest = cutToken(rest) {
		var expression string
		switch {
		case t == ",":
			column, _ = cutToken(rest)
		case t == "(":
			_, rest = cutGroup("(" + rest)
		case t.is("CHECK"):
			expression, rest = cutGroup(rest)
			inCheck = cmp.Or(inCheck, correctedCall(expression))
		case t.is("AS"):
			expression, rest = cutGroup(rest)
			inColumn = cmp.Or(inColumn, correctedCall(expression))
			if _, stored := cutKeyword(rest, "STORED"); stored {
				d.Stored = append(d.Stored, GeneratedColumn{QuoteName(column.text()), expression})
			}
		}
	}
	d.Function = cmp.Or(inColumn, inCheck)
	d.OnlyInChecks = inCheck != "" && inColumn == ""
	return d
}

// correctedCall returns the first corrected function that an expression calls, or "".
func correctedCall(expression string) string {
	for t, rest := cutToken(expression); !t.endsStatement(); t, rest = cutToken(rest) {
		arguments, isCall := cutKeyword(rest, "(")
		if !isCall {
			continue
		}
		name := strings.ToLower(t.text())
		if name == "concat_ws" || slices.Contains(mathFunctions, name) || name == "strftime" && mayFormatWeeks(arguments) {
			return name
		}
	}
	return ""
}

// mayFormatWeeks reports whether a call of strftime can have one of the formats that were added.
func mayFormatWeeks(arguments string) bool {
	format, rest := cutToken(arguments)
	next, _ := cutToken(rest)
	isLiteral := strings.HasPrefix(string(format), "'") && (next == "," || next == ")")
	return !isLiteral || slices.ContainsFunc([]string{"%U", "%V", "%G", "%g"}, func(week string) bool {
		return strings.Contains(string(format), week)
	})
}

// QuoteName returns the SQL for the name of a schema, a table or a column. It uses grave accents,
// since SQLite may take an unknown name in double quotes for a string.
func QuoteName(name string) string { return "`" + strings.ReplaceAll(name, "`", "``") + "`" }
