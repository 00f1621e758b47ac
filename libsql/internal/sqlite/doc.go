// Package sqlite is a database/sql driver that calls libsql, and it
// implements the two interfaces through which libsql calls back: the virtual WAL and the VFS.
//
// # Structure
//
//   - A [Connector] opens a [Conn], which compiles and steps statements.
//   - A database is one file that this process has open. It holds the operating system's lock on
//     the file, the store and the [wal.DB], and all connections to the file share it.
//   - An attachment is one connection's use of one database: its main file, or one from ATTACH.
//   - shim.c fills libsql's tables of functions, and callbacks.go has the Go side of them.
//
// # Invariants
//
//   - While a database is open for writing, the process holds an exclusive lock on its file.
//     SQLite's locks between connections are kept in memory, in a filelock.Table.
//   - Callbacks run on the goroutine that called libsql, and no panic unwinds through C.
//   - SQLite passes on only a result code. The Go error behind it is kept in Conn.cause, and
//     Conn.check joins the two when the call returns.
//   - No caller gets a result that rests on a commit which may still fail, or on a snapshot that
//     a deposed leader took. See confirm.go.
//   - No statement uses a table that holds results of other SQL functions than its own. See stored.go.
//   - Locks are taken in the order openMu, modeMu, mu of a database.
package sqlite
