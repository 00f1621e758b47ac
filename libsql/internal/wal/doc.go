// Package wal is a SQLite write-ahead log that is kept in a walstore log. It is pure Go:
// package sqlite calls it from libsql's virtual WAL interface.
//
// # Terms
//
//   - A frame is one version of one page. A commit frame is the last of a transaction.
//   - An entry is a log entry that holds frames. A small transaction is one entry. A large
//     one is several parts and then a last entry, which holds the commit frame.
//   - The head is the state of the database after the last transaction that readers can see.
//   - A snapshot is what a read transaction sees, named by the index of an entry that ends
//     a transaction. The copy of the whole database that raft asks for is a raft snapshot.
//   - A checkpoint copies frames into the database file, so that the log can drop them.
//
// # Structure
//
// A [DB] holds what all connections share, and a [Conn] is one connection. How a commit
// becomes durable is up to the DB's backend. A [Local] appends to a log of its own. A
// [Replica] proposes entries to raft, whose log is then the WAL.
//
// pending.go explains how commits build on each other, checkpoint.go how a checkpoint
// survives a crash, and verify.go how damage to the file is found.
//
// # Invariants
//
//   - The database is its file, overlaid with the frames of the transactions that follow
//     the last finished checkpoint. Parts without their last entry count for nothing.
//   - Nothing of a transaction reaches the log before SQLite commits it.
//   - Transactions are published, that is made visible to readers, whole and in log order.
//   - No checkpoint goes past an open snapshot. So if a snapshot has no frame of a page,
//     the file holds the version that the snapshot needs, and keeps it.
//   - Frames are laid only over the file that they were written for. The log's state holds
//     a hash of that file.
//   - No page of the file reaches a caller unless it matches its hash.
//   - Locks are taken in the order presence.mu, DB.fileMu, Replica.restoreMu, DB.mu. DB.mu is
//     never held across I/O.
package wal
