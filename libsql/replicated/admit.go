//go:build cgo

package replicated

import (
	"errors"

	"github.com/hashicorp/raft"
)

var errStarting = errors.New("this node is still starting")

// admit sees each request that is about to reach raft, and returns why raft must not get it. It never
// alters the original, which an in-memory transport shares with its sender.
func (n *Node) admit(rpc *raft.RPC) error {
	if n.Raft() == nil {
		return errStarting
	}
	switch request := rpc.Command.(type) {
	case *raft.AppendEntriesRequest:
		return n.admitAppend(rpc, *request)
	case *raft.InstallSnapshotRequest:
		return n.admitInstall(rpc, *request)
	case *raft.RequestVoteRequest:
		return n.admitVoteRequest(rpc, *request)
	case *raft.RequestPreVoteRequest:
		return n.admitCandidate(request.LastLogIndex, nil)
	case *raft.TimeoutNowRequest:
		return n.checkCandidacy()
	}
	return nil
}

func (n *Node) admitAppend(rpc *raft.RPC, request raft.AppendEntriesRequest) error {
	if request.Term == 0 {
		return nil // It only asks where the log ends. See voters.go.
	}
	seen := leaderRequest{
		leader: leadership{string(request.Addr), request.Term},
		index:  request.PrevLogEntry + uint64(len(request.Entries)), entries: request.Entries,
	}
	request.Leader, seen.claim = cutClaim(request.Leader) //nolint:staticcheck // See claim.
	n.withholdCommitIndex(&request)
	rpc.Command = &request
	return n.history.admitLeader(n.Raft(), seen)
}

func (n *Node) admitInstall(rpc *raft.RPC, request raft.InstallSnapshotRequest) error {
	seen := leaderRequest{leader: leadership{string(request.Addr), request.Term}, index: request.LastLogIndex}
	request.Leader, seen.claim = cutClaim(request.Leader)
	rpc.Command = &request
	return n.history.admitLeader(n.Raft(), seen)
}

// admitCandidate returns why raft must not get a request for a vote or a pre-vote. The claim may be nil.
func (n *Node) admitCandidate(lastIndex uint64, theirs *claim) error {
	err := errors.Join(refuseCandidateBeforeRecovery(n.Raft(), lastIndex), n.history.admitVoter(theirs))
	if err == nil {
		n.noteCandidate()
	}
	return err
}

// admitVoteRequest also adds this node's claim to the vote. Of two nodes, only the one with the longer
// log can compare their histories, and that is usually the candidate.
func (n *Node) admitVoteRequest(rpc *raft.RPC, request raft.RequestVoteRequest) error {
	var theirs *claim
	request.Candidate, theirs = cutClaim(request.Candidate) //nolint:staticcheck // See claim.
	if err := n.admitCandidate(request.LastLogIndex, theirs); err != nil {
		return err
	}
	replies, candidate := make(chan raft.RPCResponse, 1), rpc.RespChan
	rpc.Command, rpc.RespChan = &request, replies
	go func() {
		reply := raft.RPCResponse{Error: raft.ErrRaftShutdown}
		select {
		case reply = <-replies:
		case <-n.ctx.Done():
		}
		if vote, ok := reply.Response.(*raft.RequestVoteResponse); ok {
			vote.ID = n.withClaim(vote.ID)
		}
		candidate <- reply
	}()
	return nil
}
