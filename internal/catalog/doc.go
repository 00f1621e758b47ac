// Package catalog is all that a store knows in memory: its logs, their key-value state,
// and where each live entry is. It does no I/O.
//
// An entry is live until it is deleted, or replaced by a moved copy. Three structures
// locate it:
//
//   - A [Segment] describes one file.
//   - A [Part] lists all entries of one log that start in one segment, live or not. An
//     entry's rank is its position in that list.
//   - An [Extent] is a range of ranks that is live. A log is a list of extents.
//
// A deletion therefore only shortens extents, and a segment's index never changes once
// it is written.
//
// Its invariants:
//
//   - The catalog changes by applying chunks, with the same code whether the writer has
//     just built them or recovery has found them. So a reopened store cannot differ
//     from the one that was running.
//   - A batch takes effect at its last record, all at once.
//   - A log's extents are in index order and do not overlap.
//   - A [Log] keeps its address in memory for as long as it exists.
//
// A [Catalog] has no lock, and belongs to one goroutine while a store is loaded or
// repaired. An open store wraps it in a [Shared], whose private lock is never held
// across I/O.
package catalog
