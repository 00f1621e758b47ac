//go:build cgo

package replicated

import (
	"fmt"
	"slices"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/raftlog/healing"
)

// A large transaction travels in parts, which release cbf61de would skip. So a request
// that has a part is sent under a protocol version that raft refuses, and only a node that
// knows parts changes it back. An older node can then never store one, however wrong the
// leader is about what that node runs.
const (
	hasPartsFlag raft.ProtocolVersion = 0x10000
	// versionQuery marks a request that only asks for a node's version.
	versionQuery raft.ProtocolVersion = 0x5754
)

// version is a node's answer to a versionQuery. Release cbf61de refuses the query, and ec44ee6 answers
// with the protocol version alone. Later ones put the rest into the fields of raft's reply.
type version struct {
	// knowsParts says that the node can apply a transaction in parts.
	knowsParts bool
	// checksFunctions says that it has the corrected SQL functions, and checks stored results of them.
	// legacyFunctions says that it is set to use the old ones.
	checksFunctions, legacyFunctions bool
	// If the node leads and has applied all earlier terms, these are its term and the index of its
	// latest transaction. Otherwise term is 0.
	term, index uint64
}

func askVersion(via raft.Transport, peer raft.Server) (version, error) {
	var reply raft.AppendEntriesResponse
	err := via.AppendEntries(peer.ID, peer.Address, &raft.AppendEntriesRequest{RPCHeader: raft.RPCHeader{ProtocolVersion: versionQuery}}, &reply)
	if healing.IsUnsupported(err) || err == nil && reply.ProtocolVersion != versionQuery {
		return version{}, nil
	}
	return version{knowsParts: true, checksFunctions: reply.Success, legacyFunctions: reply.NoRetryBackoff, term: reply.Term, index: reply.LastLog}, err
}

func (n *Node) answerVersionQuery() *raft.AppendEntriesResponse {
	reply := &raft.AppendEntriesResponse{RPCHeader: raft.RPCHeader{ProtocolVersion: versionQuery}, Success: true, NoRetryBackoff: n.settings.LegacyFunctions}
	// Until raft runs, the database may not be open.
	if n.Raft() != nil {
		reply.Term = memberFunctions{n}.LeadingTerm()
		reply.LastLog = n.wal.Position() - 1
	}
	return reply
}

// flagParts returns the request to send in place of one of raft's: a flagged copy if it has a part.
func flagParts(request *raft.AppendEntriesRequest) *raft.AppendEntriesRequest {
	if !slices.ContainsFunc(request.Entries, isPart) {
		return request
	}
	flagged := *request
	flagged.ProtocolVersion |= hasPartsFlag
	return &flagged
}

// explainRefusal adds advice for the operator if an older node has refused a flagged request.
func explainRefusal(sent *raft.AppendEntriesRequest, err error) error {
	if sent.ProtocolVersion&hasPartsFlag != 0 && healing.IsUnsupported(err) {
		return fmt.Errorf("that node must be upgraded before it can take these entries: %w", err)
	}
	return err
}

// receiveRequest answers a query, or else removes the flag before raft sees the request.
func (n *Node) receiveRequest(rpc *raft.RPC) (answered bool) {
	request, ok := rpc.Command.(*raft.AppendEntriesRequest)
	switch {
	case n.servePageQuery(*rpc):
		return true
	case ok && request.ProtocolVersion == versionQuery:
		rpc.Respond(n.answerVersionQuery(), nil)
		return true
	case ok && request.ProtocolVersion&hasPartsFlag != 0:
		plain := *request
		plain.ProtocolVersion &^= hasPartsFlag
		rpc.Command = &plain
	}
	return false
}
