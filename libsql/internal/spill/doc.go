// Package spill buffers the pages that SQLite evicts from its cache before their
// transaction commits.
//
// The stock WAL overwrites such a page in place each time that it is evicted. An
// append-only log cannot, and a transaction may evict one page a hundred times. So the
// pages wait here, and the commit logs the last version of each.
//
// Invariants:
//   - A page has one slot, and slots are in the order in which their pages first came.
//     So a number of slots can serve as a savepoint.
//   - The first 16 MiB of slots are in memory. The others are in a file that is unlinked
//     at once and never synced, so a crash removes it along with its transaction.
//   - A page that is read back from the file is verified against a checksum in memory.
//   - A Buffer belongs to one connection, and has no lock.
package spill
