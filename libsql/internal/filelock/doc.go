// Package filelock implements SQLite's file locks between the connections of one process, and
// against other processes.
//
// The process holds the operating system's lock on a database file, in a [File], for as long as the
// file is open, to keep other processes out. So its own connections cannot use that lock against each
// other, and use a [Table] instead.
//
// Invariants, which are those of SQLite's unix VFS:
//   - Any number of owners may have a shared lock, and at most one has more than that.
//   - An exclusive lock is granted only while no other owner has a shared one.
//   - No shared lock is granted while another owner has a pending or an exclusive one.
//   - No call waits for a lock. SQLite's busy handler does the retrying.
package filelock
