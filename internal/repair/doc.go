// Package repair makes a damaged store sound, for package recovery and for the
// option TruncateOnCorruption.
//
// Its invariants:
//
//   - Making a [Plan] changes no file.
//   - A log is cut before its first entry that cannot be read or may be missing,
//     and no earlier. No term, vote or entry is ever made up.
//   - Whatever is changed or removed is first saved in the quarantine.
//   - After a crash at any point, a new repair comes to the same end.
package repair
