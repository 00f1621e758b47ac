// Package sqltime converts between time.Time and the text and numbers that SQLite stores,
// since SQLite has no type for times. docs/libsql.md lists the forms.
//
// Invariants:
//   - A stored value that is not a time is returned as it is, never as an error or a zero time.
//   - With the default settings, a stored time is read as the same instant.
//   - A Codec does not change once it is in use, so connections share it without a lock.
package sqltime
