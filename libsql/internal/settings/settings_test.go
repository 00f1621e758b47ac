package settings

import (
	"errors"
	"maps"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
)

// verdictOn says what the driver does with a setting, in the manual's words.
func verdictOn(t *testing.T, pair string) string {
	parsed, err := Parse("app.db?" + pair)
	if err != nil {
		if !errors.Is(err, walstore.ErrInvalid) || strings.Contains(err.Error(), "is unknown") {
			t.Errorf("%s is refused without its reason: %v", pair, err)
		}
		return "Refused"
	}
	parsed.Pragmas = expect.Must(parsed.PlanPragmas(false))
	if reflect.DeepEqual(parsed, expect.Must(Parse("app.db"))) {
		return "Holds"
	}
	return "Honoured"
}

func TestManualListsEverySettingWithItsVerdict(t *testing.T) {
	defer expect.Recover(t)
	manual := string(expect.Must(os.ReadFile("../../../docs/libsql.md")))
	_, rows, _ := strings.Cut(manual, "| Setting and alias | Verdict | Meaning |\n|---|---|---|\n")
	rows, _, _ = strings.Cut(rows, "\n\n")
	quoted := regexp.MustCompile("`([^`]+)`")
	listed := make(map[string]bool)
	for row := range strings.Lines(rows) {
		cells := strings.Split(row, "|")
		for _, match := range quoted.FindAllStringSubmatch(cells[1], -1) {
			name, _, _ := strings.Cut(match[1], "=")
			listed[name] = true
			if got, want := verdictOn(t, match[1]), strings.TrimSpace(cells[2]); got != want {
				t.Errorf("%s: %s, but the manual says %s", match[1], got, want)
			}
		}
	}
	known := slices.AppendSeq(slices.Collect(maps.Keys(table)), maps.Keys(aliases))
	slices.Sort(known)
	expect.Equal(t, strings.Join(slices.Sorted(maps.Keys(listed)), " "), strings.Join(known, " "))
}

func TestLayoutPragmasRunFirstAndInTheirOrder(t *testing.T) {
	defer expect.Recover(t)
	parsed := expect.Must(Parse("a.db?_fk=0&_vacuum=full&_journal=WAL&_pragma=page_size(512)"))
	expect.Equal(t, strings.Join(expect.Must(parsed.PlanPragmas(false)), " "), "page_size(512) auto_vacuum=full foreign_keys=false")
	_, err := parsed.PlanPragmas(true)
	expect.Is(t, err, walstore.ErrInvalid)
}

func FuzzParse(f *testing.F) {
	f.Add("file://localhost/a%20b?_pragma=main.[key]('x''y');PRAGMA a&_loc=auto")
	f.Fuzz(func(t *testing.T, text string) {
		if _, err := Parse(text); err != nil {
			expect.Is(t, err, walstore.ErrInvalid)
		}
	})
}
