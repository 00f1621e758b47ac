// Package damage finds damaged segments in an open store, and has their entries
// replaced with copies from elsewhere, which is called healing.
//
// There are three actors. The [Tracker] knows the damaged segments. A log's [Healer] is
// supplied by the log's owner and fetches copies, usually from raft peers. Upkeep
// rewrites a segment once all its entries can be read.
//
//  1. Find. A read fails, the [Scrubber] meets a bad chunk, or Open has tolerated
//     damage. The tracker records the segment and reports it once.
//  2. Ask. The tracker notes the log's epoch, and collects the run of damaged entries
//     with the indexes and terms that the catalog has for them. It passes those to the
//     healer, one request at a time for each log. A reader that met the damage does
//     this itself and waits. For all other entries a background task does it, with
//     growing pauses.
//  3. Check. A copy is accepted only if it has a wanted index and term. If the damaged
//     record's header survives, the copy must also pass the checksum in it. Where the
//     header is lost, the healer must have other evidence that the copy is the same
//     entry.
//  4. Store. The copies are committed as moves. The commit is refused if the epoch has
//     changed or any entry is no longer live with that term, so a copy never replaces
//     an entry that was truncated and written again meanwhile. It is atomic: a crash
//     leaves all the copies, or the damage as it was.
//  5. Rewrite. When every live entry of the segment can be read, upkeep moves them out,
//     publishes a checkpoint and deletes the file.
//
// Its invariants:
//
//   - Healing never changes which indexes a log has, or their terms.
//   - An entry that cannot be healed keeps failing with its damage. It is never skipped
//     or made up.
//   - Tracker.mu is taken before the catalog's lock, and is never held across I/O or a
//     call of a healer.
package damage
