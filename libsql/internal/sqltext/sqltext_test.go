package sqltext

import (
	"fmt"
	"slices"
	"testing"

	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/testkit/expect"
)

func TestPragmasAreFoundOnlyOutsideQuotesAndComments(t *testing.T) {
	const script = `; PRAGMA Main . [Key]('x''y'); SELECT '; PRAGMA a' /* ; PRAGMA b */; -- PRAGMA c
		pragma page_size = 512;` + "\x00; PRAGMA d"
	expect.Equal(t, fmt.Sprint(slices.Collect(Pragmas(script))), "[{main key x'y} { page_size 512}]")
}

func TestKindsOfStatement(t *testing.T) {
	for script, want := range map[string]struct{ isRollback, mayPrecedeWAL bool }{
		"/* undo */ rollback transaction;": {isRollback: true},
		"ROLLBACK; SELECT 1":               {},
		"'ROLLBACK'":                       {},
		"SELECT 'FROM'; DELETE FROM t":     {mayPrecedeWAL: true},
		"SELECT 1 IN t":                    {},
		"PRAGMA page_size=512":             {mayPrecedeWAL: true},
		"PRAGMA user_version=1":            {},
	} {
		if IsRollback(script) != want.isRollback || MayPrecedeWAL(script) != want.mayPrecedeWAL {
			t.Errorf("%s: want %+v", script, want)
		}
	}
}

func TestEveryAttachedNameIsChecked(t *testing.T) {
	defer expect.Recover(t)
	_, err := CheckAttach("ATTACH 'file:b?hex%6Bey=aa' AS b", RefuseKeyURI)
	expect.Is(t, err, walstore.ErrInvalid)
	_, err = CheckAttach("ATTACH 'b' AS key KEY 'x'", RefuseKeyURI)
	expect.Is(t, err, walstore.ErrInvalid)
	expect.Equal(t, expect.Must(CheckAttach("ATTACH 'b' AS b KEY ''", RefuseKeyURI)), "ATTACH 'b' AS b KEY ''")
	expect.Equal(t, expect.Must(CheckAttach("ATTACH ? AS b", RefuseKeyURI)), "ATTACH "+AttachFunction+"( ?) AS b")
}

func FuzzSQL(f *testing.F) {
	for _, seed := range []string{"PRAGMA main.[key]('x''y');PRAGMA a", "ATTACH $a(') AS \"b\" KEY ?1 /*", "ROLLBACK -- x\n;\x00"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if _, err := CheckAttach(text, RefuseKeyURI); err != nil {
			expect.Is(t, err, walstore.ErrInvalid)
		}
		if _, err := Decode(text); err != nil {
			expect.Is(t, err, walstore.ErrInvalid)
		}
		expect.Equal(t, len(slices.Collect(Pragmas(text))) <= len(text)/len("PRAGMA"), true)
		expect.Equal(t, IsRollback(text) && MayPrecedeWAL(text), false)
	})
}
