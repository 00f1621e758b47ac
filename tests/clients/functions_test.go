//go:build cgo

package clients_test

import (
	"database/sql"
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	_ "modernc.org/sqlite"

	"github.com/walstore/walstore/internal/testkit/expect"
)

var (
	seed  = flag.Uint64("seed", 1, "the seed of the arguments with which functions are compared")
	calls = flag.Int("calls", 150, "how many calls of each function are compared")
)

// The arguments are literals, so that a failure can be pasted into a shell.
var (
	numbers = strings.Fields(`0 1 -1 2 3 -3 7 10 100 1000 -1000 65 9223372036854775807 -9223372036854775808
		0.0 -0.0 0.5 -0.5 1.0 2.5 7.5 -7.5 0.125 1e30 -1e30 1e-300 1e999 -1e999 '12' '-2.5' '1e2' '3x'`)
	texts = []string{
		"NULL", "''", "'a'", "','", "'abc'", "'Hello, World'", "' 7 '", "'  ab  '", "'ünï©ödé 😀'", "'it''s'", "'a%'", "'_b*'", "'4142'",
		`'a\u00e9\+01F600\0041\\'`, `'\U0001f600'`, `'\u12'`, "('a\\' || char(10, 39))", "x''", "x'3132'",
	}
	formats   = []string{"'%d'", "'%5s|%-5s|'", "'%x %o'", "'%.2f'", "'%e'", "'%q %Q %w'", "'%,d'", "'%c%%'", "'%05d'", "'%.3s'", "'%g'"}
	documents = []string{
		`'{"a":1,"b":[2,3.5,{"c":null}],"d":"x\n"}'`, "'[1,[2],true]'", "'[]'", "'{}'", `'"s"'`, "'{a:0x10,}'", "'[1,'", "'null'", "jsonb('[1,2]')",
	}
	paths     = []string{"'$'", "'$.a'", "'$.b[1]'", "'$.b[#-1].c'", "'$[0]'", "'$[#]'", "'$.z'", "'$.d'", "'a'", "1"}
	modifiers = []string{
		"'+1 day'", "'-3 months'", "'+1.5 hours'", "'+1 year'", "'start of month'", "'start of year'", "'weekday 0'", "'unixepoch'",
		"'julianday'", "'auto'", "'subsec'", "'+0001-02-03 04:05'", "'floor'", "'ceiling'", "'nonsense'",
	}
	polygons = []string{"'[[0,0],[4,0],[4,3],[0,0]]'", "'[[1,1],[2,1],[2,2],[1,2],[1,1]]'", "'[[9,9],[8,9],[9,8],[9,9]]'"}
)

// arguments draws the arguments of calls.
type arguments struct{ *rand.Rand }

func (a arguments) pick(from []string) string { return from[a.IntN(len(from))] }

func (a arguments) number() string {
	if a.IntN(3) == 0 {
		return fmt.Sprintf("%.4f", float64(a.IntN(641)-320)/16)
	}
	return a.pick(numbers)
}

func (a arguments) anything() string {
	if a.IntN(2) == 0 {
		return a.number()
	}
	return a.pick(texts)
}

// time favours the turn of a year, where weeks are hardest to number.
func (a arguments) time() string {
	day := a.pick([]string{"12-28", "12-29", "12-30", "12-31", "01-01", "01-02", "01-03", "01-04", "01-31", "02-29", "07-15"})
	return fmt.Sprintf("'%04d-%s%s'", 1890+a.IntN(220), day, a.pick([]string{"", " 23:59:59.999", "T12:00Z", " 00:30:07+02:00"}))
}

func (a arguments) timeFormat() string {
	const letters = "deFfGgHIjJklmMpPRsSTUuVWwY%"
	return fmt.Sprintf("'%%%c-%%%c %%%c'", letters[a.IntN(len(letters))], letters[a.IntN(len(letters))], letters[a.IntN(len(letters))])
}

// at returns an argument that mostly suits its place in a call.
func (a arguments) at(name string, place int) string {
	isTime := slices.Contains([]string{"date", "time", "datetime", "julianday", "unixepoch"}, name)
	isJSON := strings.HasPrefix(name, "json") || strings.HasPrefix(name, "->")
	switch {
	case name == "likelihood" && place == 1:
		return "0.5"
	case name == "zeroblob" || name == "geopoly_regular":
		return fmt.Sprint(a.IntN(9) - 1) // a large number would allocate that much
	case a.IntN(8) == 0:
		return a.anything()
	case name == "strftime" && place == 0:
		return a.timeFormat()
	case name == "timediff", isTime && place == 0, name == "strftime" && place == 1:
		return a.time()
	case isTime || name == "strftime":
		return a.pick(modifiers)
	case (name == "printf" || name == "format") && place == 0:
		return a.pick(formats)
	case isJSON && place%2 == 0, strings.HasSuffix(name, "_patch"):
		return a.pick(documents)
	case isJSON:
		return a.pick(paths)
	case strings.HasPrefix(name, "geopoly") && (place == 0 || name == "geopoly_overlap" || name == "geopoly_within"):
		return a.pick(polygons)
	}
	return a.anything()
}

// function is a row of pragma_function_list. A negative count stands for any number of arguments.
type function struct {
	name, kind string
	count      int
}

