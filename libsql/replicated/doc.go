//go:build cgo

// Package replicated is a libsql database that hashicorp/raft replicates, and whose WAL is the
// raft log itself.
//
// The leader runs each transaction, and the pages that it wrote travel as raft entries. So
// random() and the clock give the same database everywhere. A node writes each page to its log
// once, when raft stores the entry. Applying a transaction's last entry does no I/O: it makes
// the pages visible to readers. Each node later copies them to its database file, in checkpoints
// of its own.
//
// Start each node with [Open], and form the cluster through [Node.Raft]. Use [Node.DB] on the
// leader, and [Node.LocalDB] for reads that may be stale. A failed write is either
// [ErrNotCommitted], and safe to run again, or [ErrUnknownOutcome], or an ordinary SQL error.
package replicated
