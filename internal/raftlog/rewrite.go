package raftlog

import "github.com/hashicorp/raft"

// These are the only changes that are made to a request on its way to raft. None
// alters the original, which an in-memory transport shares with its sender.

// limitCommitIndex lowers a request's commit index to its own last entry.
//
// A follower may commit only entries that it knows to match the leader's, which are those
// up to the request's last. That is the rule of the Raft paper. hashicorp/raft commits up
// to the follower's own last index, and so applies stale entries if any follow.
//
// It is safe because a lower commit index is still a true one. It costs no progress: the
// leader's next request starts where this one ends, and carries the commit index again.
func limitCommitIndex(request *raft.AppendEntriesRequest) *raft.AppendEntriesRequest {
	checked := request.PrevLogEntry + uint64(len(request.Entries))
	if request.LeaderCommitIndex <= checked {
		return request
	}
	limited := *request
	limited.LeaderCommitIndex = checked
	return &limited
}

// skipCheckAgainstSnapshot removes the previous entry from a request, if that entry is the
// last of this node's snapshot and not in its log. Raft would look only in the log, refuse
// the request, and be sent the snapshot again and again. It comes after limitCommitIndex.
//
// It is safe because the check that raft would make has been made here: the node's state
// includes the entry of that index and term, and so by log matching all before it. Raft
// still compares each of the request's entries with the log, and deletes those that
// conflict. It commits nothing beyond them, and applies nothing up to the snapshot.
func skipCheckAgainstSnapshot(request *raft.AppendEntriesRequest, onlyInSnapshot func(index, term uint64) bool) *raft.AppendEntriesRequest {
	if !onlyInSnapshot(request.PrevLogEntry, request.PrevLogTerm) {
		return request
	}
	checked := *request
	checked.PrevLogEntry, checked.PrevLogTerm = 0, 0
	return &checked
}

// checkInPlaceOfInstall turns a request to install a snapshot into a request without entries,
// whose previous entry is the snapshot's last. It is for a node that has gone on from that
// entry to a later configuration or state, which an install would undo.
//
// It is safe because it claims less: only that the leader has that entry. Raft accepts it only
// if the node has the entry too, and so all before it. That is just what the leader concludes
// from a successful install. A refusal in its place would leave the leader no way on, since it
// sends nothing else to a follower that seems to be behind its snapshot.
func checkInPlaceOfInstall(install *raft.InstallSnapshotRequest) *raft.AppendEntriesRequest {
	return &raft.AppendEntriesRequest{
		RPCHeader: install.RPCHeader, Term: install.Term, PrevLogEntry: install.LastLogIndex, PrevLogTerm: install.LastLogTerm,
		Leader: install.Leader, //nolint:staticcheck // Older leaders set no other field.
	}
}

// installReplyOf turns raft's reply to such a request into the one that the leader expects.
func installReplyOf(reply *raft.RPCResponse) *raft.InstallSnapshotResponse {
	checked, ok := reply.Response.(*raft.AppendEntriesResponse)
	if !ok {
		return new(raft.InstallSnapshotResponse)
	}
	return &raft.InstallSnapshotResponse{RPCHeader: checked.RPCHeader, Term: checked.Term, Success: checked.Success}
}
