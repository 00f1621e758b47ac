// Package snapshot keeps the snapshots of a store's logs, each in a file beside the
// segments. layout.go draws the file.
//
// A snapshot exists if and only if its log's key-value state has a [format.Snapshot]
// for it. That record is a control like any other, so checkpoints, repairs and archives
// carry it, and a file that is missing is known to be missing. A commit takes these
// steps, in this order:
//
//  1. Write the file under its final name, sync it, and sync the directory.
//  2. If the store has no other snapshot, write both copies of the tail mark in the
//     version that older releases refuse.
//  3. Commit the record. This is the only step that waits in the commit queue.
//
// A removal takes them back in the opposite order. So after a crash at any point each
// record has its whole file, and the next open deletes the files that have no record.
//
// Its invariants:
//
//   - No byte is returned unless its page passed its checksum, or was computed from
//     pages that all did.
//   - A committed file is written only to replace pages that are already bad. A power
//     cut during that write cannot make it worse.
//   - A file is deleted only once its record is durably gone and nobody has it pinned.
//   - The log comes first on a full disk: a snapshot that is still being written gives
//     up its space; see [Manager.Evict].
//   - No sync.Mutex is held across I/O.
package snapshot
