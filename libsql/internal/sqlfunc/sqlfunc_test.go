//go:build cgo

package sqlfunc_test

import (
	"database/sql"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/sqltest"
	_ "github.com/walstore/walstore/libsql"
)

func open(t *testing.T, settings string) *sql.DB {
	db := expect.Must(sql.Open("walstore", ":memory:?"+settings))
	db.SetMaxOpenConns(1)
	t.Cleanup(func() { _ = db.Close() })
	return db
}

func wantError(t *testing.T, db *sql.DB, query, mention string) {
	t.Helper()
	if _, err := sqltest.Try(db, query); err == nil || !strings.Contains(err.Error(), mention) {
		t.Errorf("%s: got %v, want an error that mentions %q", query, err, mention)
	}
}

func TestCorrectedAndLegacyResults(t *testing.T) {
	defer expect.Recover(t)
	corrected, legacy := open(t, ""), open(t, "_legacy_functions=1")
	for _, c := range []struct{ call, corrected, legacy string }{
		{"log(100)", "2.0", "4.60517"},
		{"floor(7.5) / 2", "3.5", "3"},
		{"ceil(9007199254740993)", "9007199254740993", "9007199254740993"},
		{"floor('x')", "NULL", "0"},
		{"sqrt('4')", "2.0", "2.0"},
		{"power(2, 'x')", "NULL", "1.0"},
		{"exp(-1000)", "0.0", "error"},
		{"exp(1000) > 1e308", "1", "error"},
		{"acos(2)", "NULL", "error"},
		{"ln(0)", "NULL", "error"},
		{"concat_ws(',', '', 'a', NULL, '')", "',a,'", "'a'"},
		{"concat_ws(',', NULL)", "''", "''"},
		{"concat_ws(NULL, 'a')", "NULL", "NULL"},
		{"concat_ws(',')", "error", "error"},
		{"strftime('%G-W%V-%u %g %U %%V', '2021-01-03')", "'2020-W53-7 20 01 %V'", "NULL"},
		{"strftime('%V', 'no time')", "NULL", "NULL"},
		{"strftime('%V %!', '2021-01-03')", "NULL", "NULL"},
		{"pow(2, 3) + mod(7.5, 2) + trunc(-1.5) + log2(8) + log(2, 4)", "13.5", "13.5"},
		{`unistr('a\u00e9\000a\\')`, "'aé\n\\'", "'aé\n\\'"},
		{`unistr('\u12')`, "error", "error"},
	} {
		for db, want := range map[*sql.DB]string{corrected: c.corrected, legacy: c.legacy} {
			got, err := sqltest.Try(db, "SELECT iif(typeof(v) = 'real', CAST(round(v, 5) AS TEXT), quote(v)) FROM (SELECT "+c.call+" AS v)")
			if err != nil {
				got = "error"
			}
			if got != want {
				t.Errorf("%s with legacy=%v: got %s, %v; want %s", c.call, db == legacy, got, err, want)
			}
		}
	}
	expect.Equal(t, sqltest.Run(corrected, "SELECT floor(1e30), square(3), reverse('ab'), median(3), 'a' REGEXP 'a', atn2(0, 1)"), "1e+30|9|ba|3|1|0")
}

func TestSchemaMayUseEachFunctionWithoutBeingTrusted(t *testing.T) {
	defer expect.Recover(t)
	db := open(t, "_pragma=trusted_schema(0)")
	sqltest.Run(db, "CREATE TABLE t (x); INSERT INTO t VALUES (0.5)")
	calls := strings.Fields(`acos(x) acosh(x) asin(x) asinh(x) atan(x) atan2(x,x) atanh(x) ceil(x) ceiling(x) cos(x) cosh(x) degrees(x)
		exp(x) floor(x) ln(x) log(x) log(2,x) log10(x) log2(x) mod(x,2) pi()*x pow(x,2) power(x,2) radians(x) sign(x) sin(x) sinh(x)
		sqrt(x) tan(x) tanh(x) trunc(x) concat_ws(x,x) unistr(x) unistr_quote(x) strftime('%V',x)`)
	for i, call := range calls {
		sqltest.Run(db, fmt.Sprintf("CREATE INDEX i%d ON t (%s); ALTER TABLE t ADD c%[1]d AS (%[2]s)", i, call))
	}
	expect.Equal(t, sqltest.Run(db, "INSERT INTO t VALUES (2); PRAGMA integrity_check"), "ok")
}

func TestStrftimeKeepsTheLibrarysPresent(t *testing.T) {
	defer expect.Recover(t)
	db := open(t, "")
	expect.Equal(t, sqltest.Run(db, `WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 20000)
		SELECT count(DISTINCT strftime('%V %f', 'now', (i * 0) || ' days')) FROM n`), "1")
	sqltest.Run(db, "CREATE TABLE t (at); CREATE INDEX week ON t (strftime('%V', at))")
	wantError(t, db, "INSERT INTO t VALUES ('now')", "non-deterministic use of strftime")
}

func TestISOWeeksAgreeWithGo(t *testing.T) {
	defer expect.Recover(t)
	db := open(t, "")
	// The calendar repeats after 400 years.
	for year := 1800; year < 2200; year++ {
		for day := -3; day <= 4; day++ {
			at := time.Date(year, time.January, day, 0, 0, 0, 0, time.UTC)
			isoYear, week := at.ISOWeek()
			expect.Equal(t, sqltest.Run(db, "SELECT strftime('%G %V', ?)", at), fmt.Sprintf("%d %02d", isoYear, week))
		}
	}
}

func TestDumpOfANewerShellLoads(t *testing.T) {
	defer expect.Recover(t)
	db := open(t, "")
	const text = "it's\r\na \\ b"
	literal := sqltest.Run(db, "SELECT unistr_quote(?)", text)
	expect.Equal(t, literal, `unistr('it''s\u000d\u000aa \\ b')`)
	expect.Equal(t, sqltest.Run(db, "CREATE TABLE t (s); INSERT INTO t VALUES("+literal+"); SELECT s FROM t"), text)
}

// The library's concat_ws takes 32 bits for the separators' total size, and then writes past its buffer.
func TestConcatWithHugeSeparatorsFails(t *testing.T) {
	defer expect.Recover(t)
	if testing.Short() {
		t.Skip("it builds a gigabyte of text")
	}
	query := "SELECT concat_ws(CAST(zeroblob(36000000) AS TEXT)" + strings.Repeat(", 1", 121) + ")"
	wantError(t, open(t, "_legacy_functions=1"), query, "too big")
}

func TestSettingRemovesTheFunctionsThatReachFiles(t *testing.T) {
	defer expect.Recover(t)
	dir := t.TempDir()
	t.Chdir(dir)
	queries := []string{"SELECT writefile('a', 'hello')", "SELECT length(readfile('a'))", "SELECT length(data) FROM fsdir('a')"}
	for _, query := range queries {
		wantError(t, open(t, "_file_functions=0"), query, "no such")
	}
	_, err := os.Stat(filepath.Join(dir, "a"))
	expect.Is(t, err, os.ErrNotExist)
	for _, query := range queries {
		expect.Equal(t, sqltest.Run(open(t, ""), query), "5")
	}
}
