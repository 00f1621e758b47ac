// Package load is recovery: it turns a store's files into a catalog, and decides what
// is wrong with them. Open, check and repair all use it, and differ only in what they
// do with the result.
//
// Its sources are the manifest, which holds a checkpoint of the catalog; an index for
// each sealed segment; the segments; and the tail mark, a small file in two copies that
// names the newest chunk known to be durable. The steps are:
//
//  1. Read the tail mark, and then the manifest. Beside a live writer, this order makes
//     the mark's claims true of all that is read afterwards.
//  2. Give the checkpoint's extents their parts from the index files. Scan any segment
//     whose index is missing or stale.
//  3. Replay the chunks after the checkpoint, for as long as each continues the chain
//     of checksums. A batch counts only if its last record is found.
//  4. Decide what the break in the chain is. A chunk is confirmed if the tail mark, a
//     checkpoint or a later chunk says that it was durable. If the missing chunk is not
//     confirmed, it is a torn write or was never written, and the log ends there. If it
//     is confirmed, it is damage: record it, and resume at the next intact chunk.
//  5. Apply the controls that a full disk forced into the tail mark.
//  6. Check that each segment with live entries exists, is long enough, and belongs to
//     this store.
//
// Step 4 never takes a torn write for damage, because nothing confirms a chunk before
// its sync has returned. It can take damage for a torn write only in the last commits
// before a crash, which the tail mark had not reached. The table in verdict.go says
// what follows from each finding.
//
// Its invariants:
//
//   - It changes no file and takes no lock, so it can run beside a writer.
//   - It continues past damage, and reports all that it finds.
//   - A confirmed chunk is never left out without a report of damage.
package load
