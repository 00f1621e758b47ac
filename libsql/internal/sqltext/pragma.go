package sqltext

import (
	"iter"
	"strings"
)

// Pragma is the head of a PRAGMA statement, in lower case and without quotes.
type Pragma struct{ Schema, Name, Value string }

// ParsePragma reads what follows the word PRAGMA.
func ParsePragma(text string) Pragma {
	next := func() string {
		var t token
		t, text = cutToken(text)
		return strings.ToLower(t.text())
	}
	p := Pragma{Name: next()}
	sign := next()
	if sign == "." {
		p.Schema = p.Name
		p.Name = next()
		sign = next()
	}
	if sign == "=" || sign == "(" {
		p.Value = next()
	}
	return p
}

// Pragmas yields the PRAGMA statements of a script. Like SQLite, it stops at a NUL byte.
func Pragmas(script string) iter.Seq[Pragma] {
	return func(yield func(Pragma) bool) {
		for rest := SkipBlank(script); rest != "" && rest[0] != 0; rest = AfterFirst(rest) {
			if text, isPragma := cutKeyword(rest, "PRAGMA"); isPragma && !yield(ParsePragma(text)) {
				return
			}
		}
	}
}
