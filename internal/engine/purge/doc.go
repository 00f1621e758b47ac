// Package purge removes from a store's files all that was deleted or overwritten. An
// ordinary deletion only changes the catalog, and the old bytes stay in a segment, a spare,
// a manifest or the tail mark until something happens to replace them.
//
// [Purger.Run] takes these steps, in this order:
//
//  1. Stop the reuse of freed segments, and delete the spares. Each segment that is
//     started from here on is a new file, and gets only data that is live.
//  2. Start such a segment, and publish a checkpoint. That seals all earlier segments,
//     which are called old.
//  3. Scan each old segment. If it is intact and has no obsolete record, cut its file off
//     after the last chunk, since a failed commit or the file's earlier use may have left
//     bytes there. Otherwise move its live entries and delete it, before turning to the
//     next. So the extra disk space is about one segment. If a log's retention counts
//     segments, the one that step 2 sealed early is always moved.
//  4. Start a new manifest, overwrite both copies of the tail mark in full, and delete the
//     files that the store does not need. Sync the directory.
//
// In an encrypted store, a record is also obsolete if it is in the clear, is under a retired
// key, or has an earlier keyring. Moving an entry encrypts it under the current key.
//
// Its invariants:
//
//   - Live data is only moved and freed as upkeep does it, so a crash or an error at any
//     point loses nothing. A purge keeps no state on disk, and is simply run again.
//   - Upkeep is paused for one step or one segment at a time. Appends are never paused.
//   - A segment with a live entry that cannot be read stays, and does not stop the others.
package purge
