// Package healing replaces the damaged entries of a raft log by copies from the other nodes.
//
// Three parts act. The engine finds damage, on a read or in the background, and calls a
// [Client]. The client asks every peer that [Peers] knows, on raft's own transport. On
// each peer, [Serve] answers from that node's log. A repair takes these steps:
//
//  1. The engine names the damaged entries by index and term, which it keeps apart from their bytes.
//  2. The client fetches the peer's entries of those indexes and terms, and also some
//     witnesses: entries that this node has intact.
//  3. The client offers a copy to the engine if there is evidence that it is the same entry.
//  4. The engine stores the copies in one commit.
//
// Within one cluster an index and a term name one entry. But a clone of a cluster reuses
// both, and a node may still know its original's addresses. So a copy needs one of these:
//
//   - It passes the checksum that was stored with the damaged entry.
//   - The peer has an identical witness of the same term or a later one. An entry carries
//     the time of its append, so then both logs had the same leader in that term, and by
//     raft's log matching they have the same entries of that term and before.
//
// A peer that merely has no objection proves nothing. Without evidence the read fails,
// and its error says what the operator can do. Serve never heals, so two damaged nodes
// cannot wait for each other.
package healing
