// Package disk is a store's directory: its segment files and the room ahead of
// them, the manifest, the indexes and the tail mark. It reads and writes them, and
// leaves it to the layers above to judge what it finds.
//
// Its invariants:
//
//   - All I/O is relative to the directory that [Dir.Anchor] took hold of.
//   - A name is durable before anything that is acknowledged relies on it.
//   - CURRENT always names a whole manifest, and a power cut can tear at most one
//     copy of the tail mark.
//   - Zeros never land on pages that the writer has claimed.
//   - A file whose sync has failed is not synced again to the same end.
//
// [Space], [Marker] and [ReadFiles] have their own locks. A [Scanner], a
// [Manifest] and a [Reserve] each belong to one goroutine at a time.
package disk
