// Package engine assembles an open store from its parts, and is what the root package
// and the owners of logs call. It has the life cycle (open.go, store.go), the
// operations on logs, the iterators, and the refreshing of a read-only store.
//
// The parts are packages below it. Each keeps its own state, and imports only parts
// that are listed after it:
//
//	purge       erases deleted data from the files
//	upkeep      runs the background rounds: retention, moves, the reserve
//	compact     chooses the segments to empty
//	reclaim     frees dead segments
//	checkpoint  saves the catalog to the manifest
//	damage      finds damaged segments, and has their entries healed
//	commit      orders and writes all changes
//	health      records why writes fail, and sends events
//	background  runs periodic tasks
//
// Packages above the root never get a [Store]. They pass a *walstore.Store to [Own],
// [MonitorOf], [ArchivalOf] or [LogSourceOf], and get only the operations that they
// need.
//
// Its invariants:
//
//   - Open syncs all that it has recovered before anything is served from it or built
//     on it.
//   - Each open for writing uses a generation higher than that of any chunk on disk.
//   - A raft or database log has at most one owner, and only that owner changes it.
//   - The tail mark says that the store was closed cleanly only if nothing follows the
//     last chunk that it names.
package engine
