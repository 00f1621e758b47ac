// Package snapguard keeps a raft log consistent with the node's snapshots, where
// hashicorp/raft v1.7.3 does not.
//
// When raft installs a snapshot it keeps the old log, although that may hold entries
// that were never committed. If the log lacks the snapshot's last entry, nothing shows
// which those are, so such a log and all its old entries are called stale.
// [Log] learns of snapshots from the calls to the store that [Log.Wrap] returns.
// With a program's own store it never sees a sink's Close, since the state machine must get
// that store's sink.
//
// Its invariants:
//
//   - It never makes up an entry. It only deletes, hides, delays and refuses.
//   - A stale log's entries up to the snapshot are deleted before the first entry after
//     the snapshot is stored, and are never sent.
//   - Entries after the snapshot's index are left to raft, which remembers where its log ends.
//   - An append leaves a gap only where a snapshot fills it.
//   - A snapshot is refused if the log could not bring the node back to where it is.
package snapguard
