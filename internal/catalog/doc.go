// Package catalog is all that a store knows in memory: its logs, their state, and
// where each live entry is. It does no I/O.
//
// Its invariants:
//
//   - It changes by applying chunks, with the same code whether the writer has just
//     built them or recovery has found them. So a reopened store cannot differ from
//     the one that was running.
//   - A batch takes effect at its last record, all at once.
//   - A log's extents are in index order and do not overlap.
//   - A [Log] keeps its place in memory for as long as it exists.
//
// Callers hold the [Catalog]'s lock, for reading or writing, around every use of it
// or of its logs and segments, and never across I/O.
package catalog
