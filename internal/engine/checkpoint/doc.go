// Package checkpoint saves the catalog to the manifest, which bounds what recovery has
// to replay. A checkpoint also seals the segments before the active one: from then on
// they are read through their indexes, and may be freed once nothing in them is live.
//
// The [Publisher] takes these steps, in this order:
//
//  1. Between two commits, the committing goroutine encodes the catalog, appends that
//     to the active segment, and syncs. All chunks that the checkpoint covers are now
//     durable. The copy is what a repair rebuilds a lost manifest from.
//  2. Write the index of each segment that lacks one, and sync the directory. The
//     active segment gets one too if entries were moved into it, or if the store is
//     closing.
//  3. Append the checkpoint to the manifest, and sync. From here on recovery starts
//     with it.
//  4. Let the tail mark name it. Recovery then takes a manifest without it for damage,
//     rather than fall back to an older checkpoint whose segments may be gone.
//
// A crash before step 3 has ended leaves the previous checkpoint in force, and nothing
// that it needs has been changed. An index that is missing, torn or for another length
// of its segment is rebuilt from the segment. So a failure in step 2 does not stop the
// checkpoint.
//
// Its invariants:
//
//   - The manifest never holds a checkpoint that covers an unsynced chunk.
//   - [Publisher.ReplayStart] advances only after the manifest is synced.
//   - Checkpoints cost in proportion to the work that the store does, not to the size
//     of the catalog; see [Publisher.Affordable].
package checkpoint
