// Package reclaim frees dead segments, which are those without a live entry.
//
// [Reclaimer.Free] takes these steps, in this order:
//
//  1. Choose the dead segments that lie before the start of the replay, and that no
//     archiver has pinned. Recovery never scans those.
//  2. Publish a checkpoint, if the last one still lists live entries in them and a new
//     one is cheap. This is only a precaution: without it, damage to the one chunk that
//     deleted or moved the entries would make them seem lost.
//  3. Sync the log. The deletions and moves that emptied the segments are now durable.
//  4. Write the tail mark, which confirms those chunks. Recovery can then never drop
//     them as a torn write, and go looking for the old entries.
//  5. Delete each file, or rename it to be a spare for the writer. Then delete its
//     index, and remove it from the catalog.
//
// The manifest may still list a freed segment. Recovery accepts a missing file if the
// replay leaves nothing live in it, which steps 3 and 4 ensure. So freeing needs no new
// space, and works on a full disk.
//
// Readers are not waited for. One that is reading a freed segment gets a missing file
// or a wrong checksum, since checksums depend on page numbers and those are never
// reused. It then looks its entry up again.
//
// Its invariants:
//
//   - A segment is freed only after the tail mark covers whatever emptied it.
//   - A file that was found damaged is never reused.
//   - A pin never keeps a full disk full, and never holds up a purge.
package reclaim
