// Package commit is the write path. Every change to a store, whether a caller's or the
// store's own, is a request that passes through its [Queue].
//
// # Group commit
//
// There is no writer goroutine. At most one goroutine at a time has the turn to commit,
// and it is usually one of the callers, so a lone appender does its own write and never
// waits for the scheduler.
//
//  1. Encode. The caller turns its entries into records before it takes any lock.
//  2. Join. Under Queue.mu, an append is given its indexes, and the request goes to the
//     end of the queue. If no goroutine has the turn, the caller takes it. Otherwise it
//     sleeps until its request is finished or the turn is passed to it.
//  3. Gather. The committing goroutine takes a group from the front of the queue, for
//     any logs. A group has either appends or one other request for each log, so that
//     every request in it can be checked against the catalog as it is.
//  4. Resolve. Each request is checked against the catalog, and may fail by itself.
//  5. Write. The writer lays the records out in chunks, starting on a fresh page,
//     writes them, and syncs once if any request asks for that.
//  6. Publish. The chunks are applied to the catalog, which makes them visible to
//     readers. The tail mark is then allowed to confirm them, if they were synced.
//  7. Finish. The group's callers are woken, and the turn passes to the first request
//     in the queue. If nobody waits for that one, a new goroutine takes the turn.
//
// So a change is visible only after it is written, and acknowledged only after it is as
// durable as was asked. Since a commit starts on a fresh page, a torn write cannot
// damage an earlier commit. All records of a request but the last are marked
// provisional, and recovery ignores them unless it finds the last, which makes each
// request atomic.
//
// # A failed commit
//
// After a failed write or sync, any part of the commit may be on disk, or all of it.
// Its callers get an error, so it must never come back in a later recovery, nor mix
// with a retry that uses the same indexes.
//
//  1. The writer returns to its position before the commit. Nothing was published, so
//     the catalog needs no undoing. The same pages are never synced again: the kernel
//     may have dropped them, and would report success.
//  2. The writer raises its generation, overwrites the commit's first page with an
//     empty chunk, and syncs. The rest of the failed commit then has an older
//     generation and the wrong previous checksum, so recovery cannot chain it to
//     anything.
//  3. All requests of the group fail. So do the waiting appends of the same logs, whose
//     indexes assumed that it would succeed.
//
// If step 2 lacks space or a file descriptor, the error also matches
// [ErrUnknownOutcome], and the step is retried before anything else is written. If it
// fails in any other way, or if the failed sync also covered earlier unsynced commits
// that were acknowledged, the store fails for good.
//
// On a full disk, the controls of a failed group are stored in the tail mark instead,
// so that votes and truncations still work; see spill.go.
//
// # Invariants
//
//   - Only the committing goroutine writes chunks or applies them to the catalog.
//   - Requests of one log commit in the order in which they arrived.
//   - Queue.mu is taken before the catalog's lock, and neither is held across I/O.
//   - A steady stream of appends allocates nothing.
package commit
