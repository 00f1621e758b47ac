package raftlog

import (
	"testing"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/testkit/expect"
)

func TestRewritesClaimLessAndLeaveTheOriginal(t *testing.T) {
	request := &raft.AppendEntriesRequest{Term: 3, PrevLogEntry: 10, PrevLogTerm: 2, Entries: []*raft.Log{{Index: 11}}, LeaderCommitIndex: 20}
	rewritten := skipCheckAgainstSnapshot(limitCommitIndex(request), func(index, term uint64) bool { return index == 10 && term == 2 })
	expect.Equal(t, [...]uint64{rewritten.PrevLogEntry, rewritten.PrevLogTerm, rewritten.LeaderCommitIndex}, [...]uint64{0, 0, 11})
	expect.Equal(t, [...]uint64{request.PrevLogEntry, request.PrevLogTerm, request.LeaderCommitIndex}, [...]uint64{10, 2, 20})

	check := checkInPlaceOfInstall(&raft.InstallSnapshotRequest{Term: 3, LastLogIndex: 10, LastLogTerm: 2})
	expect.Equal(t, [...]uint64{check.Term, check.PrevLogEntry, check.PrevLogTerm, check.LeaderCommitIndex}, [...]uint64{3, 10, 2, 0})
	refusal := installReplyOf(&raft.RPCResponse{Response: &raft.AppendEntriesResponse{Term: 4}})
	expect.Equal(t, refusal.Term == 4 && !refusal.Success, true)
	expect.Equal(t, installReplyOf(&raft.RPCResponse{Error: errNotServing}).Success, false)
}
