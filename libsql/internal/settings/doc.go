// Package settings parses the name that sql.Open is given: a path or a file: URI, followed by
// the settings of mattn/go-sqlite3, modernc.org/sqlite and SQLite's URIs.
//
// Invariants:
//   - No setting is ignored. Each takes effect, holds anyway, or is refused with
//     walstore.ErrInvalid and the reason. A test compares those verdicts with docs/libsql.md.
//   - An error never repeats the whole list of settings, which may hold a password.
//   - It opens and creates no file, keeps no state, and needs no cgo.
package settings
