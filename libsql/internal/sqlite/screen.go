package sqlite

// The library has ciphers, but they work only through a VFS of their own. Given a
// key it searches for that for ever, or leaves the file in plain text. So no key
// may reach it: not by a pragma, a KEY clause, or the URI of a file.

// #include "screen.h"
import "C"

import (
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/walstore/walstore"
)

const (
	noEncryption = "this driver does not encrypt; use an encrypted volume"
	// screenFunction is the SQL function that sees a computed name before ATTACH does.
	screenFunction = "walstore_attachable"
)

var keyNames = []string{"key", "hexkey", "textkey", "rekey", "hexrekey", "textrekey"}

func encryptionError(what string) error {
	return fmt.Errorf("%w: %s: %s", walstore.ErrInvalid, what, noEncryption)
}

func refuseKeyPragma(name string) error {
	if slices.Contains(keyNames, strings.ToLower(name)) {
		return encryptionError("PRAGMA " + name)
	}
	return nil
}

// uriParameters returns the decoded NAME=VALUE pairs of a file name that is a URI.
func uriParameters(file string) []string {
	if !strings.HasPrefix(file, "file:") {
		return nil
	}
	_, query, _ := strings.Cut(file, "?")
	pairs := strings.Split(query, "&")
	for i, pair := range pairs {
		name, value, _ := strings.Cut(pair, "=")
		name, _, _ = strings.Cut(name, "%00") // SQLite drops the rest
		if decoded, err := url.PathUnescape(name); err == nil {
			pairs[i] = decoded + "=" + value
		}
	}
	return pairs
}

func refuseKeyURI(file string) error {
	for _, pair := range uriParameters(file) {
		if name, _, _ := strings.Cut(pair, "="); slices.Contains(keyNames, strings.ToLower(name)) {
			return encryptionError("URI parameter " + name)
		}
	}
	return nil
}

// checkAttach refuses a file that the connection must not attach.
func (c *Conn) checkAttach(file string) error {
	if err := refuseKeyURI(file); err != nil {
		return err
	}
	if c.config.InMemory && !namesNoFile(file) {
		return fmt.Errorf("%w: a database in memory cannot attach a file, since it would not see the file's store; "+
			"open the file and attach :memory: instead", walstore.ErrInvalid)
	}
	return nil
}

func namesNoFile(file string) bool {
	path, _, _ := strings.Cut(file, "?")
	return file == "" || file == memoryName || path == "file:"+memoryName || slices.Contains(uriParameters(file), "mode=memory")
}

//export wsScreen
func wsScreen(conn C.uintptr_t, action C.int, subject *C.char) C.int {
	c := connOf(conn)
	text := C.GoString(subject)
	return c.guard(func() error {
		switch {
		case action == C.WS_PRAGMA:
			c.knowsTimeout = c.knowsTimeout && !strings.EqualFold(text, "busy_timeout")
			return refuseKeyPragma(text)
		case action == C.WS_ATTACH: // VACUUM INTO comes here too
			return refuseKeyURI(text)
		case action == C.WS_ATTACH_VALUE:
			return c.checkAttach(text)
		case text == "sqlite3mc_codec_data":
			return encryptionError(text)
		}
		return nil
	})
}

// screenAttach checks a query that starts with ATTACH, and returns the query to
// compile. The authorizer is told neither of a KEY clause nor of a name that is
// computed, so such a name is passed through screenFunction.
func (c *Conn) screenAttach(query string) (string, error) {
	rest, isAttach := cutKeyword(query, "ATTACH")
	if !isAttach {
		return query, nil
	}
	rest, _ = cutKeyword(rest, "DATABASE")
	file, rest := cutAt(rest, "AS")
	alias, hasAlias := cutKeyword(rest, "AS")
	if !hasAlias {
		return query, nil // a syntax error
	}
	if hasKey(alias) {
		return "", encryptionError("ATTACH with a KEY")
	}
	if name, more := cutToken(file); more == "" && !name.isParameter() {
		return query, c.checkAttach(name.text())
	}
	return "ATTACH " + screenFunction + "(" + file + ")" + rest, nil
}

// hasKey reports whether the alias of an ATTACH is followed by a key. An empty
// one asks for plain text.
func hasKey(alias string) bool {
	rest, _ := cutKeyword(alias, "KEY") // the alias may be that word
	_, rest = cutAt(rest, "KEY")
	rest, found := cutKeyword(rest, "KEY")
	key, rest := cutToken(rest)
	next, _ := cutToken(rest)
	isEmpty := (key == "''" || key.is("NULL")) && next.endsStatement()
	return found && !isEmpty
}
