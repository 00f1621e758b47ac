// Package disk reads and writes the files in a store's directory. The layers above decide
// what to write, and judge any damage that is found.
//
//	N.seg         a segment: chunks of records       [Space] writes, [Scanner] and [ReadFiles] read
//	N.idx         the index of a segment             [Dir.WriteIndex], [Dir.ReadIndex]
//	MANIFEST-N    checkpoints of the catalog         [Manifest]
//	CURRENT       the name of the manifest in use    [Manifest]
//	TAIL-0 and 1  two copies of the tail mark        [Marker] writes, [Dir.ReadMarks] reads
//	RESERVE       space to release on a full disk    [Reserve]
//	REWRITE       pages that recovery is rewriting   [Dir.RewriteTail]
//
// The active segment is the one being appended to. Those before it are sealed, and files
// after it are spares.
//
// Its invariants:
//
//   - All I/O is relative to the directory that [Dir.Pin] pinned.
//   - A file's name is durable before any acknowledged data depends on it.
//   - CURRENT always names a manifest with an intact checkpoint, and a power cut can tear
//     at most one copy of the tail mark.
//   - Preallocation never writes zeros over pages that the writer has claimed.
//   - A failed sync is never retried to make the same write durable, since the kernel may
//     have dropped the data and would report success.
//   - A page with acknowledged data is written again in only one case: without direct I/O,
//     recovery rewrites the end of the log with the same bytes. See rewrite.go.
//
// [Space], [Marker] and [ReadFiles] have their own locks. A [Scanner], a [Manifest] and a
// [Reserve] are each used by one goroutine at a time.
package disk
