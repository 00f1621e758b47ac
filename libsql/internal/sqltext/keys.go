package sqltext

// libsql includes ciphers, but they work only through a VFS of their own. Under ours, a key makes
// the library search for that VFS for ever, or is accepted while the file stays in plain text.
// So no key may reach the library: not in a pragma, a KEY clause, or the URI of a file.

import (
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/walstore/walstore"
)

const (
	// NoEncryption is the reason that is given for refusing a key.
	NoEncryption = "this driver does not encrypt; use an encrypted volume"
	// AttachFunction is an SQL function that the driver must define. It checks a file name,
	// and returns its AttachName.
	AttachFunction = "walstore_attachable"
)

var keyNames = []string{"key", "hexkey", "textkey", "rekey", "hexrekey", "textrekey"}

// EncryptionError returns the error that refuses a use of encryption.
func EncryptionError(what string) error {
	return fmt.Errorf("%w: %s: %s", walstore.ErrInvalid, what, NoEncryption)
}

// RefuseKeyPragma returns an error if the pragma of this name sets a key.
func RefuseKeyPragma(name string) error {
	if slices.Contains(keyNames, strings.ToLower(name)) {
		return EncryptionError("PRAGMA " + name)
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
		name, _, _ = strings.Cut(name, "%00") // SQLite ends the name at a NUL
		if decoded, err := url.PathUnescape(name); err == nil {
			pairs[i] = decoded + "=" + value
		}
	}
	return pairs
}

// RefuseKeyURI returns an error if a file name is a URI that has a key.
func RefuseKeyURI(file string) error {
	for _, pair := range uriParameters(file) {
		if name, _, _ := strings.Cut(pair, "="); slices.Contains(keyNames, strings.ToLower(name)) {
			return EncryptionError("URI parameter " + name)
		}
	}
	return nil
}

// NamesNoFile reports whether a name stands for a temporary database or one in memory.
func NamesNoFile(file string) bool {
	path, _, _ := strings.Cut(file, "?")
	return file == "" || file == ":memory:" || path == "file::memory:" || slices.Contains(uriParameters(file), "mode=memory")
}

// CheckAttach returns the query to compile in place of one that may start with ATTACH. It covers
// what SQLite's authorizer is not told. It refuses a KEY clause, and passes a literal file name to
// checkFile. A computed name is wrapped in AttachFunction, to be checked when the statement runs.
// So is one that AttachName changes.
func CheckAttach(query string, checkFile func(name string) error) (string, error) {
	rest, isAttach := cutKeyword(query, "ATTACH")
	if !isAttach {
		return query, nil
	}
	rest, _ = cutKeyword(rest, "DATABASE")
	file, rest := cutAt(rest, "AS")
	alias, hasAlias := cutKeyword(rest, "AS")
	if !hasAlias {
		return query, nil // SQLite will report the syntax error
	}
	if hasKey(alias) {
		return "", EncryptionError("ATTACH with a KEY")
	}
	if name, more := cutToken(file); more == "" && !name.isParameter() && !sharesMemory(name.text()) {
		return query, checkFile(name.text())
	}
	return "ATTACH " + AttachFunction + "(" + file + ")" + rest, nil
}

// hasKey reports whether the alias of an ATTACH is followed by a key. An empty key does not
// count, since it asks for plain text.
func hasKey(alias string) bool {
	rest, _ := cutKeyword(alias, "KEY") // the alias may be that word
	_, rest = cutAt(rest, "KEY")
	rest, found := cutKeyword(rest, "KEY")
	key, rest := cutToken(rest)
	next, _ := cutToken(rest)
	isEmpty := (key == "''" || key.is("NULL")) && next.endsStatement()
	return found && !isEmpty
}
