// Package repair makes a damaged store sound, for package recovery and for the option
// TruncateOnCorruption. A [Plan] cuts each damaged log back to its last good entry. A
// [PeerPlan] instead takes the damaged entries from another node's store. A
// [SnapshotPlan] follows either, and mends, removes or replaces the damaged snapshots.
//
// Its invariants:
//
//   - Making a plan changes no file.
//   - A log is cut before its first entry that cannot be read or may be missing, and no
//     earlier. No term, vote or entry is ever made up.
//   - Whatever is changed or removed is first saved in the quarantine folder.
//   - After a crash at any point, a new repair has the same result.
package repair
