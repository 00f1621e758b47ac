//go:build cgo

package sqlite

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
	config, err := ParseDSN("app.db?" + pair)
	if err != nil {
		if !errors.Is(err, walstore.ErrInvalid) || strings.Contains(err.Error(), "is unknown") {
			t.Errorf("%s is refused without its reason: %v", pair, err)
		}
		return "Refused"
	}
	config.Pragmas = expect.Must(config.planPragmas())
	if reflect.DeepEqual(config, expect.Must(ParseDSN("app.db"))) {
		return "Holds"
	}
	return "Honoured"
}

func TestManualListsEverySettingWithItsVerdict(t *testing.T) {
	manual := string(expect.Must(os.ReadFile("../../../docs/libsql.md")))
	_, table, _ := strings.Cut(manual, "| Setting and alias | Verdict | Meaning |\n|---|---|---|\n")
	table, _, _ = strings.Cut(table, "\n\n")
	quoted := regexp.MustCompile("`([^`]+)`")
	listed := make(map[string]bool)
	for row := range strings.Lines(table) {
		cells := strings.Split(row, "|")
		for _, match := range quoted.FindAllStringSubmatch(cells[1], -1) {
			name, _, _ := strings.Cut(match[1], "=")
			listed[name] = true
			if got, want := verdictOn(t, match[1]), strings.TrimSpace(cells[2]); got != want {
				t.Errorf("%s: %s, but the manual says %s", match[1], got, want)
			}
		}
	}
	known := slices.AppendSeq(slices.Collect(maps.Keys(settings)), maps.Keys(aliases))
	slices.Sort(known)
	expect.Equal(t, strings.Join(slices.Sorted(maps.Keys(listed)), " "), strings.Join(known, " "))
}

func FuzzTextFromCallers(f *testing.F) {
	for _, seed := range []string{
		"file://localhost/a%20b?_pragma=main.[key]('x''y');PRAGMA a&_loc=auto", "ATTACH $a(') AS \"b\" KEY ?1 /*",
		"-0044-03-15T10:00 +0100 CET m=+1", "ROLLBACK -- x\n;\x00",
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if _, err := ParseDSN(text); err != nil {
			expect.Is(t, err, walstore.ErrInvalid)
		}
		if _, err := (&Conn{config: &Config{}}).screenAttach(text); err != nil {
			expect.Is(t, err, walstore.ErrInvalid)
		}
		if _, err := readScript(text); err != nil {
			expect.Is(t, err, walstore.ErrInvalid)
		}
		if same, isText := new(timeCodec).fromText(text).(string); isText {
			expect.Equal(t, same, text)
		}
		expect.Equal(t, isRollback(text) && precedesWAL(text), false)
	})
}
