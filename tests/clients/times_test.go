//go:build cgo

package clients_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"
	_ "time/tzdata"

	"github.com/walstore/walstore/internal/testkit/expect"
)

func command(t *testing.T, name string, args ...string) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), name, args...)
	// Optimising SQLite's C would take minutes.
	cmd.Env = append(os.Environ(), "CGO_CFLAGS=-O0")
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, out)
	}
}

func TestTimesThatOtherDriversWrote(t *testing.T) {
	if testing.Short() {
		t.Skip("it builds two other drivers")
	}
	writer := filepath.Join(t.TempDir(), "writer")
	command(t, "go", "build", "-buildvcs=false", "-o", writer, "./writer")
	const mattn, modernc = "sqlite3", "sqlite"
	for _, c := range []struct {
		driver, settings string
		precision        time.Duration
		// guessable says that the stored values can be read without the settings.
		guessable bool
	}{
		{mattn, "", 1, true},
		{mattn, "_loc=auto&_journal_mode=WAL&_fk=1&cache=shared&mode=rwc", 1, true},
		{modernc, "", 1, true},
		{modernc, "_timezone=Asia/Kathmandu&_pragma=journal_mode(WAL)", 1, true},
		{modernc, "_time_format=sqlite", 1, true},
		{modernc, "_time_format=string_no_monotonic", 1, true},
		{modernc, "_time_format=datetime&_timezone=UTC", time.Second, true},
		{modernc, "_time_format=datetime&_timezone=America/New_York", time.Second, false},
		{modernc, "_time_integer_format=unix", time.Second, true},
		{modernc, "_time_integer_format=unix_milli&_inttotime=1", time.Millisecond, true},
		{modernc, "_time_integer_format=unix_micro", time.Microsecond, true},
		{modernc, "_time_integer_format=unix_nano", 1, true},
	} {
		t.Run(c.driver+"?"+c.settings, func(t *testing.T) {
			defer expect.Recover(t)
			check := func(settings string, seconds ...string) {
				path := newPath(t)
				command(t, writer, append([]string{c.driver, "file:" + path + "?" + c.settings}, seconds...)...)
				rows := expect.Must(open(t, "file:"+path+"?"+settings).Query("SELECT at, nanos, at || '' FROM times"))
				defer rows.Close()
				count := 0
				for ; rows.Next(); count++ {
					var at time.Time
					var nanos int64
					var stored string
					expect.OK(rows.Scan(&at, &nanos, &stored))
					if want := time.Unix(0, nanos).Truncate(c.precision); !at.Equal(want) {
						t.Errorf("%s with settings %q: got %v, want %v", stored, settings, at, want)
					}
				}
				expect.OK(rows.Err())
				expect.Equal(t, count, 5*len(seconds)+1)
			}
			if c.guessable {
				check("", "1714979289", "788918400", "4102444800", "-631152000")
			}
			// Near 1970 only the settings tell the unit.
			check(c.settings, "1714979289", "-631152000", "0", "2460437", "86400000")
		})
	}
}
