// Package sqltext reads as much of SQL as the driver must know before SQLite compiles it:
// what kind a statement is, which pragma it sets, whether it carries an encryption key, and which
// corrected functions a table or an index depends on.
//
// Invariants:
//   - It splits text into tokens by SQLite's rules for quotes, comments and parameters, so a
//     keyword inside any of those is never taken for one.
//   - It does not validate. Text that it does not understand is left for SQLite to refuse.
//   - It takes any bytes without a panic, keeps no state, and needs no cgo.
package sqltext
