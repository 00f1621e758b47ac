// Package dbfile says what a SQLite database file should hold, page by page. It is pure Go, so
// that both the SQL driver and the offline check can use it.
//
// A [Record] in the log's state holds the sum of the hashes of all pages. A [Table] holds the
// hashes themselves, and is kept in a file in the store's directory.
//
// # Invariants
//
//   - The record is the only authority. A table is trusted only if it adds up to the record's sum.
//   - So the table's file may be missing, stale, torn or rotted, and no write to it has to be
//     durable or ordered. Older releases do not know the file, and leave it stale.
//   - A table holds at most 4 MiB of memory for each GiB of the database, as long as its
//     file can be written and Config.Resident is not set.
//   - This package never writes the database file.
package dbfile
