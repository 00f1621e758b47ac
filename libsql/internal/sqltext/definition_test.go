package sqltext

import (
	"errors"
	"fmt"
	"testing"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
)

func TestDefinitionsThatDependOnCorrectedFunctions(t *testing.T) {
	defer expect.Recover(t)
	const independent = "{ false []}"
	for statement, want := range map[string]string{
		"CREATE INDEX i ON t (lower(\"CONCAT_WS\" /* ( */ (',', a)))":               "{concat_ws false []}",
		"CREATE UNIQUE INDEX i ON t (a -- b\n) WHERE [floor](a) > 1":                "{floor false []}",
		"CREATE INDEX i ON t (strftime('%Y' || a, b))":                              "{strftime false []}",
		"CREATE INDEX i ON t (strftime('%Y-%V', b))":                                "{strftime false []}",
		"CREATE TABLE t (a DECIMAL(1, 2), CONSTRAINT c CHECK (log(a) < 2))":         "{log true []}",
		"CREATE TABLE t (a, 'b`' TEXT GENERATED ALWAYS AS (ln(a)) STORED)":          "{ln false [{`b``` ln(a)}]}",
		"CREATE TABLE t (a CHECK (exp(a)), b AS (cos(a)), c AS (min(b, 1)) STORED)": "{cos false [{`c` min(b, 1)}]}",
		"ALTER TABLE log ADD COLUMN b AS (sin(a))":                                  "{sin false []}",

		"CREATE INDEX floor ON log (floor, 'ln(a)')":                         independent,
		"CREATE INDEX i ON t (strftime('%Y-%m', a), pow(a, 2))":              independent,
		"CREATE TABLE log (a DEFAULT (floor(random())), b REFERENCES ln(a))": independent,
		"CREATE TABLE t AS SELECT (floor(1)) AS x":                           independent,
		"CREATE VIRTUAL TABLE t USING m (CHECK (floor(a)))":                  independent,
		"CREATE TEMP TABLE t (a CHECK (floor(a)))":                           independent,
	} {
		if got := fmt.Sprint(ParseDefinition(statement)); got != want {
			t.Errorf("%s: got %s, want %s", statement, got, want)
		}
	}
}

func TestRepeatedConflictTargets(t *testing.T) {
	for _, c := range []struct {
		first, second string
		refused       bool
	}{
		{"(b)", "(b)", true},
		{"(a, b)", `("B" DESC, t.[a])`, true},
		{"(b)", "(b) WHERE 1", true},
		{"(b COLLATE binary)", "((b))", true},
		{"(b) WHERE a > 1", "(b) where (A>1)", true},
		{"(b) WHERE a = 'x'", "(b) WHERE a = 'X'", false},
		{"(b COLLATE binary)", "(b COLLATE nocase)", false},
		{"(a)", "(a, b)", false},
		{"(a)", "", false},
		{"(a) DO NOTHING; INSERT INTO u VALUES (1) ON CONFLICT (b)", "(a)", false},
	} {
		statement := fmt.Sprintf("INSERT INTO t VALUES ('ON CONFLICT (a)') ON CONFLICT %s DO NOTHING on Conflict %s DO NOTHING", c.first, c.second)
		if err := RefuseRepeatedTarget(statement); errors.Is(err, walstore.ErrInvalid) != c.refused {
			t.Errorf("%s: got %v", statement, err)
		}
	}
}

func FuzzDefinitionsAndTargets(f *testing.F) {
	f.Add("CREATE TABLE t (a AS (floor(a)) STORED, CHECK (strftime('%V'")
	f.Add("ON CONFLICT (.'' . \"\". a,) ON CONFLICT (a COLLATE")
	f.Fuzz(func(t *testing.T, text string) {
		if d := ParseDefinition(text); d.OnlyInChecks && d.Function == "" {
			t.Errorf("%q has a CHECK without a function", text)
		}
		if err := RefuseRepeatedTarget(text); err != nil {
			expect.Is(t, err, walstore.ErrInvalid)
		}
	})
}
