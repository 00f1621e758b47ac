//go:build cgo

package libsql_test

import (
	"testing"
	"time"
	_ "time/tzdata"

	"github.com/walstore/walstore/internal/testkit/expect"
)

func TestStoredTimesReadAsTheSameInstant(t *testing.T) {
	defer expect.Recover(t)
	db := open(t, newPath(t))
	run(db, "CREATE TABLE t (at DATETIME)")
	for want, expressions := range map[string][]string{
		"2024-05-06T07:08:09Z": {
			"1714979289", "1714979289000", "1714979289000000", "1714979289000000000", "'1714979289'",
			"julianday('2024-05-06 07:08:09')", "datetime(1714979289, 'unixepoch')", "strftime('%FT%TZ', 1714979289, 'unixepoch')",
			"'2024-05-06 07:08:09 +0000 UTC'", "'2024-05-06 03:08:09 -0400 EDT m=+0.000012345'", "'2024-05-06 12:53:09 +0545 +0545'",
			"'2024-05-06 09:08:09 +02:00'", "'2024-05-06T09:08:09+0200'", "'2024-05-06 07:08:09z '",
		},
		"2024-05-06T07:08:09.123Z": {
			"unixepoch('2024-05-06 07:08:09.123', 'subsec')", "julianday('2024-05-06 07:08:09.123')",
			"datetime('2024-05-06 07:08:09.123', 'subsec')", "1714979289123",
		},
		"2024-05-06T12:00:00Z":    {"julianday('2024-05-06 12:00')", "'2024-05-06T12:00'", "'2024-05-06 14:00+02:00'", "'2024-05-06 12:00Z'"},
		"2024-05-06T00:00:00Z":    {"julianday('2024-05-06')", "date('2024-05-06 07:08')", "'2024-05-06Z'"},
		"1995-01-01T00:00:00Z":    {"788918400", "788918400000", "788918400000000"},
		"1970-01-01T00:00:00Z":    {"0"},
		"1969-12-31T23:59:58.5Z":  {"unixepoch('1969-12-31 23:59:58.5', 'subsec')"},
		"0001-01-01T00:00:00Z":    {"-62135596800", "-62135596800000", "'0001-01-01 00:00:00 +0000 UTC'"},
		"9999-12-31T23:59:59Z":    {"253402300799", "253402300799000", "julianday('9999-12-31 23:59:59')"},
		"12000-02-29T01:00:00Z":   {"'12000-02-29 02:00:00+01:00'"},
		"-0044-03-15T00:00:00Z":   {"date('-0044-03-15')"},
		"2024-05-06T07:08:09.25Z": {"1714979289.25"},
	} {
		for _, expression := range expressions {
			var at time.Time
			err := db.QueryRow("DELETE FROM t; INSERT INTO t VALUES (" + expression + "); SELECT at FROM t").Scan(&at)
			if got := at.UTC().Format(time.RFC3339Nano); err != nil || got != want {
				t.Errorf("%s: got %s, %v; want %s", expression, got, err, want)
			}
		}
	}
	for _, text := range []string{"", "-", "soon", "07:08:09", "2024-02-30", "2024-05-06 07:08:09 EST", "2024-05-06 and later", "word-05-06 07:08"} {
		expect.Equal(t, run(db, "DELETE FROM t; INSERT INTO t VALUES (?); SELECT at FROM t", text), text)
	}
}

func TestTimeSettings(t *testing.T) {
	defer expect.Recover(t)
	when := time.Date(1971, 5, 6, 7, 8, 9, 0, time.FixedZone("CET", 3600))
	for settings, want := range map[string]string{
		"_time_format=sqlite":                        "1971-05-06 07:08:09+01:00|1971-05-06T07:08:09+01:00",
		"_loc=Asia/Tokyo":                            "1971-05-06 07:08:09+01:00|1971-05-06T15:08:09+09:00",
		"_timezone=Asia/Tokyo":                       "1971-05-06 15:08:09+09:00|1971-05-06T15:08:09+09:00",
		"_time_format=datetime":                      "1971-05-06 06:08:09|1971-05-06T06:08:09Z",
		"_time_format=datetime&_loc=Asia/Tokyo":      "1971-05-06 06:08:09|1971-05-06T15:08:09+09:00",
		"_time_format=datetime&_timezone=Asia/Tokyo": "1971-05-06 15:08:09|1971-05-06T15:08:09+09:00",
		"_time_format=string_no_monotonic":           "1971-05-06 07:08:09 +0100 CET|1971-05-06T07:08:09+01:00",
		"_time_integer_format=unix":                  "42358089|1971-05-06T06:08:09Z",
		"_time_integer_format=unix_milli":            "42358089000|1971-05-06T06:08:09Z",
		"_time_integer_format=unix_micro":            "42358089000000|1971-05-06T06:08:09Z",
		"_time_integer_format=unix_nano":             "42358089000000000|1971-05-06T06:08:09Z",
		"_time_integer_format=unix&_inttotime=0":     "42358089|42358089",
	} {
		db := open(t, newPath(t)+"?"+settings)
		run(db, "CREATE TABLE t (at TIMESTAMP); INSERT INTO t VALUES (?)", when)
		var stored, read string
		expect.OK(db.QueryRow("SELECT at || '', at FROM t").Scan(&stored, &read))
		if got := stored + "|" + read; got != want {
			t.Errorf("%s: got %s, want %s", settings, got, want)
		}
	}

	var latest time.Time
	db := open(t, newPath(t)+"?_texttotime=1")
	expect.OK(db.QueryRow("CREATE TABLE t (at DATE); INSERT INTO t VALUES (?); SELECT max(at) FROM t", when).Scan(&latest))
	expect.Equal(t, latest.Equal(when), true)
}

func TestOffsetWithSecondsKeepsTheInstant(t *testing.T) {
	defer expect.Recover(t)
	when := time.Time{}.In(expect.Must(time.LoadLocation("America/New_York")))
	var at time.Time
	expect.OK(open(t, newPath(t)).QueryRow("CREATE TABLE t (at DATETIME); INSERT INTO t VALUES (?); SELECT at FROM t", when).Scan(&at))
	expect.Equal(t, at.IsZero(), true)
}
