// Package overlap lets a raft leader send entries to its followers while it syncs
// them, so that a commit takes one sync time rather than two.
//
// It has two halves. [Log] stands between raft and the log, and [Sender] between raft
// and its transport. A batch takes these steps on the leader:
//
//  1. Raft appends it. Log puts it into a queue in memory, where reads find it, and returns.
//  2. Raft counts the leader toward the quorum, too early, and sends the batch.
//  3. Meanwhile the queue's goroutine writes and syncs it. Under load, the gate in gate.go
//     starts this write and the requests together, for all that was appended during the last commit.
//  4. Sender holds back each follower's successful reply until step 3 has ended.
//  5. Raft sees the replies, and commits.
//
// With two voters or more, every quorum has a follower, and raft learns of a follower
// only from its reply. So when raft commits an entry, the leader and every follower
// that it counted have it on disk. A leader that loses power may lose entries that its
// followers have. They were not committed with its help, and it never leads that term
// again, so no index and term comes to mean another entry.
//
// The invariants that this needs:
//
//   - A batch is queued only if this node is known to lead its term, through a Sender,
//     beside another voter. In any doubt the append syncs. See leadership.
//   - No other node hears that a queued entry is stored. Requests for votes and
//     outgoing snapshots wait for the queue, and [Log.Admit] makes a leader's requests wait.
//   - Queued entries follow the log's last, in order, and leave the queue only when they
//     are durable or deleted. A failed write is tried again, so it leaves no hole.
//   - A reply that has waited reaches raft only after the follower has answered again,
//     since raft takes each reply for fresh contact.
package overlap
