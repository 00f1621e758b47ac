// Package upkeep is the background work that keeps a store's disk space and memory in
// proportion to its live data. One goroutine runs it in rounds. A round applies
// retention, and then has package reclaim free segments, package checkpoint seal them,
// and package compact choose the ones to empty. It moves their entries itself, and
// keeps the reserve that makes all this possible on a full disk.
//
// Its invariants:
//
//   - It writes to segments only through the commit queue, like any caller. Work on
//     entries that have changed since they were chosen is refused there.
//   - A moved copy replaces the old entry when its commit is applied, so a crash at any
//     point leaves one or the other.
//   - A step that fails does not keep the others from running.
//   - The runner's lock is held for a whole round. Of the store's callers, only a purge
//     waits for it.
package upkeep
