// Package filewatch tells whether a file has been written, replaced, created or removed since
// an earlier moment. A read-only database uses it to notice writers that no lock keeps out.
//
// Invariants:
//   - It never opens the file. Closing a descriptor would drop the process's POSIX locks on it.
//   - A write after [Stat] has returned gives the file another modification time than the one
//     recorded, even on a file system that keeps coarse times.
//   - A [State] never changes, so it needs no lock.
package filewatch
