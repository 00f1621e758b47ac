package sqltext

import "strings"

// token is a word, a quoted text, a parameter or one character of punctuation. It is
// empty at the end of the text.
type token string

const spaces = " \t\r\n\f\v\ufeff"

// skipSpace drops white space, byte-order marks and comments from the front.
func skipSpace(text string) string {
	for {
		text = strings.TrimLeft(text, spaces)
		if rest, ok := strings.CutPrefix(text, "--"); ok {
			_, text, _ = strings.Cut(rest, "\n")
		} else if rest, ok := strings.CutPrefix(text, "/*"); ok {
			_, text, _ = strings.Cut(rest, "*/")
		} else {
			return text
		}
	}
}

// SkipBlank drops white space, comments and empty statements from the front of a script.
// It returns "" if no statement follows.
func SkipBlank(query string) string {
	for {
		rest, found := strings.CutPrefix(skipSpace(query), ";")
		if rest == "\x00" {
			return ""
		} else if !found {
			return rest
		}
		query = rest
	}
}

func isDigit(b byte) bool { return b >= '0' && b <= '9' }

func isWordByte(b byte) bool {
	return isDigit(b) || b >= 'a' && b <= 'z' || b >= 'A' && b <= 'Z' || b == '_' || b == '$' || b >= 0x80
}

// cutToken returns the first token of text, and what follows it.
func cutToken(text string) (token, string) {
	text = skipSpace(text)
	if text == "" {
		return "", ""
	}
	end := 1
	skip := func(accepts func(byte) bool) {
		for end < len(text) && accepts(text[end]) {
			end++
		}
	}
	skipPast := func(closer byte) {
		skip(func(b byte) bool { return b != closer })
		end = min(end+1, len(text))
	}
	switch first := text[0]; {
	case first == '\'' || first == '"' || first == '`':
		skipPast(first)
		// A doubled quote stands for itself.
		for end < len(text) && text[end] == first {
			end++
			skipPast(first)
		}
	case first == '[':
		skipPast(']')
	case first == '?':
		skip(isDigit)
	case token(text).isParameter():
		skip(isWordByte)
		if strings.HasPrefix(text[end:], "(") {
			skipPast(')')
		}
	case isWordByte(first):
		skip(isWordByte)
	}
	return token(text[:end]), text[end:]
}

// is reports whether the token is the keyword, in any case. A quoted token never is.
func (t token) is(keyword string) bool { return strings.EqualFold(string(t), keyword) }

func (t token) endsStatement() bool { return t == "" || t == ";" || t == "\x00" }

func (t token) isParameter() bool { return t != "" && strings.IndexByte("?:@$#", t[0]) >= 0 }

// text returns the token without its quotes.
func (t token) text() string {
	if len(t) < 2 || strings.IndexByte("'\"`[", t[0]) < 0 {
		return string(t)
	}
	closer := string(t[len(t)-1:])
	return strings.ReplaceAll(string(t[1:len(t)-1]), closer+closer, closer)
}

// cutAt splits a statement before a keyword that stands outside parentheses, or
// else at its end.
func cutAt(query, keyword string) (before, from string) {
	depth := 0
	for from = query; ; {
		t, rest := cutToken(from)
		switch {
		case t.endsStatement(), depth == 0 && t.is(keyword):
			return query[:len(query)-len(from)], from
		case t == "(":
			depth++
		case t == ")":
			depth--
		}
		from = rest
	}
}

// cutKeyword drops a keyword from the front, if it is there.
func cutKeyword(query, keyword string) (rest string, found bool) {
	if t, rest := cutToken(query); t.is(keyword) {
		return rest, true
	}
	return query, false
}

// cutGroup returns what is within the parentheses at the front of text, and what follows them.
// Without any, the first is empty.
func cutGroup(text string) (inside, rest string) {
	rest, found := cutKeyword(text, "(")
	if !found {
		return "", text
	}
	inside, rest = cutAt(rest, ")")
	_, rest = cutToken(rest)
	return inside, rest
}