func (f function) String() string { return fmt.Sprintf("%s/%d", f.name, f.count) }

func functionsOf(db *sql.DB) (all []function) {
	rows := expect.Must(db.Query("SELECT DISTINCT name, type, max(narg, -1) FROM pragma_function_list ORDER BY 1, 3"))
	defer rows.Close()
	for rows.Next() {
		var f function
		expect.OK(rows.Scan(&f.name, &f.kind, &f.count))
		all = append(all, f)
	}
	expect.OK(rows.Err())
	return all
}

// query returns a query that calls a function, and the arguments that it has drawn.
func (a arguments) query(f function) (query string, args []string) {
	count := f.count
	if count < 0 {
		count = 1 + a.IntN(4)
	}
	if f.name == "strftime" {
		count = max(count, 2) // without a time it tells the present
	}
	args = make([]string, count)
	for i := range args {
		args[i] = a.at(f.name, i)
	}
	switch {
	case strings.HasPrefix(f.name, "->"):
		return fmt.Sprintf("SELECT %s %s %s", args[0], f.name, args[1]), args
	case strings.HasPrefix(f.name, "jsonb_") && f.kind == "s":
		// The size of a JSONB element has several encodings, which the manual lists. So compare its text.
		return fmt.Sprintf("SELECT iif(typeof(v) = 'blob', json(v), v) FROM (SELECT %s(%s) AS v)", f.name, strings.Join(args, ", ")), args
	case f.kind == "s":
		return fmt.Sprintf("SELECT %s(%s)", f.name, strings.Join(args, ", ")), args
	}
	// An aggregate or a window function gets three rows of its first argument.
	firsts := []string{a.at(f.name, 0), a.at(f.name, 0), a.at(f.name, 0)}
	rows := fmt.Sprintf("(VALUES (1, %s), (2, %s), (2, %s))", firsts[0], firsts[1], firsts[2])
	if count > 0 {
		args[0] = "column2"
	}
	window := ""
	if f.kind == "w" {
		window = " OVER (ORDER BY column1)"
	}
	return fmt.Sprintf("SELECT %s(%s)%s FROM %s", f.name, strings.Join(args, ", "), window, rows), append(firsts, args...)
}

// failure stands for any error among the values of an answer. The drivers word their errors differently.
type failure struct{}

// answer returns the first column of a query's rows.
func answer(db *sql.DB, query string) (values []any) {
	rows, err := db.Query(query)
	if err != nil {
		return []any{failure{}}
	}
	defer rows.Close()
	for rows.Next() {
		var v any
		expect.OK(rows.Scan(&v))
		if blob, ok := v.([]byte); ok {
			v = [1]string{string(blob)} // comparable, and not equal to text
		}
		values = append(values, v)
	}
	if rows.Err() != nil {
		return []any{failure{}}
	}
	return values
}

// sameValue allows real numbers to differ in their last bits, as they do between C libraries.
func sameValue(a, b any) bool {
	x, isReal := a.(float64)
	y, bothReal := b.(float64)
	return a == b || isReal && bothReal && !math.IsInf(x, 0) && math.Abs(x-y) <= 1e-15*math.Abs(x)
}

func openModernc(t *testing.T) *sql.DB {
	db := expect.Must(sql.Open("sqlite", ":memory:"))
	db.SetMaxOpenConns(1)
	t.Cleanup(func() { _ = db.Close() })
	return db
}

// unexplained compares each function that both have, and returns the calls whose results differ in
// a way that the manual does not list.
func unexplained(ours, theirs *sql.DB) (found []string) {
	// These do not follow from their arguments, or act on the process.
	skipped := strings.Fields(`random randomblob current_date current_time current_timestamp load_extension sqlite_log geopoly_debug
		sqlite_version sqlite_source_id fts5_source_id sqlite_compileoption_get`)
	available := functionsOf(ours)
	for _, f := range functionsOf(theirs) {
		isAvailable := slices.ContainsFunc(available, func(other function) bool { return other.name == f.name })
		if !isAvailable || slices.Contains(skipped, f.name) {
			continue
		}
		draw := arguments{rand.New(rand.NewPCG(*seed, uint64(len(f.name)+f.count)))}
		for range *calls {
			query, args := draw.query(f)
			c := call{f.name, args, answer(ours, query), answer(theirs, query)}
			if !slices.EqualFunc(c.ours, c.theirs, sameValue) && !c.isListed() {
				found = append(found, fmt.Sprintf("%s: got %#v, and modernc has %#v", query, c.ours, c.theirs))
			}
		}
	}
	return found
}

func TestFunctionsAgreeWithModernc(t *testing.T) {
	defer expect.Recover(t)
	for _, difference := range unexplained(open(t, newPath(t)), openModernc(t)) {
		t.Error(difference)
	}
}

func TestComparisonCatchesTheLegacyFunctions(t *testing.T) {
	defer expect.Recover(t)
	found := strings.Join(unexplained(open(t, newPath(t)+"?_legacy_functions=1"), openModernc(t)), "\n")
	for _, name := range []string{"log", "floor", "ceil", "sqrt", "exp", "acos", "concat_ws", "strftime"} {
		if !strings.Contains(found, "SELECT "+name+"(") {
			t.Errorf("no difference was found in %s", name)
		}
	}
}
