//go:build cgo

package replicated

import (
	"io"

	"github.com/hashicorp/raft"
)

// outgoing returns the request to send in place of one of raft's to append entries.
func (n *Node) outgoing(request *raft.AppendEntriesRequest) *raft.AppendEntriesRequest {
	if request.Term == 0 {
		return request
	}
	n.history.hasLed.Store(true)
	claimed := *flagParts(request)
	claimed.Leader = n.withClaim(request.Leader) //nolint:staticcheck // See claim.
	return &claimed
}

// guardedTransport sees the requests that leave the node, just before the program's transport does.
type guardedTransport struct {
	raft.Transport
	n *Node
}

// guard wraps the program's transport. Raft takes the presence of RequestPreVote for support.
func (n *Node) guard(inner raft.Transport) raft.Transport {
	guarded := guardedTransport{inner, n}
	if preVoter, ok := inner.(raft.WithPreVote); ok {
		return preVotingTransport{guarded, preVoter}
	}
	return guarded
}

func (t guardedTransport) Close() error {
	if closer, ok := t.Transport.(raft.WithClose); ok {
		return closer.Close()
	}
	return nil
}

func (t guardedTransport) RequestVote(id raft.ServerID, target raft.ServerAddress, request *raft.RequestVoteRequest, reply *raft.RequestVoteResponse) error {
	if err := t.n.checkCandidacy(); err != nil {
		return err
	}
	claimed := *request
	claimed.Candidate = t.n.withClaim(request.Candidate) //nolint:staticcheck // See claim.
	if err := t.Transport.RequestVote(id, target, &claimed, reply); err != nil {
		return err
	}
	var theirs *claim
	reply.ID, theirs = cutClaim(reply.ID)
	return t.n.history.admitVoter(theirs)
}

func (t guardedTransport) AppendEntries(id raft.ServerID, target raft.ServerAddress, request *raft.AppendEntriesRequest, reply *raft.AppendEntriesResponse) error {
	if err := t.n.checkLeadership(request.Term); err != nil {
		return err
	}
	return t.Transport.AppendEntries(id, target, request, reply)
}

func (t guardedTransport) InstallSnapshot(id raft.ServerID, target raft.ServerAddress, request *raft.InstallSnapshotRequest, reply *raft.InstallSnapshotResponse, data io.Reader) error {
	if err := t.n.checkLeadership(request.Term); err != nil {
		return err
	}
	claimed := *request
	claimed.Leader = t.n.withClaim(request.Leader)
	return t.Transport.InstallSnapshot(id, target, &claimed, reply, data)
}

func (t guardedTransport) AppendEntriesPipeline(id raft.ServerID, target raft.ServerAddress) (raft.AppendPipeline, error) {
	inner, err := t.Transport.AppendEntriesPipeline(id, target)
	if err != nil {
		return nil, err
	}
	return guardedPipeline{inner, t.n}, nil
}

type guardedPipeline struct {
	raft.AppendPipeline
	n *Node
}

func (p guardedPipeline) AppendEntries(request *raft.AppendEntriesRequest, reply *raft.AppendEntriesResponse) (raft.AppendFuture, error) {
	if err := p.n.checkLeadership(request.Term); err != nil {
		return nil, err
	}
	return p.AppendPipeline.AppendEntries(request, reply)
}

type preVotingTransport struct {
	guardedTransport
	inner raft.WithPreVote
}

func (t preVotingTransport) RequestPreVote(id raft.ServerID, target raft.ServerAddress, request *raft.RequestPreVoteRequest, reply *raft.RequestPreVoteResponse) error {
	if err := t.n.checkCandidacy(); err != nil {
		return err
	}
	return t.inner.RequestPreVote(id, target, request, reply)
}
